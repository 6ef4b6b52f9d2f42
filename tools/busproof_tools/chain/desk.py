"""What the city's and the operators' commands do: send inputs, and print what became of them."""

import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from eth_account.signers.local import LocalAccount

from busproof.wire import admin, replies
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import kind_of
from busproof_client.node import NodeClient, NodeError, NodeUnreachable
from busproof_client.succession import announced, moved_to
from busproof_tools.chain.addresses import chosen_dapp
from busproof_tools.chain.answers import await_result, is_answered
from busproof_tools.chain.connection import Chain, ChainError
from busproof_tools.chain.fees import cost_of
from busproof_tools.chain.keys import load_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import printable, say
from busproof_tools.times import format_time

_UNANSWERED_TICKS_MAX = 100
_TICK_RETRY_S = 5
_MOVES_MAX = 100


class Refusal(UnusableInput):
    """The back-end rejected an input."""

    def __init__(self, index: int, result: replies.Result) -> None:
        super().__init__(f"input {index} was refused ({result.code}): {result.detail}")


@dataclass
class Desk:
    """A sender's chain, key and node. Each is reached when it is first needed."""

    rpc: str
    dapp: str
    input_box: str
    graphql: str
    keystore: Path | None
    timeout_s: float
    dev_role: int
    follows: bool = True  # The city, if it has left this application.
    _left: list[NodeClient] = field(default_factory=list)

    @cached_property
    def node(self) -> NodeClient:
        return NodeClient(self.graphql, dapp=chosen_dapp(self.dapp))

    @cached_property
    def rollup(self) -> Rollup:
        rollup = Rollup(Chain(self.rpc), self.dapp, self.input_box)
        rollup.require_contracts()
        return rollup

    @cached_property
    def account(self) -> LocalAccount:
        return load_account(self.rollup.chain, self.keystore, self.dev_role)

    def follow(self) -> bool:
        """Whether the city turned out to have moved. A node that is away is taken for a no."""
        moves = 0
        with suppress(NodeError):
            while self.follows and moves < _MOVES_MAX:
                moved = moved_to(self.node, self.node.inspect("status", replies.Status))
                if moved is None:
                    break
                _warn(f"the city has moved to {moved.target.dapp}, so that is used")
                self.rollup.move_to(moved.target.dapp)
                self._left.insert(0, self.node)
                self.node = moved.node()
                moves += 1
        return moves > 0

    def nodes(self) -> list[NodeClient]:
        """Of the city's application, and then of those that it was followed from."""
        self.follow()
        return [self.node, *self._left]

    def require_city(self) -> None:
        """Spend no gas on inputs that would be refused, or whose answers could not be read."""
        self.follow()
        sender, city = self.account.address, self.node.inspect("status", replies.Status).city
        if sender.lower() != city:
            raise UnusableInput(f"{Code.UNAUTHORISED}: the key is {sender}'s; the city is {city}")

    def require_future(self, when: int | None) -> None:
        if when is not None and when < (now := self.rollup.chain.time()):
            raise UnusableInput(f"--effective-from is past: the chain is at {format_time(now)}")

    def send(self, command: admin.Command) -> replies.Result:
        (result,) = self.send_all([checked_payload(command)])
        return result

    def send_all(self, payloads: Iterable[bytes]) -> Iterator[replies.Result]:
        """The results in order, up to a Refusal. Sending does not wait for a slow node."""
        sent: deque[tuple[int, bytes]] = deque()
        for payload in payloads:
            with suppress(NodeUnreachable):  # To stop now would waste the inputs sent so far.
                yield from self._results(sent, wait=False)
            sent.append((self.rollup.send_input(self.account, payload), payload))
        if sent and not self.rollup.chain.is_development:
            say(f"Input {sent[-1][0]} is on the chain. Waiting for the node to take it as final.")
        yield from self._results(sent, wait=True)

    def _results(self, sent: deque[tuple[int, bytes]], wait: bool) -> Iterator[replies.Result]:
        while sent and (wait or ((item := self.node.input(sent[0][0])) and is_answered(item))):
            index, payload = sent.popleft()
            result = await_result(self.node, index, payload, self.timeout_s)
            if not result.accepted:
                raise Refusal(index, result)
            say(f"Input {index} accepted.")
            yield result

    def tick_for_ever(self, every_s: float) -> None:
        """Only a refusal ends this, unless the city is moving: then it waits, and follows."""
        self.follow()
        while True:
            try:
                self._tick_until_refused(every_s)
            except Refusal:
                if not self._await_move(every_s):
                    raise

    def _await_move(self, every_s: float) -> bool:
        while not self.follow():
            with suppress(NodeUnreachable, ChainError):
                move = announced(self.node)
                if move is None or move.at > self.rollup.chain.time():
                    return False
            time.sleep(min(every_s, _TICK_RETRY_S))
        return True

    def _tick_until_refused(self, every_s: float) -> None:
        """Ticks go on while the node is away: the chain keeps them."""
        account, tick = self.account, admin.encode(admin.Tick())
        sent: deque[tuple[int, bytes]] = deque(maxlen=_UNANSWERED_TICKS_MAX)
        while True:
            due = time.monotonic() + every_s
            try:
                sent.append((self.rollup.send_input(account, tick), tick))
            except ChainError as error:
                _warn(f"no tick: {error}")
                due = min(due, time.monotonic() + _TICK_RETRY_S)
            self._read_ticks(sent, due)
            time.sleep(max(due - time.monotonic(), 0))

    def _read_ticks(self, sent: deque[tuple[int, bytes]], until: float) -> None:
        try:
            while sent:
                list(self._results(sent, wait=False))
                if time.monotonic() + 1 >= until:
                    return
                time.sleep(1)
        except NodeError as error:
            _warn(f"ticking on without answers: {error}")

    def describe_cost(self, payloads: list[bytes]) -> str:
        price = cost_of(self.rollup, self.account.address, payloads)
        balance_wei = int(
            self.rollup.chain.rpc("eth_getBalance", self.account.address, "latest"), 16
        )
        cost = f"{price.total_wei / 1e18:.6f} ETH at {price.gas_price_wei / 1e9:.3g} gwei"
        if price.data_fee_wei:
            cost += f", of which {price.data_fee_wei / 1e18:.6f} ETH is the layer-1 data fee"
        if balance_wei < price.total_wei:
            held = f"{balance_wei / 1e18:.6f} ETH"
            raise UnusableInput(f"it would cost about {cost}; {self.account.address} has {held}")
        size = sum(map(len, payloads))
        return f"{size:,} bytes in {len(payloads)} inputs: about {price.gas:,} gas, or {cost}."

    def status_lines(self) -> Iterator[tuple[str, str]]:
        self.follow()
        status = self.node.inspect("status", replies.Status)
        registry = self.node.inspect("registry", replies.RegistryReply)
        epochs = self.node.inspect("epochs", replies.EpochsReply)
        processed, on_chain = self.node.processed_count(), self.rollup.input_count()
        yield (
            "Deployment",
            f"{status.genesis_name} ({status.deployment}), busproof {status.release}",
        )
        if status.source:
            yield "Source", status.source
        if move := announced(self.node):
            yield "Moves", f"to {move.target.dapp} at {format_time(move.at)}"
        yield "City", status.city
        yield "Inputs", f"{on_chain:,} on the chain, {processed:,} processed"
        yield "Last accepted", format_time(status.block_time) if status.block_time else "none"
        yield "Open minutes", f"{len(epochs.open)}{', and a backlog' if epochs.backlog else ''}"
        yield "Rules", f"version {status.rules_version}" if status.rules_version else "the defaults"
        version = status.timetable_version
        yield "Timetable", "none" if version is None else f"version {version} ({status.timezone})"
        yield "Operators", ", ".join(operator.id for operator in registry.operators) or "none"
        yield "Devices", f"{status.devices:,}"
        yield "Gateways", ", ".join(gateway.address for gateway in registry.gateways) or "none"
        yield "Tickers", ", ".join(registry.tickers) or "none"
        yield "Zones", f"{len(registry.zones):,}"


def checked_payload(command: admin.Command) -> bytes:
    """The input, unless the back-end would find it malformed."""
    try:
        payload = admin.encode(command)
        kind_of(payload)
        admin.decode(payload)
    except (Rejection, UnicodeError) as error:
        raise UnusableInput(f"nothing was sent: {error}") from error
    return payload


def _warn(text: str) -> None:
    print(f"busproof: {printable(text)}", file=sys.stderr, flush=True)
