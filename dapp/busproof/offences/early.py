"""`early`: a fix shows the bus well past a stop, too long before its published time.

The fine rests on that fix, never on an interpolated time. `punctuality` chooses the stops to try.
"""

import numpy as np

from busproof.tracking.calls import Call
from busproof.tracking.track import TIME

_PAST_STOP_DM = 1500  # A bus may wait out its time a little beyond the stop.
_DROVE_ON_DM = 3000  # Any less may be a move to a layover.


def proof(call: Call) -> int | None:
    """The row of the fix that proves the bus early, if one does."""
    row = _first_past_stop(call)
    if row is None or call.promised - call.passage.on_path[TIME, row] <= call.rules.early_s:
        return None
    retraced = call.also_lies(row, after_stop=False)
    return None if call.may_have_been_in_time(retraced=retraced) else row


def _first_past_stop(call: Call) -> int | None:
    """The first fix after the bus had left the stop for good, if it then drove on."""
    passage, stop_dm = call.passage, call.passage.stop_dm[call.stop]
    past = passage.nearest > stop_dm + max(call.clearance_dm, _PAST_STOP_DM)
    rows = np.flatnonzero(past & (call.spare_dm(passage.on_path) > 0))
    if not len(rows) or passage.farthest[-1] < stop_dm + _DROVE_ON_DM:
        return None
    return int(rows[0])
