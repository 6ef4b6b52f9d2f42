"""The answers that serve only to show the service: where the fleet is, and what was planned."""

from typing import NamedTuple

from busproof.wire.replies import Reply
from busproof.wire.timetable import Day, Timing, Trip

FLEET_ROWS_MAX = 10_000
FLEET_MEMORY_S = 600  # A bus that has been silent for longer is left out.
UNKNOWN = -1


class Whereabouts(NamedTuple):
    """A vehicle or a fixed witness, as last judged. A number that is not known is UNKNOWN.

    `seen` and `heard` are the starts of the last minutes in which it gave a position and in which
    it heard another device, or 0. `verdict` is a position in VERDICTS; `line` and `trip` are
    positions in the timetable. On that trip, it was `along_m` along the path `elapsed_s` after
    the trip was due to start.
    """

    device: int
    seen: int
    heard: int
    lat_e5: int
    lon_e5: int
    verdict: int
    line: int
    trip: int
    along_m: int
    elapsed_s: int


class FleetReply(Reply, frozen=True):
    """`time` is the start of the last judged minute with reports. Phones are never listed."""

    time: int
    timetable_version: int | None
    rows: list[Whereabouts]
    omitted: int


class ScheduleReply(Reply, frozen=True):
    """A page of a timetable's days and then its trips, with the timings that those trips use.

    `trips` go by position, and leave out those that are not owed.
    """

    timetable_version: int
    days: list[Day]
    trips: dict[int, Trip]
    timings: dict[int, Timing]
    next: int | None
