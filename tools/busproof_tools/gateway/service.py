"""The gateway's parts, put together."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path

from eth_account.signers.local import LocalAccount

from busproof_client.node import NodeClient
from busproof_tools.chain.addresses import chosen_dapp
from busproof_tools.chain.connection import Chain, ChainError, ChainUnreachable
from busproof_tools.chain.keys import DEV_GATEWAY, load_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.errors import UnusableInput
from busproof_tools.gateway.api import Unavailable
from busproof_tools.gateway.batcher import make_inputs
from busproof_tools.gateway.clock import ChainClock
from busproof_tools.gateway.directory import Directory
from busproof_tools.gateway.following import Following, target_in
from busproof_tools.gateway.intake import Intake
from busproof_tools.gateway.lag import Lag
from busproof_tools.gateway.late import LateReports
from busproof_tools.gateway.loops import Loop, running
from busproof_tools.gateway.results import Results
from busproof_tools.gateway.seals import SealedReports
from busproof_tools.gateway.sender import Sender
from busproof_tools.gateway.settings import Settings
from busproof_tools.gateway.store import Store

_ADDRESS_CHARACTERS = 42
_HOUSEKEEPING_S = 60
_TIMEOUT_S = 10  # A call that hangs uses up the grace period.
_THROTTLED_S = 5  # The loops go on trying, and a request may be waiting meanwhile.
_NODE_TIMEOUT_S = 30


class Gateway:
    """Use `open_gateway`. The account must send nothing else, as the gateway counts its nonces."""

    def __init__(
        self,
        store: Store,
        rollup: Rollup,
        node: NodeClient,
        account: LocalAccount,
        settings: Settings,
    ) -> None:
        self.settings = settings
        self.address = account.address
        self.balance_wei: int | None = None
        self._store, self._rollup = store, rollup
        self._following = Following(store, rollup, node)
        self._clock = ChainClock(store, self._read_times)
        self._directory = Directory(
            store, node, account.address, settings.registry_poll_s, self._count_inputs
        )
        self._lag = Lag(node, self._count_inputs)
        self._late = LateReports(store, self._directory, self._clock, settings)
        self._sealed = SealedReports(store, self._directory)
        self._sender = Sender(store, rollup, account, settings, self._late, self._sealed)
        self._results = Results(store, node, self._late, self._sealed)
        self._housekeeping_at = 0.0
        self.intake = Intake(store, self._directory, self._clock)
        self.loops = (
            Loop("node", self._node_round, settings.node_poll_s),
            Loop("chain", self._chain_round, settings.chain_poll_s),
        )

    def step(self) -> None:
        """One round of the background work, for a caller that moves the chain's clock itself."""
        for loop in self.loops:
            loop.run_once()

    def counts(self) -> dict[tuple[str, str], int]:
        """By name and reason: what /metrics shows."""
        return self._store.counts() | self.intake.refusals()

    def waiting(self) -> int:
        """How many fixes, reports and answers are stored and have no outcome yet."""
        return sum(n for (name, _), n in self.counts().items() if name.endswith("_waiting"))

    def unconfirmed(self) -> int:
        """Those of them that are not safely on the chain yet."""
        stages = ("gathering", "sending")
        return sum(n for (_, stage), n in self.counts().items() if stage in stages)

    @property
    def is_ready(self) -> bool:
        """Whether it has seen both the chain and the node, in this run or an earlier one."""
        return self._clock.is_known and self._directory.is_known

    @property
    def is_enrolled(self) -> bool:
        return self._directory.is_known and self._directory.copy.is_enrolled

    def _read_times(self) -> tuple[int, int]:
        chain = self._rollup.chain
        try:
            latest = int(chain.rpc("eth_getBlockByNumber", "latest", False)["timestamp"], 16)
            try:
                return latest, chain.time()
            except ChainUnreachable:
                raise
            except ChainError:  # This provider knows no pending block.
                return latest, latest
        except ChainError as error:
            raise Unavailable(str(error)) from error

    def _count_inputs(self) -> int:
        try:
            return self._rollup.input_count()
        except ChainError as error:
            raise Unavailable(str(error)) from error

    def _chain_round(self) -> None:
        # While the chain is out of reach this raises, and the fixes go on gathering.
        self._clock.read()
        if time.monotonic() >= self._housekeeping_at:
            self._rollup.require_contracts()
            balance = self._rollup.chain.rpc("eth_getBalance", self.address, "latest")
            self.balance_wei = int(balance, 16)
            self._store.forget_old(self._clock.floor)
            self._sealed.forget_old(self._clock.floor)
            self._housekeeping_at = time.monotonic() + _HOUSEKEEPING_S
        if self._following.is_due():
            self._directory.start_afresh(self._following.move)
        if self._directory.is_known and not self._following.is_sealed:
            copy, now = self._directory.copy, self._clock.now()
            make_inputs(self._store, copy, now, self.settings, self._sealed.make_inputs)
            self._sealed.send_signatures(now)
            self._late.step()
        self._sender.step(self._clock.floor)

    def _node_round(self) -> None:
        self._directory.refresh()
        self._results.step()
        self._directory.with_status(self._following.look)
        self._lag.check(self._clock.floor)


@contextmanager
def open_gateway(
    folder: Path,
    rollup: Rollup,
    node: NodeClient,
    account: LocalAccount,
    settings: Settings,
    *,
    background: bool = True,
) -> Iterator[Gateway]:
    """A gateway at work on the data in this folder. Without `background`, only `step` moves it."""
    path = folder / "gateway.sqlite"
    with closing(Store(path)) as store:
        owner = f"sender {account.address} and DApp {rollup.given_dapp}".encode()
        if (moved := target_in(store)) and moved.dapp == rollup.given_dapp:
            # It may be started with the address that it has followed the city to.
            owner = (
                owner[:-_ADDRESS_CHARACTERS] + (store.fact("owner") or b"")[-_ADDRESS_CHARACTERS:]
            )
        if (known := store.fact("owner")) not in (None, owner):
            raise UnusableInput(f"{path}: it belongs to {bytes(known or b'').decode()}")
        store.remember("owner", owner)
        gateway = Gateway(store, rollup, node, account, settings)
        gateway.step()
        with running(*gateway.loops if background else ()):
            yield gateway


def connect_gateway(
    folder: Path,
    rpc_url: str,
    node_url: str,
    dapp: str,
    input_box: str,
    keystore: Path | None,
    settings: Settings,
) -> AbstractContextManager[Gateway]:
    """`open_gateway`, from a command's options. With a key, it starts while the chain is down."""
    rollup = Rollup(Chain(rpc_url, _TIMEOUT_S, _THROTTLED_S), dapp, input_box)
    node = NodeClient(node_url, _NODE_TIMEOUT_S, chosen_dapp(dapp))
    account = load_account(rollup.chain, keystore, DEV_GATEWAY)
    with suppress(ChainUnreachable):
        rollup.require_contracts()
    return open_gateway(folder, rollup, node, account, settings)
