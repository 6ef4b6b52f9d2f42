"""What every reader of positions takes and gives."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from busproof_tools.errors import UnusableInput

# 1990 to 2100. A receiver that has no time yet says 1970 or 1980.
TIMES = range(631_152_000, 4_102_444_800)
SPEED_UNITS_CM_S = {"m/s": 100.0, "km/h": 100 / 3.6, "mph": 44.704, "knots": 51.444}
ID_CHARACTERS_MAX = 120
_UNREADABLE_SHARE_MAX = 0.1
_EARLY_VERDICT_ROWS = 1000


class Position(NamedTuple):
    """One row of a feed. Without a fix it has no coordinates, but may still claim a trip.

    `heard` is None for a device with no radio. `feed_time` is when the feed published the row.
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


class Drop(StrEnum):
    """Why a row gave no fix. The spellings stand in summary.json."""

    UNREADABLE = "unreadable"
    NO_VEHICLE = "no_vehicle"
    NO_TIME = "no_time"
    AMBIGUOUS_TIME = "ambiguous_time"
    NO_FIX = "no_fix"
    ZERO_POSITION = "zero_position"
    REPEAT = "repeat"
    CONFLICTING = "conflicting"
    TOO_FAR = "too_far"
    THINNED = "thinned"
    STALE = "stale"
    FUTURE = "future"
    CLOCK_ROLLOVER = "clock_rollover"


class DamagedSnapshot(UnusableInput):
    """A download that went wrong: nothing, an error page, or half a message."""


@dataclass(frozen=True)
class ReadOptions:
    """`columns` maps our fields to a file's own names.

    Local times are in `timezone`; else in the zone of a known form; else in `default_timezone`.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    timezone: str | None = None
    speed_unit: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    default_timezone: str | None = None


class Tally:
    """The rows that were read and dropped, and what the user should know about the reading."""

    def __init__(self) -> None:
        self.read = 0
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.timezone: str | None = None  # Of a known form, if one was read.
        self.first_unreadable: UnusableInput | None = None
        self.begin_file()

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def begin_file(self) -> None:
        self._read_before = self.read
        self._faults = 0
        self._fault: UnusableInput | None = None

    def unreadable(self, error: UnusableInput) -> None:
        """Drop a row that was counted as read. A file of such rows is refused early."""
        self.dropped[Drop.UNREADABLE] += 1
        self._faults += 1
        self._fault = self._fault or error
        self.first_unreadable = self.first_unreadable or error
        if self._faults == self.read - self._read_before == _EARLY_VERDICT_ROWS:
            raise self._fault

    def end_file(self) -> None:
        """A few bad rows are accidents. Many mean that the rest cannot be trusted either."""
        rows = self.read - self._read_before
        if self._fault and self._faults > _UNREADABLE_SHARE_MAX * rows:
            raise UnusableInput(f"{self._fault} ({self._faults:,} of {rows:,} rows are unreadable)")


def coordinates_e5(latitude: float, longitude: float) -> tuple[int, int]:
    if abs(latitude) <= 90 and abs(longitude) <= 180:
        return round(latitude * 1e5), round(longitude * 1e5)
    cause = f"{latitude:.8g}, {longitude:.8g} is not a latitude and longitude in degrees"
    if abs(longitude) <= 90 and abs(latitude) <= 180:
        cause += "; if they are swapped, use --column latitude=NAME --column longitude=NAME"
    raise ValueError(cause)


def checked_id(text: str) -> str:
    if len(text) > ID_CHARACTERS_MAX:
        raise ValueError(f"the id {text[:20]!r}... is over {ID_CHARACTERS_MAX} characters long")
    text.encode()  # JSON can hold half a character, which nothing after this could store.
    return text


def measure(value: float, scale: float = 1) -> int | None:
    """A speed, heading or accuracy. Feeds write a negative or huge number for "unknown"."""
    return round(value * scale) if 0 <= value < 100_000 else None
