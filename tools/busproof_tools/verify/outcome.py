"""What a verification found, and the replay that it rests on."""

from dataclasses import dataclass, field

import msgspec

from busproof import __version__
from busproof.app import App
from busproof.wire.codes import Code
from busproof.wire.envelope import Genesis, Input, Kind, Outcome, prefix
from busproof.wire.replies import Result

_SIGNED = prefix(Kind.SIGNED_BATCH)


@dataclass
class Verdict:
    """`mismatches` are reasons to think that the replay is not the deployment's program.

    `unchecked` names what had to be checked and could not be. `notes` bear on nothing.
    """

    summary: str
    difference: str | None = None
    mismatches: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def genesis_text(genesis: Genesis) -> str:
    return f"city {genesis.city.lower()}, deployment {genesis.name!r}"


def release_mismatches(whose: str, release: str) -> list[str]:
    if release in ("", __version__):
        return []
    return [f"{whose} release {release[:40]}, but this is release {__version__}."]


class Replay:
    """The back-end, watched for the signs of a wrong genesis."""

    def __init__(self, genesis: Genesis) -> None:
        self.genesis = genesis
        self._app = App(genesis)
        self.inputs = self.refused = 0
        self._has_keys = self._signed = self._badly_signed = False

    def advance(self, item: Input) -> Outcome:
        outcome = self._app.advance(item)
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
        return outcome

    def genesis_mismatches(self) -> list[str]:
        under = f"Under this genesis ({genesis_text(self.genesis)})"
        if self.inputs and self.refused == self.inputs:
            return [f"{under} every input is refused."]
        if self._badly_signed and not self._signed:
            return [f"{under} no report's signature holds."]
        return []
