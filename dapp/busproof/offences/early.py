"""`early`: a fix shows the bus well past a stop, too long before its published time.

The fine rests on that fix, never on an interpolated time. `punctuality` chooses the stops to try.
"""

import numpy as np

from busproof.tracking.calls import Call
from busproof.tracking.track import ALONG, TIME

_PAST_STOP_DM = 1500  # A bus may wait out its time a little beyond the stop.
_DROVE_ON_DM = 3000  # Any less may be a move to a layover.
_FALLEN_BACK_DM = 3000  # A later fix this far behind the proof shows that the proof was ahead.
_TAKEN_BACK_S = 900  # By then a bus has caught up with any jump of its position.
_LEAP_DM = 10_000  # A hop so long,
_LEAP_DM_S = 200  # at over 72 km/h, may be a jump,
_BORNE_OUT_S = 300  # unless the run goes on from there for so long.
_FIXES_TRIED_MAX = 12  # Bounds the work on one stop.


def proof(call: Call) -> int | None:
    """The row of the fix that proves the bus early, if one does."""
    row = _first_past_stop(call)
    if row is None or call.promised - call.passage.on_path[TIME, row] <= call.rules.early_s:
        return None
    retraced = call.also_lies(row, after_stop=False)
    return None if call.may_have_been_in_time(retraced=retraced) else row


def _first_past_stop(call: Call) -> int | None:
    """The first fix after the bus had left the stop for good, if it then drove on.

    Later fixes must bear it out, as a position can jump ahead, or be taken for a loop's far side.
    """
    passage, stop_dm = call.passage, int(call.passage.stop_dm[call.stop])
    if passage.farthest[-1] < stop_dm + _DROVE_ON_DM:
        return None
    past = passage.nearest > stop_dm + max(call.clearance_dm, _PAST_STOP_DM)
    past &= call.spare_dm(passage.on_path) > 0
    for row in np.flatnonzero(past[: _last_leap(call)])[:_FIXES_TRIED_MAX].tolist():
        behind_dm = max(passage.on_path[ALONG, row] - _FALLEN_BACK_DM, stop_dm)
        if call.least_dm_after(row, _TAKEN_BACK_S) > behind_dm:
            return int(row)
    return None


def _last_leap(call: Call) -> int | None:
    """The row at which the run leapt ahead too near to its end for later fixes to tell."""
    time, gained_dm = call.passage.on_path[TIME], np.diff(call.passage.farthest)
    leapt = (gained_dm > _LEAP_DM) & (gained_dm > np.diff(time) * _LEAP_DM_S)
    rows = np.flatnonzero(leapt & (time[1:] > time[-1] - _BORNE_OUT_S))
    return int(rows[0]) + 1 if len(rows) else None
