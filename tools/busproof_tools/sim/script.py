"""The offenders: who they are, and what each does to its trips."""

from collections.abc import Callable
from itertools import cycle

import numpy as np

from busproof.arithmetic.columns import ints
from busproof.wire.types import FineKind
from busproof_tools.sim.courses import Courses
from busproof_tools.sim.dispatch import Departure
from busproof_tools.sim.legs import DETOUR_RAMP_S, GAIN_RATE, Leg
from busproof_tools.sim.network import Network, lines_by_headway
from busproof_tools.sim.roster import Roster

_HOLD_S = 480
_GAIN_S = 170
_LAG_S = 200
_DETOUR_S, _DETOUR_M, _DETOUR_CLEAR_M = 240, 320, 170
_LEAP_S, _LEAP_M = 300, 9000
_LEAP_EVERY_S = 4200  # Leaps that come more often look like a faulty receiver.
_GAP_S = 600  # The least service that a gap takes away.
_VEHICLES_PER_GAP_LINE = 5
# In the order in which a small fleet gets them.
_VEHICLE_KINDS: tuple[FineKind, ...] = (
    "false_position",
    "off_route",
    "late",
    "early",
    "impossible_move",
    "missed_trip",
)


class Script:
    def __init__(
        self,
        network: Network,
        roster: Roster,
        courses: Courses,
        share: float,
        rng: np.random.Generator,
    ) -> None:
        self._network, self._courses, self._rng = network, courses, rng
        timetable = network.timetable
        self._shuttle = network.shuttle if share > 0 else None
        by_headway = lines_by_headway(timetable)
        count = max(round(share * len(roster.lines)), len(_VEHICLE_KINDS)) if share > 0 else 0
        # A bus that does not name its trip could be taken for the one before or after it.
        unfit = {network.shuttle, *network.line_only}
        rows = [row for row in rng.permutation(len(roster.lines)) if roster.lines[row] not in unfit]
        rows.sort(key=lambda row: roster.lines[row] in by_headway)
        chosen = rows[:count]
        # A lie that nobody can hear proves nothing, so the liars drive past the most witnesses.
        witnesses = [0] * len(timetable.lines)
        for pattern in timetable.patterns:
            witnesses[pattern.line] += sum(s.id in roster.witnessed_stops for s in pattern.stops)
        chosen.sort(key=lambda row: -witnesses[roster.lines[row]])
        kinds = [kind for kind, _ in zip(cycle(_VEHICLE_KINDS), chosen, strict=False)]
        kinds.sort(key=_VEHICLE_KINDS.index)
        self._kinds = {int(row): kind for row, kind in zip(chosen, kinds, strict=True)}
        # Witnesses would convict these of a false position before their leap could be proven.
        self.without_radio = {row for row, kind in self._kinds.items() if kind == "impossible_move"}
        gappy = rng.permutation(sorted(by_headway - {network.shuttle})).tolist()
        self._gappy = set(gappy[: -(-count // (len(_VEHICLE_KINDS) * _VEHICLES_PER_GAP_LINE))])
        self._first_ranks: dict[int, int] = {}
        self._next_leap: dict[int, float] = {}
        self._stagers: dict[FineKind, Callable[[Leg], bool]] = {
            "false_position": _lie,
            "off_route": self._detour,
            "late": _hold,
            "early": _hurry,
            "impossible_move": self._leap,
            "missed_trip": self._cancel,
        }

    def stage(self, leg: Leg, departure: Departure, *, rested: bool) -> FineKind | None:
        """Make the leg an offence if the script has one for it. `rested`: the last was none."""
        if departure.line == self._shuttle:
            return "service_shortfall" if departure.rank % 3 and self._cancel(leg) else None
        if departure.line in self._gappy and self._in_gap(departure) and self._cancel(leg):
            return "headway_gap"
        kind = self._kinds.get(leg.vehicle)
        # A liar keeps to the timetable on paper, so it alone needs no trip to recover on.
        if kind is None or not (rested or kind == "false_position") or leg.delay_s > 45:
            return None
        if departure.headway_s and kind in ("late", "early", "missed_trip"):
            return None
        leg.event_start = max(leg.departs + leg.delay_s + 60, self._network.start + 60)
        if not self._stagers[kind](leg):
            leg.event_start = 0
            return None
        leg.drift_s = leg.wander_s = 0
        return kind

    def _in_gap(self, departure: Departure) -> bool:
        """After the first departure of the run, a few are cancelled; and so on, every so often."""
        if not departure.headway_s or departure.time < self._network.start + 60:
            return False
        rank = departure.rank - self._first_ranks.setdefault(departure.trip, departure.rank)
        lost = max(2, -(-_GAP_S // departure.headway_s))
        return 1 <= rank % (4 * lost) <= lost

    def _cancel(self, leg: Leg) -> bool:
        leg.cancelled = leg.departs >= self._network.start + 60
        return leg.cancelled

    def _detour(self, leg: Leg) -> bool:
        """Aside in the direction that keeps it farthest from all of its route."""
        leg.event_start += 30
        leg.event_end = leg.event_start + _DETOUR_S
        if leg.event_end + 60 > _plain_end(leg):
            return False
        aside_s = np.linspace(DETOUR_RAMP_S, _DETOUR_S - DETOUR_RAMP_S, 11)
        course = ints([leg.course])
        track = self._courses.at(course, leg.event_start - leg.departs - leg.delay_s + aside_s)
        route = self._courses.at(course, np.arange(0, leg.duration_s, 4.0))
        ways = _DETOUR_M * np.exp(2j * np.pi * np.arange(12) / 12)
        clear_m = np.abs(ways[:, None, None] + track[:, None] - route).min(axis=(1, 2))
        if clear_m.max() < _DETOUR_CLEAR_M:
            return False
        leg.detour = complex(ways[np.argmax(clear_m)])
        return True

    def _leap(self, leg: Leg) -> bool:
        """From one moving track to another, which no glitch does."""
        leg.event_start += 180
        leg.event_end = leg.event_start + _LEAP_S
        if leg.event_end > _plain_end(leg) or leg.event_start < self._next_leap.get(leg.vehicle, 0):
            return False
        self._next_leap[leg.vehicle] = leg.event_start + _LEAP_EVERY_S
        leg.leap = complex(_LEAP_M * np.exp(2j * np.pi * self._rng.random()))
        return True


def _plain_end(leg: Leg) -> float:
    return leg.departs + leg.duration_s + leg.delay_s


def _hold(leg: Leg) -> bool:
    if leg.event_start + 150 > _plain_end(leg):
        return False
    leg.hold_s = _HOLD_S
    return True


def _hurry(leg: Leg) -> bool:
    """It leaves as soon as it is ready, and gains the rest on the way."""
    delay_s = leg.ready + 10 - leg.departs
    ahead_from = leg.departs + delay_s + (_GAIN_S + delay_s) / GAIN_RATE
    # Time must be left for a promised departure, which the last stop is not.
    if max(ahead_from, leg.event_start) + 180 > leg.departs + leg.duration_s - _GAIN_S:
        return False
    leg.delay_s, leg.gain_s, leg.event_start = delay_s, _GAIN_S + delay_s, leg.departs + delay_s
    return True


def _lie(leg: Leg) -> bool:
    """It stands while it claims to drive on, and catches up with its claim by the last stop."""
    leg.event_end = _plain_end(leg) + 20
    if leg.event_start + 300 > leg.event_end:
        return False
    leg.lag_s = _LAG_S
    return True
