"""A timetable, and the fleet that it takes to run it."""

from dataclasses import dataclass

from busproof.wire.timetable import Timetable


@dataclass(frozen=True)
class Network:
    """Lines are named by their position in the timetable."""

    timetable: Timetable
    timezone: str
    name: str
    start: int  # Of the simulation, on a whole minute.
    fleet: list[int]  # For each line, the vehicles that run all its trips.
    line_only: frozenset[int] = frozenset()  # Lines whose vehicles do not name their trips.
    shuttle: int | None = None  # The line that may be scripted to fall short of its service.


def lines_by_headway(timetable: Timetable) -> set[int]:
    return {timetable.patterns[trip.pattern].line for trip in timetable.trips if trip.frequencies}
