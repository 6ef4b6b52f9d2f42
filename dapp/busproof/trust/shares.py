"""Each fixed witness's share of the minutes that only it confirmed: Bychain's incentive.

Two witnesses side by side both lose those minutes, so hosts gain by keeping apart (Lv et al.,
section 2.1).
"""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, grown, ints
from busproof.city.registry import FIXED, Registry
from busproof.trust.tracks import TAIL_FIXES, Tracks
from busproof.trust.votes import HEARD_NEAR, Ballots
from busproof.wire.position_notices import WitnessDayNotice, WitnessShare

_DAY_S = 86_400  # Days are those of UTC, as for settlements.
_MOVED_DM = 500  # A bus that is parked beside a witness earns it nothing.
_LISTED_MAX = 500  # In one notice.


def sole_supporters(ballots: Ballots, centibans: Ints, size: int) -> Ints:
    """By report: the only witness that bore it out, if it heard that witness too; or else 0.

    Anyone can copy a bus's position from a feed, so a witness must be heard to earn.
    """
    rows, of, mirror = np.flatnonzero(centibans < 0), ballots.of, ballots.mirror
    rows = rows[np.bincount(of[rows], minlength=size)[of[rows]] == 1]
    rows = rows[(mirror[rows] >= 0) & (ballots.kind[mirror[rows]] == HEARD_NEAR)]
    sole = np.zeros(size, np.int64)
    sole[of[rows]] = ballots.witness[rows]
    return sole


class Shares:
    def __init__(self) -> None:
        self._day_start: int | None = None
        self._minutes = ints([])  # By device.

    def record(self, sole: Ints, tracks: Tracks, registry: Registry) -> None:
        """`sole` is, by report, the sole supporter of a confirmed minute, or 0."""
        self._day_start = tracks.start - tracks.start % _DAY_S
        self._minutes = grown(self._minutes, len(registry))
        rows = np.flatnonzero((registry.kind[sole] == FIXED) & ~tracks.sheltered)
        lat_e5, lon_e5 = (ints(table[:, rows]) for table in (tracks.lat_e5, tracks.lon_e5))
        moved_dm = geo.distance_dm(
            lat_e5[TAIL_FIXES - 1], lon_e5[TAIL_FIXES - 1], lat_e5[-1], lon_e5[-1]
        )
        np.add.at(self._minutes, sole[rows], ints(moved_dm >= _MOVED_DM))

    def close(self, time: int, registry: Registry) -> list[WitnessDayNotice]:
        """The notices of a day that ended by this time."""
        if (start := self._day_start) is None or time < start + _DAY_S:
            return []
        minutes, total = grown(self._minutes, len(registry)), int(self._minutes.sum())
        self._day_start, self._minutes = None, ints([])
        listed = np.flatnonzero((registry.kind == FIXED) & (registry.active + minutes > 0))
        shares = [
            WitnessShare(registry.devices[number].id, own, own * 1_000_000 // max(total, 1))
            for number, own in zip(listed.tolist(), minutes[listed].tolist(), strict=True)
        ]
        firsts = range(0, len(shares), _LISTED_MAX)
        return [WitnessDayNotice(start, total, shares[at : at + _LISTED_MAX]) for at in firsts]
