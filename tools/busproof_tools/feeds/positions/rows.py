"""Turn rows of text cells into positions. Tables and JSON both come this way."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

from busproof.wire.remarks import NO_DAY, NO_START, Mark
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions.columns import KNOWN_NAMES, Layout, lacking, layout_of
from busproof_tools.feeds.positions.model import (
    Drop,
    OtherTable,
    Position,
    ReadOptions,
    checked_id,
    coordinates_e5,
    measure,
)
from busproof_tools.feeds.positions.standing import Duty, duty_of, is_bad_fix, marks_of, says_yes
from busproof_tools.feeds.positions.tally import Tally
from busproof_tools.feeds.positions.times import TimeReader, Unsettled, Untimed
from busproof_tools.feeds.text import Source, Table, number

# How pandas, R, databases and spreadsheets write an empty cell.
_BLANKS = frozenset(
    [
        "",
        "-",
        "nan",
        "NaN",
        "NaT",
        "NA",
        "<NA>",
        "N/A",
        "n/a",
        "#N/A",
        "NULL",
        "null",
        "None",
        "\\N",
    ]
)
_FORMATTED_ID = re.compile(r"(\d{1,30}|[1-9]\d{0,2}(?:[, \u00a0\u202f]\d{3}){1,9})(?:[.,]0)?")
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?E\+\d\d")
_TIME_OF_DAY = re.compile(r"\d\d?:[\d:.,]+ ?([AaPp][Mm])?")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?$")
_DATUM = re.compile(r"-?\d+[.,]\d+|\d{9,}|.*\d:\d\d.*")  # What no column is named.
_USELESS_ROWS_MAX = 100_000  # In a row. Reading on through such a file could take an hour.
_HEARD_PUNCTUATION = str.maketrans("[]\"',;|", "       ")


@lru_cache(maxsize=1 << 15)
def plain_id(cell: str) -> str:
    """The id as it was before pandas made it 917.0, or a spreadsheet 12,701."""
    if cell in _BLANKS:
        return ""
    if _ROUNDED_ID.fullmatch(cell):  # Several buses would become one.
        raise ValueError(f"a spreadsheet has rounded an id to {cell}; export the column as text")
    if whole := _FORMATTED_ID.fullmatch(cell):
        return re.sub(r"\D", "", whole[1])
    return checked_id(cell)


class RowReader:
    """Reads the rows of one file. `all_times` gives every cell that may hold one of its dates."""

    def __init__(
        self,
        options: ReadOptions,
        tally: Tally,
        error: Callable[[str], UnusableInput],
        all_times: Callable[[], Iterable[str]],
    ) -> None:
        self._options = options
        self._tally = tally
        self._error = error
        self._all_times = all_times
        self._times: TimeReader | None = None
        self._timed = False
        self._zone_assumed = False
        self._has_warned = False
        self._useless = 0

    def read(self, layout: Layout, cells: Sequence[str]) -> Position | None:
        """The cells follow the layout. A row that gives no position is counted as dropped."""
        tally = self._tally
        tally.read += 1
        try:
            position = self._position(layout, cells)
        except Untimed as untimed:
            tally.dropped[untimed.reason] += 1
            if untimed.reason == Drop.AMBIGUOUS_TIME:  # A large fleet's hour.
                return None
        except Unsettled as error:
            raise self._error(str(error)) from error
        except ValueError as error:
            tally.unreadable(self._error(str(error)))
        else:
            if position.vehicle_id:
                self._useless = 0
                return position
            tally.dropped[Drop.NO_VEHICLE] += 1
        self._count_useless()
        return None

    def refuse(self, error: UnusableInput) -> None:
        """Count a row that could not even be cut into cells."""
        self._tally.read += 1
        self._tally.unreadable(error)
        self._count_useless()

    def _count_useless(self) -> None:
        self._useless += 1
        if self._useless > _USELESS_ROWS_MAX:
            raise self._error(f"{_USELESS_ROWS_MAX:,} rows on end lack a readable vehicle or time")

    def finish(self) -> None:
        if self._times is None or not self._timed:
            return
        if self._zone_assumed and self._times.saw_local:
            zone = self._options.default_timezone
            self._tally.warn(f"Times with no offset were read in {zone}; --timezone changes that.")
        if not self._times.saw_seconds:
            self._tally.warn(
                "The times have no seconds, as when a spreadsheet has saved the file. Each may be "
                "a minute early: export them with seconds before you rely on a fine."
            )

    def _position(self, layout: Layout, cells: Sequence[str]) -> Position:
        vehicle, when, day, lat, lon, speed, heading, accuracy = cells[:8]
        trip, line, operator, heard, published, block, line_name, start, start_date = cells[8:17]
        relationship, trip_type, detour, valid, spare_vehicle, spare_trip = cells[17:23]
        performed, entity, modification, outdated, version = cells[23:]
        times = self._times or self._start(layout)
        if day and _TIME_OF_DAY.fullmatch(when):
            when = f"{_MIDNIGHT.sub('', day)} {when}"
        # JSON that is made from protobuf writes 0 for a time that is not given.
        borrows_time = when in _BLANKS or (when == "0" and bool(published))
        if borrows_time and not layout.columns["timestamp"] and published not in _BLANKS:
            feed_time: int | None = times.read(published)
        else:
            feed_time = _feed_time(times, published) if published else None
        time = feed_time if borrows_time else times.read(when)
        if time is None:
            raise Untimed(Drop.NO_TIME)
        self._timed = True
        lat_e5 = lon_e5 = None
        is_bad = bool(valid and is_bad_fix(valid)) or bool(outdated and says_yes(outdated))
        if lat not in _BLANKS and lon not in _BLANKS and not is_bad:
            lat_e5, lon_e5 = coordinates_e5(_degrees(lat, "NS"), _degrees(lon, "EW"))
        if version not in _BLANKS:
            self._tally.timetable_versions.add(version)
        marks = self._marks(relationship, trip_type, detour) if any(cells[17:20]) else 0
        marks |= Mark.DETOUR.value if modification not in _BLANKS else 0
        own_id = plain_id(vehicle) or plain_id(spare_vehicle)
        trip, line = plain_id(trip) or plain_id(spare_trip) or plain_id(performed), plain_id(line)
        # What is not needed is not read, so that damage to it costs no row.
        block, line_name = "" if trip else plain_id(block), "" if line else plain_id(line_name)
        duty = duty_of(trip, block, line, line_name, marks, start, start_date)
        if trip and (start or start_date):
            self._check_departure(duty, start, start_date)
        position = Position(
            own_id or plain_id(entity),
            time,
            lat_e5,
            lon_e5,
            self._measure(speed, layout.speed_scale) if speed else None,
            self._measure(heading, 1) if heading else None,
            self._measure(accuracy, 1) if accuracy else None,
            duty.trip_id,
            duty.line_id,
            plain_id(operator),
            _heard(heard) if layout.columns["heard"] else None,
            feed_time,
            duty.marks,
            duty.start_s,
            duty.day,
            "",
            borrows_time,
            not own_id,
        )
        return position.unplaced(Drop.MARKED_BAD) if is_bad else position

    def _check_departure(self, duty: Duty, start: str, start_date: str) -> None:
        if start not in _BLANKS and duty.start_s == NO_START:
            self._tally.warn("Trips' start times that are not like 08:30:00 were left out.")
        if start_date not in _BLANKS and duty.day == NO_DAY:
            self._tally.warn("Trips' start dates that are unclear were left out; write YYYYMMDD.")

    def _marks(self, relationship: str, trip_type: str, detour: str) -> int:
        marks = marks_of("", "", detour)
        for cells in (relationship, ""), ("", trip_type):
            try:
                marks |= 0 if "".join(cells) in _BLANKS else marks_of(*cells)
            except ValueError as error:
                if not self._has_warned:
                    self._tally.warn(f"Rows were taken to be in ordinary service where {error}.")
                self._has_warned = True
        return marks

    def _start(self, layout: Layout) -> TimeReader:
        options = self._options
        zone = options.timezone or layout.form_zone or options.default_timezone
        self._zone_assumed = not (options.timezone or layout.form_zone)
        self._tally.timezone = self._tally.timezone or layout.form_zone
        self._times = TimeReader(zone, options.date_order, self._all_times, layout.dashed_order)
        return self._times

    def _measure(self, cell: str, scale: float) -> int | None:
        try:
            return measure(number(cell), scale)
        except ValueError:
            if cell not in _BLANKS:
                self._tally.warn("Speeds, headings or accuracies that are no number were left out.")
            return None


def read_table(source: Source, options: ReadOptions, tally: Tally) -> Iterator[Position]:
    named = [name for name in options.columns.values() if name]
    known: Sequence[str] = (*KNOWN_NAMES, *(name for name in named if not name.isdecimal()))
    table = Table(source, known)
    headless = any(map(str.isdecimal, named)) and any(map(_DATUM.fullmatch, table.header))
    if headless:
        known = ()
        table = Table(source, known, headless=True)
    layout = layout_of(table.header, options)
    unfound = [field for field, name in options.columns.items() if name and layout.lacks(field)]
    if missing := unfound or layout.missing():
        if table.find("agency_timezone"):
            raise source.error("this is part of a GTFS timetable, not positions; see --timetable")
        raise OtherTable(str(table.error(lacking(missing, table.header, options))))

    def all_times() -> Iterator[str]:
        columns = layout.columns
        names = columns["date"], columns["timestamp"] or columns["feed_timestamp"]
        again = Table(source, known, headless=headless)
        return map(" ".join, again.rows(*names, ragged=lambda _: None))

    reader = RowReader(options, tally, table.error, all_times)
    for cells in table.rows(*layout.columns.values(), ragged=reader.refuse):
        if position := reader.read(layout, cells):
            yield position
    reader.finish()


def _feed_time(times: TimeReader, cell: str) -> int | None:
    try:
        return times.read(cell)
    except (ValueError, Untimed, Unsettled):
        return None


def _degrees(cell: str, hemispheres: str) -> float:
    try:
        return number(cell)
    except ValueError:
        found = re.fullmatch(rf"([\d.,]+) ?°? ?([{hemispheres}]?)|(-[\d.,]+) ?°", cell)
        if found is None:
            name = "latitude" if hemispheres == "NS" else "longitude"
            raise ValueError(f"the {name} {cell[:40]!r} is not a number") from None
        return number(found[1] or found[3]) * (-1 if found[2] == hemispheres[1] else 1)


def _heard(cell: str) -> tuple[str, ...]:
    return tuple(filter(None, map(plain_id, cell.translate(_HEARD_PUNCTUATION).split())))
