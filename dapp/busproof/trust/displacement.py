"""The `field` displacement proof: could a bus have got from one position to the next?

Ordinary feeds are full of moves that no bus can make. A move is held against a vehicle only when
it leads from one settled, moving track to another, and no delay of the feed explains it.
"""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.arithmetic.tables import ByDevice
from busproof.trust.tracks import ACCURACY, SHELTERED, TAIL, Tracks, distance_m, stated_error_dm
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import ImpossibleMove
from busproof.wire.position_rules import DisplacementRules

_SPOT_E5 = 90  # Positions within about 100 m are one spot.
_SETTLED_MOVES = 3
_GAP_S = 300  # After a longer silence, a receiver may be starting cold.
_DELAY_MAX_S = 86_400
_STRIKES_MAX = 2  # One glitch: out and back.
_STRIKE_MEMORY_S = 3600
_RUSH_MINUTES = 4


class _Motion(ByDevice):
    spot_time: Ints  # When the device reached the spot where it last was.
    spot_lat_e5: Ints
    spot_lon_e5: Ints
    moves: Ints  # Minutes in which it left a spot, since its last wild hop or gap.
    delay_s: Ints  # How stale its positions may be, after standing, silence or hasty hops.
    strikes: Ints  # Wild hops, each within an hour of the one before.
    strike_time: Ints


@dataclass
class _Jump:
    """A move that has yet to persist, and how much of it later hops may have taken back."""

    move: ImpossibleMove
    undone_m: int = 0


@dataclass
class _Rush:
    """Minute after minute above top speed, in hops that clock slack excuses one by one."""

    origin: Point
    spare_s: int
    minutes: int = 0


