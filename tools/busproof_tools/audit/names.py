"""What a recording's ids stand for in the timetable, as the back-end will read them."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from busproof.wire.remarks import Mark
from busproof.wire.timetable import Line, Timetable
from busproof_tools.feeds.positions.rows import plain_id

_Lines = dict[str, list[Line]]


class Names:
    def __init__(self, timetable: Timetable) -> None:
        runs = [(t, timetable.lines[timetable.patterns[t.pattern].line]) for t in timetable.trips]
        self.planned_lines = {line for trip, line in runs if trip.owed}
        self._trips = _index((trip.id, line) for trip, line in runs)
        self._blocks = _index((trip.block, line) for trip, line in runs)
        self._short_names = _index(((line.name, line) for line in timetable.lines), prefixed=False)
        self._lines = self._short_names | _index((line.id, line) for line in timetable.lines)
        self._trip_spellings = _spellings(self._trips.keys() | self._blocks.keys())
        self._line_spellings = _spellings(self._lines)

    def spelt(self, trip_id: str, line_id: str) -> tuple[str, str]:
        """The readers take 917.0 for 917, but a timetable may really spell it so."""
        return (
            self._trip_spellings.get(trip_id, trip_id),
            self._line_spellings.get(line_id, line_id),
        )

    def look_up(self, trip_id: str, line_id: str, marks: int) -> tuple[list[Line], list[Line]]:
        """The lines of the trip or block, and those that the line's id or name stands for."""
        trip_id, line_id = self.spelt(trip_id, line_id)
        trips = self._blocks if marks & Mark.TRIP_IS_BLOCK else self._trips
        lines = self._short_names if marks & Mark.LINE_IS_NAME else self._lines
        return trips.get(trip_id, []), lines.get(line_id, [])

    def agency(self, trip_id: str, line_id: str, marks: int) -> str:
        """Empty unless the ids point to just one."""
        of_trip, named = self.look_up(trip_id, line_id, marks)
        agencies = {line.agency for line in of_trip or named}
        return agencies.pop() if len(agencies) == 1 else ""


def _index(pairs: Iterable[tuple[str, Line]], prefixed: bool = True) -> _Lines:
    """An id may also come behind its agency's, unless that spells another id."""
    plain: _Lines = defaultdict(list)
    behind: _Lines = defaultdict(list)
    for name, line in dict.fromkeys(pairs):
        if name:
            plain[name].append(line)
            if prefixed and line.agency:
                behind[f"{line.agency}_{name}"].append(line)
    return {**behind, **plain}


def _spellings(ids: Iterable[str]) -> dict[str, str]:
    known = set(ids)
    spellings = {}
    for name in sorted(known):
        with suppress(ValueError):
            if name[0].isdecimal() and (plain := plain_id(name)) and plain not in known:
                spellings[plain] = name
    return spellings
