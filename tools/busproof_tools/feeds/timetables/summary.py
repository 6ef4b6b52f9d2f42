"""Say what a loaded timetable holds, and what can be judged by it."""

from collections.abc import Iterator
from datetime import UTC, datetime

from busproof.wire.timetable import Timetable, Trip
from busproof_tools.feeds.timetables.builder import LoadedTimetable, listed


def summary(loaded: LoadedTimetable) -> dict[str, list[str]]:
    """Sections of plain sentences, by heading. An empty section is left out."""
    sections = {
        "Read": list(_contents(loaded)),
        "Can be judged": list(_coverage(loaded)),
        "Cannot be judged, and other notes": [*_gaps(loaded), *loaded.notes],
        f"Skipped ({len(loaded.skipped):,})": loaded.skipped,
    }
    return {heading: lines for heading, lines in sections.items() if lines}


def _contents(loaded: LoadedTimetable) -> Iterator[str]:
    timetable = loaded.timetable
    stops = {stop.id for pattern in timetable.patterns for stop in pattern.stops}
    by_headway = sum(bool(trip.frequencies) for trip in timetable.trips)
    timed = len(timetable.trips) - by_headway
    yield f"Lines: {len(timetable.lines):,}, with {len(timetable.patterns):,} stop patterns"
    yield f"Stops: {len(stops):,}"
    yield f"Trips: {len(timetable.trips):,} ({timed:,} timed, {by_headway:,} by headway)"
    days = timetable.days
    if loaded.service_span:
        yield f"Service days: {len(days):,}, from {days[0].date} to {days[-1].date}"
    else:
        yield "Service days: daily"
    yield f"Time zone: {loaded.timezone if loaded.times_known else 'not stated'}"
    if agencies := sorted({line.agency for line in timetable.lines if line.agency}):
        yield f"Agencies (enrol operators under these ids): {listed(agencies)}"


def _coverage(loaded: LoadedTimetable) -> Iterator[str]:
    timetable = loaded.timetable
    trips = timetable.trips
    patterns = [timetable.patterns[trip.pattern] for trip in trips]
    by_headway = sum(trip.owed and bool(trip.frequencies) for trip in trips)
    timed = sum(trip.owed for trip in trips) - by_headway
    counts = {
        "Off route": sum(p.has_shape and timetable.lines[p.line].on_streets for p in patterns),
        "Late or early": timed - len(_without_times(timetable)),
        "Missed trip": timed * loaded.times_known,
        "Headway gap": by_headway,
    }
    for check, count in counts.items():
        yield f"{check}: {count:,} of {len(trips):,} trips"


def _gaps(loaded: LoadedTimetable) -> Iterator[str]:
    timetable = loaded.timetable
    if by_headway := sum(bool(trip.frequencies) for trip in timetable.trips):
        yield f"Lateness is not judged on trips that promise only a headway ({by_headway:,})."
    if loaded.times_known and (untimed := _without_times(timetable)):
        yield f"Lateness is not judged on trips with no usable timepoint: {listed(untimed)}."
    served = {pattern.line for pattern in timetable.patterns}
    lines = [line.name or line.id for at, line in enumerate(timetable.lines) if at not in served]
    if lines:
        yield f"Nothing is judged on lines with no trips: {listed(lines)}."
    if loaded.service_span and loaded.service_span[1] < datetime.now(UTC).date():
        yield f"The calendar ended on {loaded.service_span[1]}; later days cannot be judged."


def _without_times(timetable: Timetable) -> list[str]:
    return [
        trip.id
        for trip in timetable.trips
        if trip.owed and not trip.frequencies and not has_timepoint(timetable, trip)
    ]


def has_timepoint(timetable: Timetable, trip: Trip) -> bool:
    stops = timetable.patterns[trip.pattern].stops
    return any(stops[stop].fits for stop in timetable.timings[trip.timing].timepoints)
