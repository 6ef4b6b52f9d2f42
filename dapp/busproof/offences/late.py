"""`late`: a fix shows the bus still short of a stop, too long after its published time.

The fine rests on that fix, never on an interpolated time. `punctuality` chooses the stops to try.
"""

import numpy as np

from busproof.tracking.calls import BRISK_DM_S, CLEAR_OF_STOP_DM, Call
from busproof.tracking.track import LON, TIME
from busproof.tracking.trackers import SPEED_DM_S_MAX


def proof(call: Call) -> int | None:
    """The row of the fix that proves the bus late, if one does."""
    row = _last_short_of_stop(call)
    if row is None or call.passage.on_path[TIME, row] - call.promised <= call.rules.late_s:
        return None
    if call.stop == 0:
        return row  # A bus that leaves its first stop late was of course there in time.
    retraced = call.also_lies(row, after_stop=True)
    return None if call.may_have_been_in_time(retraced=retraced) else row


def _last_short_of_stop(call: Call) -> int | None:
    """The last fix before the bus reached the stop or, at the first stop, left it."""
    passage, stop_dm = call.passage, call.passage.stop_dm[call.stop]
    if call.stop == 0:
        short = passage.farthest <= stop_dm + CLEAR_OF_STOP_DM
    else:
        short = passage.farthest < stop_dm - call.clearance_dm
        short &= call.spare_dm(passage.on_path) > 0
    rows = np.flatnonzero(short[:-1])
    if not len(rows):
        return None
    row = int(rows[-1])
    time, lat_e5, lon_e5 = passage.on_path[: LON + 1]
    # A fix that stands still and then leaps was frozen, and says nothing after its first time.
    differs = np.flatnonzero((lat_e5[:row] != lat_e5[row]) | (lon_e5[:row] != lon_e5[row]))
    first = int(differs[-1]) + 1 if len(differs) else 0
    speed_dm_s = (passage.farthest[row + 1] - passage.farthest[row]) // (time[row + 1] - time[row])
    if first < row and speed_dm_s > BRISK_DM_S:
        return first
    return row if speed_dm_s <= SPEED_DM_S_MAX else None
