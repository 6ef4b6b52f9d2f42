"""Witnesses that heard one vehicle further apart than it could have driven."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    group_numbers,
    matches,
    order_by,
    spread,
    totals,
)
from busproof.trust.votes import Votes
from busproof.trust.weights import VOICE_CENTIBANS_MAX

CRUISE_DM_S = 250  # 90 km/h: how fast a bus may have gone from one witness to the next.
_COMPARED_MAX = 4  # With each vote: the weightiest on the same vehicle.


def ruling_out(votes: Votes, asked: Flags, centibans: Ints, reach_dm: int) -> Ints:
    """For each vote that is asked about, the weight of the votes that it cannot be squared with.

    Only those with a positive weight in `centibans` are compared. Both sides must have heard.
    """
    if not len(rows := np.flatnonzero(asked)):
        return np.zeros(len(votes), np.int64)
    others = np.flatnonzero((centibans > 0) & among(votes.accused[rows], votes.accused))
    others = others[order_by(votes.accused[others], VOICE_CENTIBANS_MAX - centibans[others])]
    others = others[spread(np.bincount(group_numbers(votes.accused[others])))[1] < _COMPARED_MAX]
    one, other = matches(votes.accused[others], votes.accused[rows])
    one, other = rows[one], others[other]

    # The first and the last moment of the one, against those of the other.
    time, lat_e5, lon_e5 = _moments(votes, one)[:, :, None]
    other_time, *other_place = _moments(votes, other)
    apart_dm = geo.distance_dm(lat_e5, lon_e5, *other_place)
    too_far = apart_dm > 2 * reach_dm + np.abs(time - other_time) * CRUISE_DM_S
    return totals(one, centibans[other] * too_far.any(axis=(0, 1)), len(votes))


def _moments(votes: Votes, rows: Ints) -> Ints:
    firsts = votes.time, votes.lat_e5, votes.lon_e5
    lasts = votes.last_time, votes.last_lat_e5, votes.last_lon_e5
    return np.array([(a[rows], b[rows]) for a, b in zip(firsts, lasts, strict=True)])