class Displacement:
    def __init__(self) -> None:
        self._motion = _Motion()
        self._jumps: dict[int, _Jump] = {}
        self._rushes: dict[int, _Rush] = {}

    def grow(self, size: int) -> None:
        self._motion.grow(size)

    def judge(
        self, tracks: Tracks, rules: DisplacementRules
    ) -> tuple[Flags, dict[int, ImpossibleMove]]:
        """Which reports hold a move that is in doubt, and by row the moves that are proven."""
        wild = tracks.wild[TAIL - 1 :].any(axis=0)
        proven = self._follow_rushes(tracks, wild, rules)
        for row in np.flatnonzero(wild).tolist():
            self._note_jump(tracks, row, rules)
        self._advance(tracks, wild)
        doubtful = wild
        if self._jumps:
            for row in np.flatnonzero(np.isin(tracks.device, list(self._jumps))).tolist():
                doubtful[row] = True
                if move := self._persisted(tracks, row, rules):
                    proven[row] = move
        return doubtful, proven

    def _note_jump(self, tracks: Tracks, row: int, rules: DisplacementRules) -> None:
        motion, device = self._motion, int(tracks.device[row])
        hops = np.flatnonzero(tracks.wild[TAIL - 1 :, row]) + (TAIL - 1)
        recent = motion.strike_time[device] > tracks.start - _STRIKE_MEMORY_S
        strikes = int(motion.strikes[device]) * bool(recent)
        motion.strikes[device], motion.strike_time[device] = strikes + len(hops), tracks.start
        # A second jump is a glitch that ends, or two units under one name.
        taken_back = self._jumps.pop(device, None) or len(hops) > 1
        # An odd count means that the vehicle is away from its track, and this may be its return.
        if taken_back or strikes > _STRIKES_MAX or strikes % 2:
            return
        hop = int(hops[0])
        if (
            motion.moves[device] < _SETTLED_MOVES
            or tracks.fixes[SHELTERED, hop : hop + 2, row].any()
        ):
            return
        origin, target = map(Point._make, tracks.fixes[:ACCURACY, hop : hop + 2, row].T.tolist())
        # The fix may have been frozen since the vehicle reached that spot.
        before = [point for point in tracks.points(row) if point.time <= origin.time]
        spot = Point(
            *(int(c[device]) for c in (motion.spot_time, motion.spot_lat_e5, motion.spot_lon_e5))
        )
        since = min(point.time for point in (spot, *before) if _is_one_spot(point, origin))
        seconds = target.time - since + rules.clock_slack_s + int(motion.delay_s[device])
        own = slice(TAIL - 1, None)
        seconds += int(tracks.hop_s[TAIL - 1 : hop, row].max(initial=0))
        error_dm = (
            tracks.hop_dm[own, row] * (tracks.hasty[own, row] & ~tracks.wild[own, row])
        ).sum()
        error_dm += stated_error_dm(ints(tracks.fixes[ACCURACY, hop : hop + 2, row])).sum()
        reachable_m = (seconds * tracks.speed_max_dm_s + int(error_dm)) // 10
        if (moved_m := int(tracks.hop_dm[hop, row]) // 10) > reachable_m:
            self._jumps[device] = _Jump(
                ImpossibleMove(origin, target, moved_m, reachable_m, before)
            )

    def _advance(self, tracks: Tracks, wild: Flags) -> None:
        motion, device = self._motion, tracks.device
        lat_e5, lon_e5 = tracks.lat_e5[-1], tracks.lon_e5[-1]
        here = np.maximum(np.abs(tracks.lat_e5 - lat_e5), np.abs(tracks.lon_e5 - lon_e5)) < _SPOT_E5
        arrived = np.where(here, tracks.time, tracks.time[-1]).min(axis=0)
        spot_time = motion.spot_time[device]
        north, east = lat_e5 - motion.spot_lat_e5[device], lon_e5 - motion.spot_lon_e5[device]
        left = np.maximum(np.abs(north), np.abs(east)) >= _SPOT_E5
        known = spot_time > 0
        unsettled = wild | tracks.fresh | (tracks.hop_s[TAIL - 1] > _GAP_S)
        moves = (motion.moves[device] + left) * ~unsettled
        motion.moves[device] = moves + (tracks.fresh & ~wild & ~here[TAIL])
        stood_s = np.minimum(arrived - spot_time - 60, _DELAY_MAX_S) * known
        delay_s = motion.delay_s[device]
        delay_s = np.where(left, np.maximum(delay_s * 3 >> 2, stood_s), delay_s)
        if (hasty := tracks.hasty[TAIL - 1 :] & ~tracks.wild[TAIL - 1 :]).any():
            delay_s += (tracks.hop_dm[TAIL - 1 :] * hasty).sum(axis=0) // tracks.speed_max_dm_s
        motion.delay_s[device] = np.minimum(delay_s, _DELAY_MAX_S)
        moved = device[left]
        motion.spot_time[moved] = arrived[left]
        motion.spot_lat_e5[moved], motion.spot_lon_e5[moved] = lat_e5[left], lon_e5[left]

    def _persisted(
        self, tracks: Tracks, row: int, rules: DisplacementRules
    ) -> ImpossibleMove | None:
        device = int(tracks.device[row])
        jump = self._jumps[device]
        move, own = jump.move, slice(TAIL - 1, None)
        hop_m = tracks.hop_dm[own, row] // 10 * (tracks.time[TAIL:, row] > move.target.time)
        jump.undone_m += int(hop_m[tracks.hasty[own, row] | (2 * hop_m > move.distance_m)].sum())
        age_s = int(tracks.time[-1, row]) - move.target.time
        if tracks.fresh[row] or age_s > _STRIKE_MEMORY_S or 2 * jump.undone_m > move.distance_m:
            del self._jumps[device]
        elif age_s >= rules.persist_s and self._motion.moves[device] >= _SETTLED_MOVES:
            del self._jumps[device]
            move.track.extend(sorted({move.target, *tracks.points(row)} - set(move.track)))
            return move
        return None

    def _follow_rushes(
        self, tracks: Tracks, wild: Flags, rules: DisplacementRules
    ) -> dict[int, ImpossibleMove]:
        motion, rushes = self._motion, self._rushes
        self._rushes, proven = {}, {}
        span_s = tracks.time[-1] - tracks.time[TAIL - 1]
        fast = tracks.hop_dm[TAIL - 1 :].sum(axis=0) > span_s * tracks.speed_max_dm_s
        for row in np.flatnonzero(fast & ~wild).tolist():
            device = int(tracks.device[row])
            if tracks.fixes[SHELTERED, :, row].any():
                continue
            if not (rush := rushes.get(device)):
                if motion.moves[device] < _SETTLED_MOVES:
                    continue
                origin = Point._make(tracks.fixes[:ACCURACY, TAIL - 1, row].tolist())
                stale_s = origin.time - int(motion.spot_time[device] - motion.delay_s[device])
                rush = _Rush(origin, rules.clock_slack_s + stale_s)
            rush.minutes += 1
            self._rushes[device] = rush
            track = tracks.points(row)
            elapsed_s = track[-1].time - rush.origin.time
            if rush.minutes >= _RUSH_MINUTES and elapsed_s >= rules.persist_s:
                reachable_m = (elapsed_s + rush.spare_s) * tracks.speed_max_dm_s // 10
                if (moved_m := distance_m(rush.origin, track[-1])) > reachable_m:
                    track = sorted({rush.origin, *track})
                    proven[row] = ImpossibleMove(
                        rush.origin, track[-1], moved_m, reachable_m, track
                    )
        return proven


def _is_one_spot(point: Point, other: Point) -> bool:
    return max(abs(point.lat_e5 - other.lat_e5), abs(point.lon_e5 - other.lon_e5)) < _SPOT_E5
