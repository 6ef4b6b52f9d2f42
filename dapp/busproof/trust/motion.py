"""How each device has been moving, and its minute in plain terms where that was not ordinary."""

from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, among, ints
from busproof.arithmetic.tables import ByDevice
from busproof.trust.tracks import OWN_HOPS, TAIL_FIXES, Tracks, stated_error_dm
from busproof.wire.notice_base import Point

JUMP_MEMORY_S = 3600  # Jumps within an hour of each other have one cause.
_SPOT_E5 = 90  # Positions within about 100 m are one spot: a standing receiver wanders so far.
_SETTLED_MINUTES = 3  # Of moving on from spot to spot. A receiver that has just started has none.
_COLD_START_S = 300  # After a longer silence, a receiver may be starting cold.
_REPORT_S = 60  # Standing for one report's length is no sign of a frozen fix.
_STALE_S_MAX = 86_400  # Keeps the sums small; in a day a bus gets anywhere.
_STALENESS_KEPT_PERCENT = 75  # At each new spot, as a delayed feed catches up.


class Hop(NamedTuple):
    """From one fix to the next."""

    origin: Point
    target: Point
    distance_dm: int
    too_fast: int  # True if it beats top speed, which a clock that was off may explain.
    jump: int  # True if it does so even with `clock_slack_s` added.
    sheltered: int  # True if either end lies in a garage or terminal zone.
    stated_error_dm: int  # What the receiver says of both ends.


class OddMinute(NamedTuple):
    """The minute of a device that jumped, beat top speed, or is watched for an earlier jump."""

    device: int
    hops: list[Hop]  # From the last fix of its previous report.
    track: list[Point]  # With some earlier fixes.
    spot: Point  # Where it was before this minute, and since when.
    stale_s: (
        int  # How old its positions may be, after standing, silence or hops that were too fast.
    )
    earlier_jumps: int  # Each within an hour of the one before.
    was_settled: int  # True if it had been moving steadily before this minute.
    is_speeding: int  # True if, with no jump and outside any zone, it beat top speed overall.
    is_fresh: int  # True if it had been silent for half an hour.
    is_doubtful: int  # True if it jumped, or is watched.
    is_settled: int  # True if it has been moving steadily, this minute included.


class Motion(ByDevice):
    _spot_time: Ints  # When the device reached the spot where it last was.
    _spot_lat_e5: Ints
    _spot_lon_e5: Ints
    _moving_minutes: Ints  # In which it left a spot, since its last jump or silence.
    _stale_s: Ints
    _jumps: Ints
    _jump_time: Ints

    def follow(self, tracks: Tracks, watched: list[int]) -> list[OddMinute]:
        jumps = tracks.jump[OWN_HOPS].sum(axis=0)
        span_s = tracks.time[-1] - tracks.time[TAIL_FIXES - 1]
        speeding = tracks.hop_dm[OWN_HOPS].sum(axis=0) > span_s * tracks.speed_max_dm_s
        speeding &= (jumps == 0) & ~tracks.in_zone.any(axis=0)
        doubtful = (jumps > 0) | among(ints(sorted(watched)), tracks.device)
        rows = np.flatnonzero(doubtful | speeding)
        device = tracks.device[rows]
        recent = self._jump_time[device] > tracks.start - JUMP_MEMORY_S
        earlier = np.where(recent, self._jumps[device], 0)
        spots = ints([c[device] for c in (self._spot_time, self._spot_lat_e5, self._spot_lon_e5)])
        facts = [self._stale_s[device], earlier, self._moving_minutes[device] >= _SETTLED_MINUTES]

        jumped = jumps[rows] > 0
        self._jumps[device[jumped]] = (earlier + jumps[rows])[jumped]
        self._jump_time[device[jumped]] = tracks.start
        self._advance(tracks, jumps > 0)
        facts += [speeding[rows], tracks.fresh[rows], doubtful[rows]]
        facts.append(self._moving_minutes[device] >= _SETTLED_MINUTES)
        described = zip(rows.tolist(), spots.T.tolist(), ints(facts).T.tolist(), strict=True)
        return [
            OddMinute(int(tracks.device[r]), _hops(tracks, r), tracks.points(r), Point(*at), *rest)
            for r, at, rest in described
        ]

    def _advance(self, tracks: Tracks, jumped: Flags) -> None:
        device, lat_e5, lon_e5 = tracks.device, tracks.lat_e5[-1], tracks.lon_e5[-1]
        here = np.maximum(np.abs(tracks.lat_e5 - lat_e5), np.abs(tracks.lon_e5 - lon_e5)) < _SPOT_E5
        arrived = np.where(here, tracks.time, tracks.time[-1]).min(axis=0)
        spot_time = self._spot_time[device]
        north, east = lat_e5 - self._spot_lat_e5[device], lon_e5 - self._spot_lon_e5[device]
        left = np.maximum(np.abs(north), np.abs(east)) >= _SPOT_E5
        unsettled = jumped | tracks.fresh | (tracks.hop_s[TAIL_FIXES - 1] > _COLD_START_S)
        minutes = np.where(unsettled, 0, self._moving_minutes[device] + left)
        self._moving_minutes[device] = minutes + (tracks.fresh & ~jumped & ~here[TAIL_FIXES])
        stood_s = np.where(spot_time > 0, arrived - spot_time - _REPORT_S, 0)
        stale_s = self._stale_s[device]
        faded_s = stale_s * _STALENESS_KEPT_PERCENT // 100
        stale_s = np.where(left, np.maximum(faded_s, stood_s), stale_s)
        if (too_fast := tracks.too_fast[OWN_HOPS] & ~tracks.jump[OWN_HOPS]).any():
            stale_s += tracks.hop_dm[OWN_HOPS].sum(axis=0, where=too_fast) // tracks.speed_max_dm_s
        self._stale_s[device] = np.minimum(stale_s, _STALE_S_MAX)
        moved = device[left]
        self._spot_time[moved] = arrived[left]
        self._spot_lat_e5[moved], self._spot_lon_e5[moved] = lat_e5[left], lon_e5[left]


def is_one_spot(point: Point, other: Point) -> bool:
    return max(abs(point.lat_e5 - other.lat_e5), abs(point.lon_e5 - other.lon_e5)) < _SPOT_E5


def _hops(tracks: Tracks, row: int) -> list[Hop]:
    points = tracks.fixes_of(row)[OWN_HOPS]
    in_zone, accuracy_m = tracks.in_zone[OWN_HOPS, row], tracks.accuracy_m[OWN_HOPS, row]
    of_hop = [column[OWN_HOPS, row] for column in (tracks.hop_dm, tracks.too_fast, tracks.jump)]
    of_ends = [c[:-1] + c[1:] for c in (ints(in_zone), stated_error_dm(accuracy_m))]
    facts = ints([*of_hop, *of_ends]).T.tolist()
    return [Hop(points[at], points[at + 1], *row) for at, row in enumerate(facts)]
