"""The back-end, taking up from where an earlier run left off, and leaving checkpoints behind."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from busproof import __version__
from busproof.app import App
from busproof.checkpoints.records import BadCheckpoint
from busproof.source import SOURCE
from busproof.wire.envelope import Genesis, Input, Outcome
from busproof.wire.settlement import DAY_S
from busproof_tools.checkpoints import files
from busproof_tools.checkpoints.files import FILE_VERSION, Draft, Header, Place, Step
from busproof_tools.checkpoints.folder import Folder, Found, tell
from busproof_tools.errors import UnusableInput

_UNSAVED_S_MAX = 3600  # Of real time, so that a run that is killed loses little.


class Origin(Protocol):
    """Where the inputs come from."""

    def misfit(self, header: Header, others: Sequence[Header]) -> str | None:
        """Why the inputs do not lead to this checkpoint. It may be asked of the others next."""

    def anchor(self, last: Input) -> str:
        """What lets `misfit` know these inputs again without reading them, if anything does."""

    def inputs_from(self, index: int, block_number: int) -> Iterator[Input]:
        """Up to the last. The first lies in that block or a later one."""


class Resumable:
    """Without a folder it is the back-end and no more. With one, `place` is how far it is."""

    def __init__(
        self, genesis: Genesis, folder: Path | None, origin: Origin, *, quiet: bool = False
    ) -> None:
        self.genesis = Genesis(genesis.city.lower(), genesis.name)
        self.app = App(genesis)
        self.place = self._saved = Place.first(genesis)
        self.started_from: Found | None = None
        self._origin = origin
        self._folder = Folder(folder, genesis) if folder else None
        self._journals: list[Found] = []
        self._draft: Draft | None = None
        self._last: Input | None = None
        self._saved_at = time.monotonic()
        if self._folder:
            self._resume(self._folder)
            if not quiet:
                self._folder.report()

    def _resume(self, folder: Folder) -> None:
        headers = [found.header for found in folder.checkpoints]
        for found, journals in folder.own():
            try:
                if reason := self._origin.misfit(found.header, headers):
                    raise BadCheckpoint(reason)
                self.app = files.read_state(found.path, found.header)
            except BadCheckpoint as error:
                folder.pass_over(found.path, str(error))
                continue
            self.place = self._saved = found.header.place
            self.started_from, self._journals = found, journals
            return

    def announce(self) -> None:
        if self.started_from:
            tell(f"starting from {self.started_from.path}, after {self.place.inputs:,} inputs")

    def remembered(self) -> Iterator[Step]:
        """All steps up to the last checkpoint. `files.is_cut` says which inputs are not whole."""
        for journal in list(self._journals):
            try:
                yield from files.read_journal(journal.path)
            except BadCheckpoint as error:
                raise UnusableInput(f"{journal.path}: {error}; delete it") from error

    def steps(self) -> Iterator[Step]:
        """From the first input to the last: those that are remembered, and then the rest."""
        yield from self.remembered()
        for item in self._origin.inputs_from(self.place.inputs, self.place.block_number):
            yield item, self.advance(item)
        self.save()

    def advance(self, item: Input) -> Outcome:
        self.prepare(item)
        outcome = self.app.advance(item)
        self.record(item, outcome)
        return outcome

    def prepare(self, item: Input) -> None:
        """A day's checkpoint is the state that its first input finds."""
        place, folder = self.place, self._folder
        if folder is None:
            return
        if item.index != place.inputs:
            raise UnusableInput(f"input {item.index} stands where input {place.inputs} was due")
        if place.inputs and item.timestamp // DAY_S > place.block_time // DAY_S:
            self._save(folder, item.timestamp // DAY_S)
        elif time.monotonic() > self._saved_at + _UNSAVED_S_MAX:
            self.save()

    def record(self, item: Input, outcome: Outcome) -> None:
        place, folder = self.place, self._folder
        if folder is None:
            return
        with _writing(folder):
            self._draft = self._draft or Draft(folder.path)
            self._draft.add_step(item, outcome)
        counts = item.index + 1, files.next_digest(place.digest, item)
        block = item.block_number, max(item.timestamp, place.block_time)
        self.place, self._last = Place(*counts, place.notices + len(outcome.notices), *block), item

    def save(self) -> None:
        """Leave a checkpoint here, which the next one replaces."""
        if self._folder and self._draft:
            self._save(self._folder, None)

    def _save(self, folder: Folder, opens_day: int | None) -> None:
        anchor = self.started_from.header.anchor if self.started_from else ""
        anchor = self._origin.anchor(self._last) if self._last else anchor
        facts = FILE_VERSION, __version__, SOURCE, self.genesis, self.place, ""
        with _writing(folder):
            if self._draft:
                header = Header("busproof-journal", *facts, since=self._saved)
                self._journals.append(_kept(self._draft, folder.name_for, header))
                self._draft, self._saved = None, self.place
            self.app.save((state := Draft(folder.path)).add_state)
            header = Header("busproof-checkpoint", *facts, opens_day, anchor)
            folder.add(_kept(state, folder.name_for, header), self._journals)
        self._saved_at = time.monotonic()


def _kept(draft: Draft, name_for: Callable[[Header], Path], header: Header) -> Found:
    return Found(name_for(header), draft.keep(name_for(header), header))


@contextmanager
def _writing(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UnusableInput(f"--checkpoints {folder.path}: {error.strerror}") from error
