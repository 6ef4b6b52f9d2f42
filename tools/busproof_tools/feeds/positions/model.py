"""What every reader of positions takes and gives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from busproof.wire.remarks import NO_DAY, NO_START
from busproof.wire.reports import Fix
from busproof_tools.errors import UnusableInput

# 1990 to 2100. A receiver that has no time yet says 1970 or 1980.
TIMES = range(631_152_000, 4_102_444_800)
SPEED_UNITS_CM_S = {"m/s": 100.0, "km/h": 100 / 3.6, "mph": 44.704, "knots": 51.444}
ID_CHARACTERS_MAX = 120
_METRES_PER_E5 = 1.112


class Position(NamedTuple):
    """One row of a feed. Without a fix it has no coordinates, but may still claim a trip.

    `heard` is None for a device with no radio. `feed_time` is when the feed published the row.
    `marks`, `start_s` and `day` make its remark. The last two fields are for the screen alone.
    """

    vehicle_id: str
    time: int
    lat_e5: int | None
    lon_e5: int | None
    speed_cm_s: int | None = None
    heading_deg: int | None = None
    accuracy_m: int | None = None
    trip_id: str = ""
    line_id: str = ""
    operator: str = ""
    heard: tuple[str, ...] | None = None
    feed_time: int | None = None
    marks: int = 0
    start_s: int = NO_START
    day: int = NO_DAY
    withheld: str = ""  # The Drop for which its coordinates were taken away.
    borrows_time: bool = False  # It has no time of its own, only the snapshot's.
    borrows_id: bool = False  # It has only an entity's id, which holds within one snapshot.

    @property
    def has_fix(self) -> bool:
        return bool(self.lat_e5 or self.lon_e5)

    def unplaced(self, reason: "Drop") -> "Position":
        return self._replace(
            lat_e5=None,
            lon_e5=None,
            speed_cm_s=None,
            heading_deg=None,
            accuracy_m=None,
            withheld=reason.value,
        )


class Drop(StrEnum):
    """Why a row gave no fix. The spellings stand in summary.json."""

    UNREADABLE = "unreadable"
    NO_VEHICLE = "no_vehicle"
    NO_TIME = "no_time"
    AMBIGUOUS_TIME = "ambiguous_time"
    NO_FIX = "no_fix"
    ZERO_POSITION = "zero_position"
    MARKED_BAD = "marked_bad"
    UNTIMED_REPEAT = "untimed_repeat"
    SHARED_ID = "shared_id"
    REPEAT = "repeat"
    CONFLICTING = "conflicting"
    TOO_FAR = "too_far"
    THINNED = "thinned"
    STALE = "stale"
    FUTURE = "future"
    CLOCK_ROLLOVER = "clock_rollover"


class DamagedSnapshot(UnusableInput):
    """A download that went wrong: nothing, an error page, or half a message."""


class OtherTable(UnusableInput):
    """A table that lacks the columns of positions."""


@dataclass(frozen=True)
class ReadOptions:
    """`columns` maps our fields to a file's own names, or to its columns' numbers from 1.

    Local times are in `timezone`; else in the zone of a known form; else in `default_timezone`.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    speed_unit: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    default_timezone: str | None = None


def coordinates_e5(latitude: float, longitude: float) -> tuple[int, int]:
    if abs(latitude) <= 90 and abs(longitude) <= 180:
        return round(latitude * 1e5), round(longitude * 1e5)
    cause = f"{latitude:.8g}, {longitude:.8g} is not a latitude and longitude in degrees"
    if abs(longitude) <= 90 and abs(latitude) <= 180:
        cause += "; if they are swapped, use --column latitude=NAME --column longitude=NAME"
    raise ValueError(cause)


def distance_m(a: Position | Fix, b: Position | Fix) -> float:
    north_e5, east_e5 = (a.lat_e5 or 0) - (b.lat_e5 or 0), (a.lon_e5 or 0) - (b.lon_e5 or 0)
    east_scale = math.cos(math.radians((a.lat_e5 or 0) / 1e5))
    return math.hypot(north_e5, east_e5 * east_scale) * _METRES_PER_E5


def checked_id(text: str) -> str:
    if len(text) > ID_CHARACTERS_MAX:
        raise ValueError(f"the id {text[:20]!r}... is over {ID_CHARACTERS_MAX} characters long")
    text.encode()  # JSON can hold half a character, which nothing after this could store.
    return text


def measure(value: float, scale: float = 1) -> int | None:
    """A speed, heading or accuracy. Feeds write a negative or huge number for "unknown"."""
    return round(value * scale) if 0 <= value < 100_000 else None
