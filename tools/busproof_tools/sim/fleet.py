"""The vehicles in service: their legs, planned some way ahead of the clock."""

import numpy as np

from busproof.arithmetic.columns import ints, starts_of
from busproof.wire.types import FineKind
from busproof_tools.sim.courses import Courses
from busproof_tools.sim.dispatch import (
    EMPTY_RUN_S_MAX,
    EMPTY_SPEED_M_S,
    OVERHANG_S,
    Departure,
    Departures,
    Pool,
)
from busproof_tools.sim.legs import Leg, Motion, Plan
from busproof_tools.sim.network import Network
from busproof_tools.sim.roster import Roster
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.script import Script
from busproof_tools.sim.truth import Offence, Truth

_AHEAD_S = EMPTY_RUN_S_MAX + 600  # A vehicle knows its next trip before it must set out.
_PLAN_EVERY_S = 1800
_REST_S = 45
_BOARDING_S = 75
_RECOVERY = 0.25  # The share of a trip's time that a late bus makes up.
_LATE_S = 150  # A trip that starts later than this is still part of the offence that held it.


class Fleet:
    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        roster: Roster,
        courses: Courses,
        rng: np.random.Generator,
    ) -> None:
        self.truth = Truth()
        self._network, self._roster, self._courses, self._rng = network, roster, courses, rng
        self._script = Script(network, roster, courses, scenario.offender_share, rng)
        self.without_radio = self._script.without_radio
        self._departures = Departures(network.timetable, courses)
        self._pools = [Pool(courses) for _ in network.fleet]
        self._first_vehicles: list[int] = starts_of(ints(network.fleet)).tolist()
        self._end = scenario.minutes and network.start + scenario.minutes * 60 + OVERHANG_S
        self._legs: list[list[Leg]] = [[] for _ in roster.lines]
        self._offended: set[int] = set()  # The vehicles whose last leg was an offence.
        self._planned_until = network.start
        self._plan = self._extend(network.start)

    def motion(self, minute: int) -> Motion:
        """The minutes must be asked for in order."""
        if self._planned_until != self._end and self._planned_until < minute * 60 + _AHEAD_S:
            self._plan = self._extend(minute * 60)
        self.truth.until = minute * 60 + 60
        return self._plan.motion(minute)

    def _extend(self, now: int) -> Plan:
        start, end = self._planned_until, now + _AHEAD_S + _PLAN_EVERY_S
        self._planned_until = end = min(end, self._end or end)
        for legs in self._legs:
            while len(legs) > 1 and legs[1].begins <= now:
                del legs[0]
        first = start == self._network.start
        for departure in self._departures.between(start, end, under_way=first):
            self._add(departure)
        return Plan([leg for legs in self._legs for leg in legs], len(self._legs), self._courses)

    def _add(self, departure: Departure) -> None:
        place = self._pools[departure.line].assign(departure)
        if place >= self._network.fleet[departure.line]:
            raise RuntimeError(f"line {departure.line} has too few vehicles for its trips")
        vehicle = self._first_vehicles[departure.line] + place
        leg = self._honest_leg(vehicle, departure)
        kind = self._script.stage(leg, departure, rested=vehicle not in self._offended)
        kind = kind or ("late" if leg.delay_s > _LATE_S else None)
        self._legs[vehicle].append(leg)
        if kind:
            self._offended.add(vehicle)
            self.truth.add(self._offence(kind, leg, departure))
        else:
            self._offended.discard(vehicle)

    def _honest_leg(self, vehicle: int, departure: Departure) -> Leg:
        courses, course = self._courses, departure.course
        duration_s, origin = courses.duration_s[course], courses.origin[course]
        delay, final_delay, wander = self._rng.random(3).tolist()
        if legs := self._legs[vehicle]:
            source = courses.terminus[legs[-1].course]
            empty_s = abs(source - origin) / EMPTY_SPEED_M_S
            begins = max(legs[-1].ends + _REST_S, departure.time - _BOARDING_S - empty_s)
            ready = begins + empty_s
        else:
            source, begins = origin, min(self._network.start, departure.time - _BOARDING_S)
            ready = departure.time - _BOARDING_S
        delay_s = max(20 * delay, ready + 10 - departure.time)
        drift_s = max(40 * final_delay - delay_s, -_RECOVERY * duration_s)
        # Buses that keep a headway must not bunch, nor be taken for one another.
        wander_s = wander * min(110, duration_s / 14, (departure.headway_s or 360) / 3)
        way = float(departure.time), duration_s, begins, ready, source
        return Leg(vehicle, departure.trip, course, *way, delay_s, drift_s, wander_s)

    def _offence(self, kind: FineKind, leg: Leg, departure: Departure) -> Offence:
        timetable = self._network.timetable
        return Offence(
            kind=kind,
            operator=self._roster.line_operators[departure.line],
            vehicle=self._roster.devices[leg.vehicle].id,
            line=timetable.lines[departure.line].id,
            trip=timetable.trips[departure.trip].id,
            start=departure.time,
            end=round(leg.ends + leg.gain_s),
        )
