"""A timetable without the fields that a back-end of release 0.1.0 refuses."""

from msgspec.structs import replace

from busproof.wire.timetable import Timetable, Timing, Trip
from busproof_tools.feeds.timetables.builder import LoadedTimetable

_NOTE = (
    "The back-end is of release 0.1.0, so blocks are left out, and no time is judged at stops "
    "where nobody boards."
)


def without_blocks(timetable: Timetable) -> Timetable:
    return replace(timetable, trips=[replace(trip, block="") for trip in timetable.trips])


def fit_first_release(loaded: LoadedTimetable) -> None:
    plain = _without_later_fields(loaded.timetable)
    if plain != loaded.timetable:
        loaded.timetable = plain
        loaded.notes.append(_NOTE)


def _without_later_fields(timetable: Timetable) -> Timetable:
    """What cannot be said is left unjudged. A trip that is not owed has no timepoint already."""
    lines = timetable.lines
    return replace(
        timetable,
        lines=[replace(line, on_streets=True) for line in lines],
        patterns=[
            replace(pattern, has_shape=pattern.has_shape and lines[pattern.line].on_streets)
            for pattern in timetable.patterns
        ],
        timings=list(map(_boarded_only, timetable.timings)),
        trips=list(map(_unmarked, timetable.trips)),
    )


def _boarded_only(timing: Timing) -> Timing:
    timepoints = [stop for stop in timing.timepoints if stop not in timing.set_down_only]
    return replace(timing, timepoints=timepoints, set_down_only=())


def _unmarked(trip: Trip) -> Trip:
    if trip.frequencies and not trip.owed:  # Its headways would be enforced.
        trip = replace(trip, start_s=trip.frequencies[0].start_s, frequencies=())
    return replace(trip, owed=True, block="")
