"""The line schedules of Loivos et al.: a route, its stops, and a row of times for each trip."""

import json
from dataclasses import dataclass
from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

from busproof.arithmetic.columns import ints
from busproof.wire.timetable import Line
from busproof_tools.feeds.text import MB, Source, column_key
from busproof_tools.feeds.text.values import position_e5, seconds
from busproof_tools.feeds.timetables.builder import (
    ID_LENGTH_MAX,
    NAME_LENGTH_MAX,
    BrokenTrip,
    Builder,
    Calls,
    Course,
    DayChoice,
    LoadedTimetable,
    Place,
    service_day,
)
from busproof_tools.feeds.timetables.fit import Points

_BYTES_MAX = 16 * MB
_NO_ZONE = (
    "Times and missed trips cannot be judged, as line schedules name no time zone; "
    "--timezone settles it."
)


@dataclass(frozen=True)
class _Schedule:
    line: Line
    route: list[tuple[int, int]]
    stops: list[tuple[int, int]]
    rows: list[Any]


def read_schedules(found: list[Source], days: DayChoice, zone: ZoneInfo | None) -> LoadedTimetable:
    """Each runs daily. A line's trips are named by their row: `18C;1`, `18C;2`."""
    skipped: list[str] = []
    schedules: dict[str, _Schedule] = {}
    for source in found:
        for entry in _entries(source):
            try:
                schedule = _schedule(entry)
            except ValueError as error:
                skipped.append(str(source.error(str(error))))
                continue
            if schedules.setdefault(schedule.line.id, schedule) != schedule:
                raise source.error(f"another schedule also has the bus_id {schedule.line.id}")
    shapes = {
        line_id: Points(*ints(schedule.route).T)
        for line_id, schedule in schedules.items()
        if schedule.route
    }
    builder = Builder([schedule.line for schedule in schedules.values()], shapes)
    for line, (line_id, schedule) in enumerate(schedules.items()):
        sequences = tuple(range(1, len(schedule.stops) + 1))
        places = tuple(
            Place(f"{line_id}:{sequence}", f"Stop {sequence}", *position)
            for sequence, position in enumerate(schedule.stops, 1)
        )
        course = Course(line, line_id if schedule.route else "", -1, "", places, sequences)
        for position, row in enumerate(schedule.rows, 1):
            trip_id = f"{line_id};{position}"
            try:
                times_s = _times_s(row, len(places))
                builder.add(trip_id, course, Calls(times_s, times_s, [bool(zone)] * len(row)), 0)
            except (BrokenTrip, ValueError) as fault:
                skipped.append(f"trip {trip_id}: {fault}")
    notes = builder.notes() + ([] if zone else [_NO_ZONE])
    stand_in = zone or ZoneInfo("UTC")
    kept = days.within((date.min, date.max))
    builder.timetable.days.extend(service_day(day, stand_in, [0]) for day in kept)
    return LoadedTimetable(builder.timetable, stand_in.key, skipped, notes, times_known=bool(zone))


def _entries(source: Source) -> list[Any]:
    try:
        # Numbers stay as they were written, so that a bus_id of 15 and of "15" are the same.
        content = json.loads(source.read_text(_BYTES_MAX), parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg}"
        raise source.error(cause, error.lineno) from error
    except RecursionError as error:
        raise source.error("the JSON is nested too deeply") from error
    return content if isinstance(content, list) else [content]


def _schedule(entry: Any) -> _Schedule:
    fields = {column_key(key): entry[key] for key in entry} if isinstance(entry, dict) else {}
    missing = [key for key in ("bus_id", "stops", "schedule") if not fields.get(column_key(key))]
    if missing:
        raise ValueError(f"not a line schedule: it has no {', '.join(missing)}")
    line_id, name = _text(fields["busid"], "bus_id"), _text(fields.get("linename"), "line_name")
    if not 0 < len(line_id) <= ID_LENGTH_MAX - 10:
        raise ValueError("bus_id is blank or too long")
    if not isinstance(fields["schedule"], list):
        raise ValueError("schedule must be a list of rows of times")
    return _Schedule(
        Line(line_id, line_id, name[:NAME_LENGTH_MAX]),
        _positions(fields.get("route") or [], "route"),
        _positions(fields["stops"], "stops"),
        fields["schedule"],
    )


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str | None):
        raise ValueError(f"{name} must be text")
    return (value or "").strip().encode(errors="replace").decode()


def _positions(pairs: Any, name: str) -> list[tuple[int, int]]:
    if not isinstance(pairs, list) or any(type(p) is not list or len(p) != 2 for p in pairs):
        raise ValueError(f"{name} must be a list of [latitude, longitude] pairs")
    try:
        return [position_e5(str(lat), str(lon)) for lat, lon in pairs]
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _times_s(row: Any, stops: int) -> list[int]:
    if not isinstance(row, list):
        raise BrokenTrip("it is not a list of times")
    if len(row) != stops:
        raise BrokenTrip(f"it has {len(row)} times for {stops} stops")
    times_s = [seconds(_text(cell, "a time")) for cell in row]
    if times_s[0] < 0:
        raise BrokenTrip("its first stop has no time")
    return times_s
