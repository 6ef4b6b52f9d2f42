"""Start the chain, node, gateway and dashboard, and move a fleet's reports through them."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from busproof.wire import admin, notices, replies
from busproof.wire.codes import Code, Rejection
from busproof.wire.statement_notices import Statement
from busproof_client.node import NodeClient
from busproof_tools.chain.answers import await_result
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.desk import Refusal
from busproof_tools.chain.keys import DEV_CITY, DEV_GATEWAY, DEV_OPERATOR, DEV_TICKER, dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.dashboard.serving import node_dashboard
from busproof_tools.dashboard.stand_in import StandIn
from busproof_tools.errors import UnusableInput
from busproof_tools.gateway.api import Receipt, Unavailable
from busproof_tools.gateway.client import GatewayClient
from busproof_tools.gateway.service import open_gateway
from busproof_tools.gateway.settings import Settings as GatewaySettings
from busproof_tools.gateway.web import serve_gateway
from busproof_tools.node.devchain import serve_dev_chain
from busproof_tools.node.embedded import NodeSettings, serve_node
from busproof_tools.sim.simulation import SENT_AFTER_S, Simulation
from busproof_web import settings as web

_PATIENCE_S = 600
_ROUNDS_MAX = 600
_NUDGES_MAX = 10
_SIGNATURES_AFTER_S = 300
_TICK = admin.encode(admin.Tick())


@contextmanager
def running_system(simulation: Simulation, port: int, rollups: str) -> Iterator["System"]:
    with ExitStack() as stack:
        yield System(stack, simulation, port, rollups)


class System:
    """The chain's clock stands still except where this class moves it.

    It is moved only when the gateway has nothing left to send, so no load can make a report late.
    """

    def __init__(self, stack: ExitStack, simulation: Simulation, port: int, rollups: str) -> None:
        enter = stack.enter_context
        self._simulation = simulation
        self._notices_read = 0
        self.reports_sent = 0
        self.rpc_url = enter(serve_dev_chain(start_time=simulation.setup_time, frozen=True))
        node = enter(serve_node(self.rpc_url, NodeSettings(rollups=rollups)))
        self.node_url, self.node_speaks = node.url, node.front.label
        self._node = NodeClient(self.node_url, _PATIENCE_S)
        self._rollup = rollup = Rollup(Chain(self.rpc_url, _PATIENCE_S))
        for payload in simulation.setup():
            index, result = self._send(DEV_CITY, payload)
            if not result.accepted:
                raise Refusal(index, result)

        folder = Path(enter(tempfile.TemporaryDirectory(prefix="busproof-demo-")))
        account, at_once = dev_account(DEV_GATEWAY), GatewaySettings(gather_s=0)
        self._gateway = enter(
            open_gateway(folder, rollup, self._node, account, at_once, background=False)
        )
        self.gateway_url = enter(serve_gateway(self._gateway))
        self._uplink = GatewayClient(self.gateway_url)

        chain = web.Chain(
            dapp=rollup.dapp.address,
            chain_id=rollup.chain.id,
            input_box=rollup.input_box.address,
            rpc_url=self.rpc_url,
            graphql_url=self.node_url,
        )
        operators = range(DEV_OPERATOR, DEV_OPERATOR + len(simulation.scenario.operator_addresses))
        settings = web.Settings(chain, stand_in=StandIn(rollup, (DEV_CITY, *operators)))
        self.dashboard_url = enter(node_dashboard(self.node_url, settings, port=port))

    def play_minute(self) -> None:
        """The fleet's next minute: its reports, its answers to challenges, and the city's tick."""
        simulation = self._simulation
        current = simulation.next_minute()
        now = current.minute * 60 + SENT_AFTER_S
        self._set_time(now)
        challenges = self._node.inspect("challenges", replies.ChallengesReply).challenges
        for payload in simulation.uploads(current):
            self._post(self._uplink.submit_reports, payload, now)
        for payload in simulation.answers(challenges):
            self._post(self._uplink.submit_answer, payload, now)
        self._until(lambda: not self._gateway.unconfirmed())
        self.reports_sent += len(current.reports)
        # An earlier tick would vouch for minutes before the fleet began to report.
        if now - simulation.rules.grace_s >= simulation.start:
            self._send(DEV_TICKER, _TICK)

    def finish(self, now: int) -> None:
        """Let the time pass without ticks, then have all that is due judged."""
        self._switch_fleet_off()
        self._set_time(now)
        self._send(DEV_TICKER, _TICK)
        while (epochs := self._node.inspect("epochs", replies.EpochsReply)).backlog or epochs.open:
            if not epochs.backlog:  # Keys are awaited for some minutes in which inputs come.
                self._set_time(self._rollup.chain.time() + 60)
            self._send(DEV_TICKER, _TICK)

    def new_charges(self) -> Iterator[notices.Fine | Statement]:
        """The fines and statements that the node has gained since the last call."""
        for notice in self._node.notices(self._notices_read):
            self._notices_read += 1
            if isinstance(charge := notices.decode(notice.payload), notices.Fine | Statement):
                yield charge

    def reports_delivered(self) -> int:
        """How many the back-end accepted, by the gateway's count."""
        self._switch_fleet_off()
        return self._gateway.counts().get(("reports_delivered", ""), 0)

    def _switch_fleet_off(self) -> None:
        """Its last keys stay unsent, so after a while the gateway sends signatures instead."""
        if self._gateway.waiting():
            self._set_time(self._rollup.chain.time() + _SIGNATURES_AFTER_S)
        self._until(lambda: not self._gateway.waiting())

    def _set_time(self, now: int) -> None:
        chain = self._rollup.chain
        chain.rpc("evm_setTime", max(now, chain.time()))  # A user may have moved it too.

    def _send(self, role: int, payload: bytes) -> tuple[int, replies.Result]:
        index = self._rollup.send_input(dev_account(role), payload)
        return index, await_result(self._node, index, payload, _PATIENCE_S)

    def _post(self, submit: Callable[[bytes], Receipt], payload: bytes, now: int) -> None:
        chain = self._rollup.chain

        def is_done() -> bool:
            try:
                refused = submit(payload).refused
            except Unavailable:
                return False
            except Rejection:
                return True  # A user who tries the city's commands here can cause this.
            if any(row.code == Code.LATE for row in refused) and chain.time() < now + _NUDGES_MAX:
                # The gateway's clock ran on while this process stalled. It looks at the chain's
                # again when that moves.
                self._set_time(chain.time() + 1)
                return False
            return True

        self._until(is_done)

    def _until(self, is_done: Callable[[], bool]) -> None:
        for rounds in range(_ROUNDS_MAX):
            self._gateway.step()
            if is_done():
                return
            time.sleep(min(rounds / 100, 1))
        troubles = "; ".join(loop.trouble for loop in self._gateway.loops if loop.trouble)
        raise UnusableInput(f"the demo's gateway makes no progress: {troubles or 'no cause given'}")
