"""What a trip's published times mean for the places between its stops."""

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.wire.timetable import Timing


def times_along(timing: Timing, stop_dm: Ints, along_dm: Ints) -> Ints | None:
    """When the trip is due at each place, in seconds after its start; None if it has no times."""
    arrival, departure = ints(timing.arrival_s), ints(timing.departure_s)
    timed = np.flatnonzero(np.maximum(arrival, departure) >= 0)
    if len(timed) < 2:
        return None
    leaves_s = np.maximum(arrival, departure)[timed]
    comes_s = np.where(arrival < 0, departure, arrival)[timed]
    stop_dm = stop_dm[timed]
    after = np.clip(stop_dm.searchsorted(along_dm, "right"), 1, len(timed) - 1)
    before = after - 1
    leg_dm = np.maximum(stop_dm[after] - stop_dm[before], 1)
    done_dm = np.clip(along_dm - stop_dm[before], 0, leg_dm)
    return ints(leaves_s[before] + (comes_s[after] - leaves_s[before]) * done_dm // leg_dm)
