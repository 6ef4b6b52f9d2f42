"""What a folder holds for one deployment, which of it a replay may trust, and what is thinned.

A checkpoint is a replay's own if journals lead to it, without a gap, from the first input. One that
was fetched from somebody else has none, and is good only for `verify --from`.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from busproof.checkpoints.records import BadCheckpoint
from busproof.source import SOURCE
from busproof.wire.envelope import Genesis
from busproof.wire.settlement import DAY_S
from busproof_tools.checkpoints import files
from busproof_tools.checkpoints.files import Header, Place
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import printable

_DAILY_DAYS = 35  # An appeal, its ruling and a week. Of older days, one a week is kept.


class Found(NamedTuple):
    path: Path
    header: Header


def date_of(day: int) -> str:
    return datetime.fromtimestamp(day * DAY_S, UTC).date().isoformat()


def tell(text: str) -> None:
    print(f"busproof: {printable(text)}", file=sys.stderr, flush=True)


class Folder:
    """`checkpoints` are the deployment's, whichever program made them, in the inputs' order."""

    def __init__(self, path: Path, genesis: Genesis) -> None:
        try:
            path.mkdir(parents=True, exist_ok=True)
            names = sorted(p for p in path.iterdir() if p.suffix in (".checkpoint", ".journal"))
        except OSError as error:
            raise UnusableInput(f"--checkpoints {path}: {error.strerror}") from error
        self.path = path
        self.checkpoints: list[Found] = []
        self._start = Place.first(genesis)
        self._journals: defaultdict[Place, list[Found]] = defaultdict(list)  # By their end.
        self._whole: dict[Path, bool] = {}
        self._passed_over: defaultdict[str, list[Path]] = defaultdict(list)
        for name in names:
            try:
                self._take(Found(name, files.read_header(name)), genesis)
            except BadCheckpoint as error:
                self.pass_over(name, str(error))
        self.checkpoints.sort(key=lambda c: (c.header.place.inputs, c.header.opens_day or 0))

    def _take(self, found: Found, genesis: Genesis) -> None:
        header = found.header
        is_ours = header.genesis.deployment == genesis.deployment
        if header.since is None:
            if not is_ours:
                raise BadCheckpoint("it is of another deployment")
            self.checkpoints.append(found)
        elif is_ours and header.source == SOURCE and header.since.inputs < header.place.inputs:
            self._journals[header.place].append(found)

    def pass_over(self, path: Path, reason: str) -> None:
        self._passed_over[reason].append(path)

    def report(self) -> None:
        """Say what was not used: a line for each reason."""
        for reason, (first, *others) in self._passed_over.items():
            tell(f"not using {first}{f' and {len(others)} more' if others else ''}: {reason}")
        self._passed_over.clear()

    def own(self) -> Iterator[tuple[Found, list[Found]]]:
        """The latest first, each with the journals that lead to it."""
        for found in reversed(self.checkpoints):
            header = found.header
            if header.source != SOURCE:
                made_by = f"release {header.release}, source {header.source[:12]}"
                self.pass_over(found.path, f"another program made it ({made_by})")
            elif (journals := self.journals_to(header.place)) is None:
                reason = "no journals here lead to it, so only `verify --from` can check it"
                self.pass_over(found.path, reason)
            else:
                yield found, journals

    def journals_to(self, place: Place) -> list[Found] | None:
        found: list[Found] = []
        while place != self._start:
            # Of two runs that ended here, the one that began earlier needs fewer others.
            ending = sorted(self._journals[place], key=lambda each: _since(each).inputs)
            if (journal := next(filter(self._is_whole, ending), None)) is None:
                return None
            found.append(journal)
            place = _since(journal)
        return found[::-1]

    def _is_whole(self, journal: Found) -> bool:
        if journal.path not in self._whole:
            try:
                files.check_journal(journal.path)
            except BadCheckpoint as error:
                self.pass_over(journal.path, str(error))
                self._whole[journal.path] = False
        return self._whole.setdefault(journal.path, True)

    def name_for(self, header: Header) -> Path:
        """Programs, deployments and forks of a chain can share a folder."""
        place = header.place
        day = place.block_time // DAY_S if header.opens_day is None else header.opens_day
        tag = files.hash_of(f"{header.source} {place.digest}".encode())[:8]
        kind = "journal" if header.since else "checkpoint"
        return self.path / f"{date_of(day)}-{place.inputs:09}-{tag}.{kind}"

    def add(self, latest: Found, journals: list[Found]) -> None:
        """Delete what a new checkpoint makes needless, of those that led to it and no others."""
        behind = {journal.header.place for journal in journals}
        today, weeks, kept = latest.header.place.block_time // DAY_S, set(), []
        for found in self.checkpoints:
            header, day = found.header, found.header.opens_day
            if found.path == latest.path:
                continue
            if header.source == SOURCE and header.place in behind:
                if day is None or (day < today - _DAILY_DAYS and day // 7 in weeks):
                    found.path.unlink(missing_ok=True)
                    continue
                weeks.add(day // 7)
            kept.append(found)
        self.checkpoints = [*kept, latest]


def _since(journal: Found) -> Place:
    return journal.header.since or journal.header.place
