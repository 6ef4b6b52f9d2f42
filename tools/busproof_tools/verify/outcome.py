"""What a verification found, and the replay that it rests on."""

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from busproof import __version__
from busproof.app import App
from busproof.source import SOURCE
from busproof.wire.codes import Code
from busproof.wire.envelope import Genesis, Input, Kind, Outcome, prefix
from busproof.wire.replies import Result
from busproof_client.succession import Announcement
from busproof_tools.checkpoints.files import Step
from busproof_tools.checkpoints.resumable import Resumable

_SIGNED = prefix(Kind.SIGNED_BATCH), prefix(Kind.SIGNED_SEALED_BATCH)


@dataclass
class Verdict:
    """`mismatches` are reasons to think that the replay is not the deployment's program.

    `program` says that another one is stated, which matters only if there is a difference.
    `unchecked` names what had to be checked and could not be. `notes` bear on nothing.
    """

    summary: str
    difference: str | None = None
    mismatches: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    program: "OtherProgram | None" = None
    successor: Announcement | None = None  # Where the city has gone, if it went by the book.


class OtherProgram(NamedTuple):
    statement: str
    advice: str


def genesis_text(genesis: Genesis) -> str:
    return f"city {genesis.city.lower()}, deployment {genesis.name!r}"


def other_program(whose: str, release: str, source: str) -> OtherProgram | None:
    """Only release 0.1.0 states no source."""
    if (release, source) in (("", ""), (__version__, SOURCE)):
        return None
    release, source = release[:40], source[:64]
    theirs = f"with source {source}" if source else "from before sources had a hash"
    shown = f"Its --version must show source {source}." if source else ""
    return OtherProgram(
        f"{whose} release {release} {theirs}, but this is release {__version__} with source"
        f" {SOURCE}.",
        f"To check it, install release {release}: get that source from the city, run `make install`"
        f" in it, and verify with its .venv/bin/busproof. {shown}".rstrip(),
    )


class Replay:
    """The back-end, watched for the signs of a wrong genesis."""

    def __init__(self, genesis: Genesis, run: Resumable | None = None) -> None:
        self.genesis = genesis
        self._run = run
        self._app = run or App(genesis)
        self.inputs = self.refused = 0
        self._has_keys = self._signed = self._badly_signed = False

    def advance(self, item: Input) -> Outcome:
        return self.note((item, self._app.advance(item)))[1]

    def note(self, step: Step) -> Step:
        item, outcome = step
        self.inputs += 1
        self.refused += not outcome.accepted
        if outcome.accepted and item.payload.startswith(b"{"):
            self._has_keys |= b'"key"' in item.payload
        # Where no device has a key, a bad signature is only a stranger's noise.
        if self._has_keys and not self._signed and item.payload.startswith(_SIGNED):
            self._signed = outcome.accepted
            if not outcome.accepted:
                result = msgspec.json.decode(outcome.reports[0], type=Result)
                self._badly_signed |= result.code == Code.BAD_SIGNATURE
        return step

    def resumption(self) -> list[str]:
        if not (self._run and (found := self._run.started_from)):
            return []
        inputs = found.header.place.inputs
        return [f"What the first {inputs:,} inputs give is from your replay up to {found.path}."]

    def genesis_mismatches(self) -> list[str]:
        under = f"Under this genesis ({genesis_text(self.genesis)})"
        if self.inputs and self.refused == self.inputs:
            return [f"{under} every input is refused."]
        if self._badly_signed and not self._signed:
            return [f"{under} no report's signature holds."]
        return []
