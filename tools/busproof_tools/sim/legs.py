"""A leg is a vehicle's way to a trip, the trip, and the wait after it; and where that puts it."""

from dataclasses import dataclass, fields
from operator import attrgetter

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof_tools.sim.courses import Courses
from busproof_tools.sim.plane import Floats, Places

GAIN_RATE = 0.45  # The seconds that a hurrying bus makes up in one second.
DETOUR_RAMP_S = 45
_VEHICLE_S = 1 << 37  # Longer than all of time, so that one number sorts by vehicle and time.


@dataclass(slots=True)
class Leg:
    """Times are Unix seconds. Without an event, the trip is an honest one."""

    vehicle: int
    trip: int
    course: int
    departs: float  # By the timetable.
    duration_s: float
    begins: float  # The vehicle sets out from `source`, empty,
    ready: float  # and reaches the first stop.
    source: complex
    delay_s: float  # At the start.
    drift_s: float = 0  # What the delay has changed by at the end.
    wander_s: float = 0  # What traffic adds to it in the middle.
    cancelled: bool = False  # It moves out of service, with its equipment off.
    event_start: float = 0
    event_end: float = 0
    hold_s: float = 0  # It stands still this long.
    gain_s: float = 0  # It hurries until it has gained this much.
    lag_s: float = 0  # It falls this far behind the position that it claims.
    detour: complex = 0  # It leaves its route by this much.
    leap: complex = 0  # It claims a position this far off.

    @property
    def ends(self) -> float:
        delay_s = self.delay_s + self.drift_s + self.hold_s - self.gain_s
        return self.departs + self.duration_s + delay_s


@dataclass(frozen=True)
class Motion:
    """A row for each vehicle, and a column for each second."""

    true: Places
    claimed: Places
    on: Flags  # Whether its equipment is on.
    trip: Ints  # For each vehicle: the trip that it names in this minute, or -1.


class Plan:
    """The legs of the vehicles in service, as columns."""

    def __init__(self, legs: list[Leg], vehicles: int, courses: Courses) -> None:
        self._courses = courses
        self._vehicles = ints(range(vehicles))[:, None]
        legs = sorted(legs, key=attrgetter("vehicle", "begins"))
        self._columns = {
            name: np.array([getattr(leg, name) for leg in legs])
            for name in (*(field.name for field in fields(Leg)), "ends")
        }
        self._keys = self._columns["vehicle"] * _VEHICLE_S + ints(np.ceil(self._columns["begins"]))

    def motion(self, minute: int) -> Motion:
        """Seconds 0 to 60 of the minute. A vehicle is off until its first leg begins."""
        seconds = np.arange(61) + minute * 60
        row = np.searchsorted(self._keys, self._vehicles * _VEHICLE_S + seconds, "right") - 1
        column, time = self._columns, np.broadcast_to(seconds.astype(np.float64), row.shape)
        on = (row >= 0) & (column["vehicle"][row] == self._vehicles) & ~column["cancelled"][row]

        elapsed_s = time - (column["departs"] + column["delay_s"])[row]
        share = np.clip(elapsed_s / (column["duration_s"] + column["drift_s"])[row], 0, 1)
        elapsed_s -= column["drift_s"][row] * share
        elapsed_s -= column["wander_s"][row] * 16 * (share * (1 - share)) ** 2
        true = self._courses.at(column["course"][row], elapsed_s)

        empty = on & (time < column["ready"][row])
        leg = row[empty]
        left = (column["ready"][leg] - time[empty]) / (column["ready"] - column["begins"])[leg]
        true[empty] += (column["source"][leg] - true[empty]) * np.minimum(left, 1)
        claimed = true.copy()
        staged = on & (column["event_start"][row] > 0) & (time > column["event_start"][row])
        true[staged], claimed[staged] = self._staged(row[staged], time[staged], elapsed_s[staged])

        leg, middle = row[:, 30], seconds[30]
        named = on[:, 30] & (middle >= column["ready"][leg]) & (middle <= column["ends"][leg] + 40)
        return Motion(true, claimed, on, np.where(named, column["trip"][leg], -1))

    def _staged(self, leg: Ints, time: Floats, elapsed_s: Floats) -> tuple[Places, Places]:
        column = {name: values[leg] for name, values in self._columns.items()}
        since_s, left_s = time - column["event_start"], np.maximum(column["event_end"] - time, 0)
        elapsed_s = elapsed_s - np.minimum(since_s, column["hold_s"])
        elapsed_s += np.minimum(since_s * GAIN_RATE, column["gain_s"])
        lag_s = np.minimum(np.minimum(since_s, left_s * GAIN_RATE), column["lag_s"])
        aside = column["detour"] * np.minimum(np.minimum(since_s, left_s) / DETOUR_RAMP_S, 1)
        true = self._courses.at(column["course"], elapsed_s - lag_s) + aside
        claimed = self._courses.at(column["course"], elapsed_s) + aside
        return true, claimed + column["leap"] * (left_s > 0)
