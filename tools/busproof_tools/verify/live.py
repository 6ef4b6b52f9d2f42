"""Verify a node and the claims on the chain against a replay of the InputBox."""

from collections.abc import Iterator
from pathlib import Path

from busproof.wire.envelope import Genesis, Input
from busproof.wire.replies import Status
from busproof_client.node import NodeClient, NodeError
from busproof_tools.chain.connection import ChainError
from busproof_tools.chain.rollup import Rollup
from busproof_tools.checkpoints.files import Step
from busproof_tools.checkpoints.resumable import Resumable
from busproof_tools.errors import UnusableInput
from busproof_tools.upgrade.checking import check_move
from busproof_tools.verify.chain_inputs import ChainInputs, ChainOrigin, first_commander
from busproof_tools.verify.outcome import OtherProgram, Replay, Verdict, genesis_text, other_program
from busproof_tools.verify.published import Published


def chain_genesis(
    rollup: Rollup, confirmations: int | None, city: str | None, name: str | None
) -> Genesis:
    """The genesis, with what the user did not give guessed from the chain."""
    city = city or first_commander(rollup, confirmations)
    if city is None:
        raise UnusableInput(
            "no city has sent this DApp a command yet; check --dapp, or give --city"
        )
    return Genesis(city.lower(), name) if name else Genesis(city.lower())


def status_of(node: NodeClient) -> Status | None:
    node.input_count()  # Fails now if there is no node, not after a long replay.
    try:
        return node.inspect("status", Status)
    except NodeError:
        return None  # Some deployments expose GraphQL alone.


def stated_program(status: Status) -> OtherProgram | None:
    return other_program("The node says that it runs", status.release, status.source)


def stated_genesis_mismatches(status: Status, genesis: Genesis) -> list[str]:
    found = []
    stated = Genesis(status.genesis_city[:42], status.genesis_name[:120])
    if stated.deployment != genesis.deployment:
        found.append(
            f"The node states another genesis ({genesis_text(stated)}) than the one"
            f" replayed ({genesis_text(genesis)}); --city and --deployment set it."
        )
    return found


def guarded_genesis(
    rollup: Rollup, node: NodeClient | None, city: str | None, name: str | None
) -> Genesis:
    """Under a wrong genesis or release, an honest claim looks false. So a node must agree."""
    if not ((city and name) or rollup.chain.is_development):
        raise UnusableInput("--guardian needs --city and --deployment, as the city published them")
    if node is None:
        return chain_genesis(rollup, None, city, name)
    advice = "If you are sure of the release and the genesis, give --insist"
    try:
        status = node.inspect("status", Status)
    except NodeError as error:
        raise UnusableInput(f"not guarding: {error}. {advice}") from error
    genesis = chain_genesis(rollup, None, city, name or status.genesis_name)
    if mismatches := [*(stated_program(status) or ()), *stated_genesis_mismatches(status, genesis)]:
        raise UnusableInput(f"not guarding. {' '.join(mismatches)} {advice}")
    return genesis


class Verifier:
    """`city` and `name` are the genesis as the user knows it, if at all."""

    def __init__(
        self,
        rollup: Rollup,
        node: NodeClient,
        *,
        confirmations: int | None = None,
        cache: Path | None = None,
        city: str | None = None,
        name: str | None = None,
        checkpoints: Path | None = None,
    ) -> None:
        self._rollup, self._node = rollup, node
        self._status = status_of(node)
        stated_name = self._status.genesis_name if self._status else None
        genesis = chain_genesis(rollup, confirmations, city, name or stated_name)
        self._genesis_given = bool(city and name)
        self._run = Resumable(genesis, checkpoints, ChainOrigin(rollup, confirmations))
        self._replay = Replay(genesis, self._run)
        self._inputs = ChainInputs(rollup, confirmations)
        self._published = Published(node, rollup)
        self._claims = rollup.contracts.claim_check(node)
        self._remembered = map(self._replay.note, self._run.remembered())
        self._kept = self._inputs.resume(cache, genesis) if cache else iter(())
        if not cache:  # Which is to hold every input.
            self._inputs.skip_to(self._run.place.inputs, self._run.place.block_number)
        self._mismatches = self._stated_mismatches(genesis)

    def run(self) -> Verdict:
        """Catch up. After a ChainError or NodeError, or a clean verdict, it can run again."""
        published, claims, replay = self._published, self._claims, self._replay
        published.refresh()
        difference = self._compare(self._remembered) or self._follow(self._kept)
        if difference:
            for _ in self._kept:  # Only its end shows whether the cache is this DApp's.
                pass
        difference = (
            difference
            or self._follow(self._inputs.new())
            or published.check_beyond_chain()
            or claims.check(self._inputs.last_block, published.processed)
        )
        summary = (
            f"{published.notices_matched:,} notices and {claims.confirmed:,} claims match the"
            f" replay of {published.inputs_matched:,} inputs ({genesis_text(replay.genesis)})."
        )
        verdict = Verdict(summary, difference, list(self._mismatches))
        verdict.program = stated_program(self._status) if self._status else None
        verdict.notes += replay.resumption()
        if not self._genesis_given:
            verdict.mismatches += replay.genesis_mismatches()
            if difference and not self._status:
                verdict.mismatches.append("The node does not state its genesis, so it was guessed.")
        if not difference:
            self._add_gaps(verdict)
        if self._status and not self._node.halt():
            try:
                check_move(self._rollup, self._node, verdict)
            except (NodeError, ChainError) as error:
                verdict.unchecked.append(f"Whether the city has moved cannot be told: {error}")
        return verdict

    def save(self) -> None:
        self._run.save()

    def _follow(self, inputs: Iterator[Input]) -> str | None:
        replay = self._replay
        return self._compare((i, replay.advance(i)) for i in inputs if i.index >= replay.inputs)

    def _compare(self, steps: Iterator[Step]) -> str | None:
        for item, outcome in steps:
            self._published.add(outcome.notices)
            self._claims.add(item, outcome)
            if difference := self._published.check():
                return difference
        return self._published.check()

    def _stated_mismatches(self, genesis: Genesis) -> list[str]:
        found = stated_genesis_mismatches(self._status, genesis) if self._status else []
        theirs = self._node.input(0)
        ours = next(self._rollup.inputs(0), None) if theirs else None
        sent = (ours.timestamp, ours.payload) if ours else None
        if theirs and sent != (theirs.timestamp, theirs.payload):
            found.append("The node's first input is not this DApp's; check --dapp and --node.")
        return found

    def _add_gaps(self, verdict: Verdict) -> None:
        published, claims, replay = self._published, self._claims, self._replay
        if behind := replay.inputs - published.inputs_matched:
            lag = f"The node has yet to process the last {behind:,} inputs."
            (verdict.notes if published.inputs_matched else verdict.unchecked).append(lag)
        verdict.unchecked += claims.unchecked()
        verdict.notes += claims.notes()
        if halt := self._node.halt():
            said = f"The node says that {halt.cause}."
            (verdict.notes if halt.is_foreclosure else verdict.unchecked).append(said)
        if not self._status:
            verdict.notes.append("The node does not state its release or genesis.")
        if replay.refused:
            verdict.notes.append(f"The back-end refused {replay.refused:,} of the inputs.")
