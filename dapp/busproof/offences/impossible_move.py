"""`impossible_move`: no bus could have got from one claimed position to the next.

Ordinary feeds are full of such moves. One is held against a vehicle only when it leads from one
settled, moving track to another, and no delay of the feed explains it.
"""

from dataclasses import dataclass

from busproof.arithmetic import geo
from busproof.trust.motion import JUMP_MEMORY_S, OddMinute, is_one_spot
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import ImpossibleMove
from busproof.wire.position_rules import DisplacementRules

_GLITCH_JUMPS = 2  # Out and back. After more than one glitch, the receiver is not believed.
_UNDONE_PERCENT = 50  # A jump of which later hops may have taken back so much was a glitch.
_SPEEDING_MINUTES = 4  # Longer than a delayed feed takes to catch up.


@dataclass
class _Jump:
    """A move that has yet to last, and how much of it later hops may have taken back."""

    move: ImpossibleMove
    undone_m: int = 0


@dataclass
class _Speeding:
    """Minute after minute above top speed, in hops that clock slack excuses one by one."""

    origin: Point
    spare_s: int
    minutes: int = 0


class Suspicions:
    def __init__(self) -> None:
        self._jumps: dict[int, _Jump] = {}
        self._speeding: dict[int, _Speeding] = {}

    def watched(self) -> list[int]:
        return list(self._jumps)

    def judge(self, odd: list[OddMinute], rules: DisplacementRules) -> dict[int, ImpossibleMove]:
        """The moves that this minute proves, by device."""
        proven = {}
        before, self._speeding = self._speeding, {}
        for minute in odd:
            if minute.is_speeding and (
                speeding := before.get(minute.device) or _sets_off(minute, rules)
            ):
                speeding.minutes += 1
                self._speeding[minute.device] = speeding
                if move := _outran_top_speed(speeding, minute, rules):
                    proven[minute.device] = move
        for minute in odd:
            jump = self._jumps.pop(minute.device, None)
            if any(hop.jump for hop in minute.hops):
                # A second jump is a glitch that ends, or two units under one name.
                jump = None if jump else _unexplained_jump(minute, rules)
            if jump is None or _is_taken_back(jump, minute):
                continue
            move = jump.move
            if minute.is_settled and minute.track[-1].time - move.target.time >= rules.persist_s:
                move.track.extend(sorted({move.target, *minute.track} - set(move.track)))
                proven[minute.device] = move
            else:
                self._jumps[minute.device] = jump
        return proven


def _unexplained_jump(minute: OddMinute, rules: DisplacementRules) -> _Jump | None:
    hop, *others = [hop for hop in minute.hops if hop.jump]
    # After an odd number the vehicle is away from its track, and this may be its return.
    is_glitch = others or minute.earlier_jumps > _GLITCH_JUMPS or minute.earlier_jumps % 2
    if is_glitch or hop.sheltered or not minute.was_settled:
        return None

    # The fix may have been frozen since the vehicle reached that spot, or late by a whole hop.
    before = [point for point in minute.track if point.time <= hop.origin.time]
    since = min(point.time for point in (minute.spot, *before) if is_one_spot(point, hop.origin))
    earlier_hops = minute.hops[: minute.hops.index(hop)]
    longest_s = max((each.target.time - each.origin.time for each in earlier_hops), default=0)
    seconds = hop.target.time - since + longest_s + minute.stale_s + rules.clock_slack_s
    error_dm = hop.stated_error_dm
    error_dm += sum(each.distance_dm for each in minute.hops if each.too_fast and not each.jump)
    reachable_m = (seconds * rules.speed_max_dm_s + error_dm) // 10
    if hop.distance_dm // 10 <= reachable_m:
        return None
    return _Jump(ImpossibleMove(hop.origin, hop.target, hop.distance_dm // 10, reachable_m, before))


def _is_taken_back(jump: _Jump, minute: OddMinute) -> bool:
    """Whether the vehicle may have come back, by fast or long hops, or in a silence."""
    move = jump.move
    undone_m_max = move.distance_m * _UNDONE_PERCENT // 100
    for hop in minute.hops:
        hop_m = hop.distance_dm // 10
        if hop.target.time > move.target.time and (hop.too_fast or hop_m > undone_m_max):
            jump.undone_m += hop_m
    is_forgotten = minute.track[-1].time - move.target.time > JUMP_MEMORY_S
    return bool(minute.is_fresh) or is_forgotten or jump.undone_m > undone_m_max


def _sets_off(minute: OddMinute, rules: DisplacementRules) -> _Speeding | None:
    origin = minute.hops[0].origin
    spare_s = rules.clock_slack_s + origin.time - minute.spot.time + minute.stale_s
    return _Speeding(origin, spare_s) if minute.was_settled else None


def _outran_top_speed(
    speeding: _Speeding, minute: OddMinute, rules: DisplacementRules
) -> ImpossibleMove | None:
    origin, target = speeding.origin, minute.track[-1]
    elapsed_s = target.time - origin.time
    if speeding.minutes < _SPEEDING_MINUTES or elapsed_s < rules.persist_s:
        return None
    reachable_m = (elapsed_s + speeding.spare_s) * rules.speed_max_dm_s // 10
    moved_m = geo.apart_dm(origin[1:], target[1:]) // 10
    if moved_m <= reachable_m:
        return None
    return ImpossibleMove(origin, target, moved_m, reachable_m, sorted({origin, *minute.track}))
