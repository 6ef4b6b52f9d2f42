"""A GTFS feed as a timetable."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from pathlib import PurePosixPath
from zoneinfo import ZoneInfo

from busproof.wire import timetable as wire
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import Source, column_key
from busproof_tools.feeds.timetables.builder import (
    NAME_LENGTH_MAX,
    BrokenTrip,
    Builder,
    Course,
    DayChoice,
    LoadedTimetable,
    listed,
    service_day,
)
from busproof_tools.feeds.timetables.calendar import Calendar
from busproof_tools.feeds.timetables.promises import on_demand_calls, promise_of
from busproof_tools.feeds.timetables.tables import Tables, TripRows

_REQUIRED = ("routes", "trips", "stops", "stop_times")
_TABLES = (*_REQUIRED, "agency", "calendar", "calendar_dates", "frequencies", "shapes", "feed_info")
_WINDOWS_MAX = 200
_OFF_STREETS = "Leaving the route is not judged on lines that are not buses"
_NOT_OWED = "Trips that run only if booked, or take nobody on, are never late or missed"
_HEADWAYS_S = range(30, 86_401)


def find_feed(found: list[Source], name: str) -> dict[str, Source]:
    """The tables of the one feed among these files, at whatever depth; empty if there is none."""
    names = {column_key(table): table for table in _TABLES}
    folders: dict[PurePosixPath, dict[str, Source]] = defaultdict(dict)
    for source in found:
        stem, *suffixes = source.path.name.lower().split(".")
        table = names.get(column_key(stem))
        if table and suffixes and set(suffixes) <= {"txt", "csv", "tsv"}:
            other = folders[source.path.parent].setdefault(table, source)
            if other is not source:
                raise source.error(f"{other.path.name} is the same table; remove one of them")
    feeds = [folder for folder, files in folders.items() if files.keys() >= set(_REQUIRED)]
    if len(feeds) > 1:
        places = listed([str(folder) for folder in feeds])
        raise UnusableInput(f"{name}: holds {len(feeds)} feeds ({places}); give one of them")
    files = folders[feeds[0]] if feeds else max(folders.values(), key=len, default={})
    missing = [f"{table}.txt" for table in _REQUIRED if table not in files]
    if "calendar" not in files and "calendar_dates" not in files:
        missing.append("calendar.txt or calendar_dates.txt")
    if files and missing:
        raise UnusableInput(f"{name}: the GTFS feed lacks {', '.join(missing)}")
    return files


def read_feed(
    files: Mapping[str, Source],
    name: str,
    days: DayChoice,
    given_zone: ZoneInfo | None,
) -> LoadedTimetable:
    tables = Tables(files)
    try:
        zone = tables.zone()
    except ValueError as error:
        if given_zone is None:
            raise UnusableInput(f"{name}: agency.txt: {error}; --timezone settles it") from error
        zone = given_zone
    calendar = Calendar(files.get("calendar"), files.get("calendar_dates"))
    span = calendar.span
    if span is None:
        raise UnusableInput(f"{name}: the calendar has no day of service")
    running = {day: calendar.running(day) for day in days.within(span)}
    active = set().union(*running.values())
    lines = tables.lines()
    every_trip = tables.trips()
    trips = {
        trip_id: trip
        for trip_id, trip in every_trip.items()
        if trip.service_id in active or trip.service_id not in calendar.services
    }
    tables.read_stops()
    tables.read_frequencies(trips)
    tables.read_calls(trips, every_trip)
    builder = Builder(list(lines.values()), tables.shapes({t.shape_id for t in trips.values()}))
    line_numbers = {line_id: number for number, line_id in enumerate(lines)}
    services: dict[str, int] = {}
    # A trip that serves only zones takes its stops from another, so those come last.
    for trip_id, trip in sorted(trips.items(), key=lambda item: item[1].serves_only_zones):
        try:
            if trip.route_id not in lines:
                raise BrokenTrip(f"its route {trip.route_id[:60]!r} is not in routes.txt")
            if trip.service_id not in active:
                raise BrokenTrip(f"its service {trip.service_id[:60]!r} is in no calendar")
            service = services.setdefault(trip.service_id, len(services))
            _add_trip(builder, trip_id, trip, line_numbers[trip.route_id], service, tables)
            if not lines[trip.route_id].on_streets:
                builder.remark(_OFF_STREETS, trip.route_id)
        except BrokenTrip as fault:
            tables.skipped.append(f"trip {trip_id[:120]}: {fault}")
        if len(builder.timetable.trips) > wire.COUNTS_MAX["trips"]:
            break  # The back-end's limit, which the caller reports.
    for day, names in running.items():
        if numbers := sorted(services[service] for service in names & services.keys()):
            builder.timetable.days.append(service_day(day, zone, numbers))
    notes = builder.notes()
    if days.is_open:
        if len(running) <= (span[1] - span[0]).days:
            notes.append(
                f"The calendar runs from {span[0]} to {span[1]}, and a timetable holds at most "
                f"{len(running)} days: the others were left out."
            )
        if idle := [trip_id for trip_id in every_trip if trip_id not in trips]:
            notes.append(f"Trips that run on none of the days were left out: {listed(idle)}.")
    agencies = {id_ or name: name[:NAME_LENGTH_MAX] for id_, name, _ in tables.agencies()}
    first, last, version = tables.feed_info()
    vouched = calendar.date_of(first, date.min), calendar.date_of(last, date.max)
    if any(not vouched[0] <= day <= vouched[1] for day, names in running.items() if names):
        notes.append(f"The calendar has days for which {vouching(vouched)}.")
    return LoadedTimetable(
        builder.timetable, zone.key, tables.skipped, notes, span, True, agencies, vouched, version
    )


def vouching(span: tuple[date, date]) -> str:
    bounds = [f"feed_start_date is {span[0]}"] * (span[0] > date.min)
    bounds += [f"feed_end_date is {span[1]}"] * (span[1] < date.max)
    return f"its publisher does not vouch: {' and '.join(bounds)}"


def _add_trip(
    builder: Builder, trip_id: str, trip: TripRows, line: int, service: int, tables: Tables
) -> None:
    if trip.fault:
        raise BrokenTrip(trip.fault)
    if trip.bookable_s and trip.serves_only_zones:
        # It is listed so that a bus which names it is not taken for a timed trip of its line.
        if course := builder.course_of(line):
            calls = on_demand_calls(len(course.places), trip.bookable_s)
            builder.add(trip_id, course._replace(keeps_to_shape=False), calls, service, owed=False)
        builder.remark(_NOT_OWED, trip_id)
        return
    rows = trip.rows()
    if len(rows) < 2:
        raise BrokenTrip("it has one stop" if rows else "it has no rows in stop_times.txt")
    sequences, stops, *columns = zip(*rows, strict=True)
    if len(set(sequences)) < len(rows):
        raise BrokenTrip("two of its stops have the same stop_sequence")
    calls, owed, keeps_to_shape = promise_of(trip, columns, tables)
    if max(calls.arrival_s[0], calls.departure_s[0]) < 0:
        raise BrokenTrip("its first stop has no time")
    visited = tuple([tables.places[stop] for stop in stops])
    course = Course(
        line, trip.shape_id, trip.direction, trip.headsign, visited, sequences, keeps_to_shape
    )
    starts_s, frequencies = _departures(trip.windows) if trip.windows else (None, ())
    builder.add(trip_id, course, calls, service, starts_s, frequencies, owed=owed, block=trip.block)
    if not owed:
        builder.remark(_NOT_OWED, trip_id)


def _departures(
    windows: list[tuple[int, int, int, bool]],
) -> tuple[list[int], tuple[wire.Frequency, ...]]:
    """The exact departures, and the windows that promise only a headway."""
    starts_s: list[int] = []
    frequencies = []
    covered_s = 0
    for start_s, end_s, headway_s, exact in sorted(set(windows)):
        if not start_s <= end_s <= wire.TIME_S_MAX:
            raise BrokenTrip("a row of frequencies.txt ends before it starts, or past hour 48")
        if headway_s not in _HEADWAYS_S:
            raise BrokenTrip(f"its headway of {headway_s} s is under 30 s or over a day")
        if start_s < min(covered_s, end_s):  # It would be owed twice.
            raise BrokenTrip("its rows of frequencies.txt overlap")
        covered_s = max(covered_s, end_s)
        if exact:
            starts_s += range(start_s, end_s, headway_s)
        elif start_s < end_s:
            frequencies.append(wire.Frequency(start_s, end_s, headway_s))
    if len(frequencies) > _WINDOWS_MAX:
        raise BrokenTrip(f"it has over {_WINDOWS_MAX} rows in frequencies.txt")
    if not starts_s and not frequencies:
        raise BrokenTrip("its rows of frequencies.txt end as they start")
    return starts_s, tuple(frequencies)
