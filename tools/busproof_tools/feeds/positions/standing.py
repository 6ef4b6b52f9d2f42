"""The words in which feeds say what a trip is and what a fix is worth.

Every reader and the gateway's JSON fixes come through here, so that they cannot disagree.
"""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from busproof.wire.remarks import NO_DAY, NO_START, Mark
from busproof.wire.timetable import TIME_S_MAX
from busproof_tools.feeds.positions.model import Position
from busproof_tools.feeds.text import column_key
from busproof_tools.feeds.text.values import calendar_date, seconds, shows_day_first

EPOCH_DAY = date(1970, 1, 1).toordinal()


def _table(words: dict[int, str]) -> dict[str, int]:
    return {word: int(mark) for mark, text in words.items() for word in text.split()}


# GTFS-realtime, by name and by number. The last three of the first row are TIDES's, about a stop.
_RELATIONSHIPS = _table(
    {
        0: "scheduled 0 skipped missing nodata",
        Mark.EXTRA: "added 1 unscheduled 2 duplicated 6 new 8",
        Mark.OUT_OF_SERVICE: "canceled cancelled 3 deleted 7",
        Mark.DETOUR: "replacement 5",  # The trip is still owed, by another way.
    }
)
# TIDES, and the words of its drafts.
_TRIP_TYPES = _table(
    {
        0: "inservice inpassengerservice revenue true yes 1",
        Mark.OUT_OF_SERVICE: (
            "deadhead layover pullout pullin extrapullout extrapullin deadheadtolayover "
            "deadheadfromlayover othernotinservice notinservice outofservice nonrevenue "
            "enroutetoservice travelingfromaservicetrip onalayover "
            "returningtoagarageduetoasuspensionorbreakdown travelforonroutereplacementofbreakdown "
            "false no 0"
        ),
    }
)
_NO = frozenset(["false", "f", "no", "n", "0", "falso", "falsch", "faux"])
_YES = frozenset(["true", "t", "yes", "y", "1", "verdadeiro", "verdadero", "wahr", "vrai"])
_BAD_FIX = _NO | {"poor", "bad", "invalid", "v", "nofix", "estimated"}


class Duty(NamedTuple):
    """The fields of a Position that say what its vehicle is doing."""

    trip_id: str
    line_id: str
    marks: int
    start_s: int
    day: int


def duty_of(
    trip_id: str, block_id: str, line_id: str, line_name: str, marks: int, start: str, day: str
) -> Duty:
    """A block stands in for a missing trip, and a public name for a missing line."""
    if block_id and not trip_id:
        marks |= Mark.TRIP_IS_BLOCK.value
    if line_name and not line_id:
        marks |= Mark.LINE_IS_NAME.value
    departure = (start_of(start), day_of(day)) if trip_id else (NO_START, NO_DAY)
    return Duty(trip_id or block_id, line_id or line_name, marks, *departure)


@lru_cache(maxsize=1024)
def marks_of(relationship: str, trip_type: str = "", detour: str = "") -> int:
    """Raises ValueError for a word that is not known."""
    marks = Mark.DETOUR.value * says_yes(detour)
    fields = (
        ("schedule_relationship", relationship, _RELATIONSHIPS),
        ("trip_type", trip_type, _TRIP_TYPES),
    )
    for name, cell, meanings in fields:
        if word := _word(cell):
            if word not in meanings:
                raise ValueError(f"the {name} {cell[:40]!r} is not known")
            marks |= meanings[word]
    return marks


def says_yes(cell: str) -> bool:
    return _word(cell) in _YES


def is_bad_fix(validity: str) -> bool:
    return _word(validity) in _BAD_FIX


@lru_cache(maxsize=1 << 14)
def start_of(cell: str) -> int:
    """NO_START unless it is a time of the service day."""
    try:
        start_s = seconds(cell)
    except ValueError:
        return NO_START
    return start_s if 0 <= start_s <= TIME_S_MAX else NO_START


@lru_cache(maxsize=1024)
def day_of(cell: str) -> int:
    """NO_DAY unless it is a date that can be read in only one way."""
    try:
        day = calendar_date(cell, shows_day_first(cell)).toordinal() - EPOCH_DAY
    except ValueError:
        return NO_DAY
    return day if 0 < day < 1 << 16 else NO_DAY


def without_remark(position: Position) -> Position:
    """For release 0.1.0, which takes no remarks: ids that would mislead it are left out."""
    is_off_timetable = position.marks & (Mark.OUT_OF_SERVICE | Mark.EXTRA)
    return position._replace(
        trip_id="" if is_off_timetable or position.marks & Mark.TRIP_IS_BLOCK else position.trip_id,
        line_id="" if is_off_timetable else position.line_id,
        marks=0,
        start_s=NO_START,
        day=NO_DAY,
    )


@lru_cache(maxsize=1024)
def _word(cell: str) -> str:
    return column_key(re.sub(r"[.,]0+$", "", cell))
