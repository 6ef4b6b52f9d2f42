"""Who is where, and who says what: one setting laid over one seed's traffic."""

import heapq
from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, spread
from busproof_tools.evaluate.attacks import PAPER, Attack
from busproof_tools.evaluate.traffic import Traces, Traffic
from busproof_tools.sim.plane import Places
from busproof_tools.witnesses.coverage import Coverage, Route
from busproof_tools.witnesses.methods import METHODS

OPERATORS = "ABCD"
CITY = -1  # As the operator of a fixed witness.
# Trips that start while the streets fill, or just before the end, are left out of most scores.
MARGIN_S = 180
_TELEPORT_AFTER_S = 60
_REPLAY_AGE_S = 300
_VICTIM_TRIP_S_MIN = 180
_WITNESS_SPACING_M = 150
_LAYOVER_S = 300  # Time enough to get to the start of any other trip, with the radio off.
_STOPS_MAX = 400
_NEVER_S = 1 << 40
CHANCE = "chance"


@dataclass(frozen=True)
class Setting:
    radio: str = "field"
    range_m: int = 100
    liars_percent: int = 10
    attack: Attack = PAPER
    fleet_percent: int = 100  # The others are traffic that takes no part.
    fixed_witnesses: int = 0
    placement: str = CHANCE  # Or a method of `witnesses plan`.
    rostered: bool = False  # Whether a bus drives trip after trip, and so has a history.


class Scene:
    """Its rows are the traffic's trips, then the fixed witnesses. `number` is each row's device."""

    def __init__(self, traffic: Traffic, setting: Setting) -> None:
        self.setting, self.seed, self.duration_s = setting, traffic.seed, traffic.duration_s
        attack, count = setting.attack, traffic.count
        random = np.random.default_rng([traffic.seed, 1])
        taking_part = random.random(count) * 100 < setting.fleet_percent
        attacker = traffic.rank < setting.liars_percent
        operator = random.integers(int(attack.one_operator), len(OPERATORS), count)
        operator[attacker & attack.one_operator] = 0
        truth = traffic.driven(setting.liars_percent if attack.claim == "promised" else 0)
        lies = _lies(attack, traffic.planned, random)
        posts, self.covered_percent = _posts(traffic.planned, taking_part, setting, random)

        def with_posts(traces: Traces) -> Traces:
            kept = replace(traces, end_s=np.where(taking_part, traces.end_s, traces.first_s))
            return _joined(kept, _standing(posts, self.duration_s))

        self.truth = with_posts(truth)
        self.planned = with_posts(traffic.planned)
        self.claim = with_posts(_chosen(attacker, lies, truth))
        self.attacker = np.append(attacker, np.zeros(len(posts), np.bool_))
        first = np.arange(len(self.attacker))  # The first row of the same device.
        if setting.rostered:
            first[:count] = _roster((self.truth, self.planned, self.claim), attacker)
        self.number = np.unique(first, return_inverse=True)[1] + 1
        self.operator = np.append(operator, np.full(len(posts), CITY))[first]
        self.is_vehicle = self.operator != CITY
        self.liar = self.attacker & (attack.claim != "true")
        self.reports = self.claim.end_s > self.claim.first_s
        start_s = self.claim.first_s
        in_window = (start_s >= MARGIN_S) & (start_s < self.duration_s - MARGIN_S)
        self.scored = self.is_vehicle & self.reports & in_window
        self.victim = np.zeros(len(self.operator), np.bool_)
        self.victim[_victims(self.truth, self.scored & ~self.attacker, attack.victims)] = True
        self.decoy = _busiest(truth) if attack.victims else 0j  # Where slander puts its victims.


def _lies(attack: Attack, planned: Traces, random: np.random.Generator) -> Traces:
    """What each vehicle would claim if it were an attacker."""
    seconds = planned.end_s - planned.first_s
    if attack.claim == "replay":
        # Another vehicle's trip, recorded five minutes before. The earliest borrow a later one.
        earlier = np.searchsorted(np.sort(planned.first_s), planned.first_s - _REPLAY_AGE_S)
        spare = (np.arange(len(seconds)) + len(seconds) // 2) % len(seconds)
        donor = np.where(earlier > 0, np.argsort(planned.first_s, kind="stable")[earlier], spare)
        end_s = planned.first_s + np.minimum(seconds, seconds[donor])
        return replace(planned, end_s=end_s, offset=planned.offset[donor])
    vehicle, age_s = spread(seconds)
    if attack.claim == "frozen":
        place = planned.place[planned.offset[vehicle]]
        return replace(planned, place=place, speed_m_s=np.zeros(len(place)))
    scale = {"drift": age_s, "teleport": age_s >= _TELEPORT_AFTER_S}.get(attack.claim, 1)
    direction = np.exp(2j * np.pi * random.random(len(seconds)))
    return replace(planned, place=planned.place + direction[vehicle] * attack.metres * scale)


def _roster(worlds: tuple[Traces, ...], attacker: Flags) -> Ints:
    """Each trip goes to the bus that has waited longest. Attackers' buses attack on every trip."""
    first_s = np.min([np.where(w.end_s > w.first_s, w.first_s, _NEVER_S) for w in worlds], axis=0)
    end_s = np.max([world.end_s for world in worlds], axis=0)
    bus = np.arange(len(attacker))
    depots: tuple[list[tuple[int, int]], ...] = ([], [])
    for trip in np.argsort(first_s[: len(bus)], kind="stable").tolist():
        depot = depots[int(attacker[trip])]
        if depot and depot[0][0] <= first_s[trip]:
            bus[trip] = heapq.heappop(depot)[1]
        heapq.heappush(depot, (int(end_s[trip]) + _LAYOVER_S, int(bus[trip])))
    return bus


def _posts(
    planned: Traces, taking_part: Flags, setting: Setting, random: np.random.Generator
) -> tuple[Places, float]:
    """Where fixed witnesses stand, and what they cover. The promised trips are the timetable."""
    count = setting.fixed_witnesses
    stops = _stops(planned, max(count, _STOPS_MAX) if count else 0, random)
    if not len(stops):
        return stops, 0
    trips = np.split(planned.place, planned.offset[1:])
    routes = [Route(trips[number], 1) for number in np.flatnonzero(taking_part)]
    coverage, free = Coverage(routes, stops, setting.range_m), np.arange(len(stops))
    chosen = free[:count].tolist()
    if setting.placement != CHANCE:
        chosen = METHODS[setting.placement](coverage, free, [], count)
    return stops[chosen], coverage.percent(chosen)


def _stops(planned: Traces, count: int, random: np.random.Generator) -> Places:
    """Places spaced like bus stops, likelier where more traffic passes; fewer if room runs out."""
    passed = planned.place[planned.speed_m_s > 1]
    candidates = random.choice(passed, 100 * count) if count and len(passed) else passed[:0]
    posts: list[complex] = []
    while len(posts) < count and len(candidates):
        posts.append(candidates[0])
        candidates = candidates[np.abs(candidates - posts[-1]) >= _WITNESS_SPACING_M]
    return np.array(posts, np.complex128)


def _victims(truth: Traces, eligible: Flags, at_a_time: int) -> Ints:
    victims: list[int] = []
    for vehicle in np.flatnonzero(eligible & (truth.end_s - truth.first_s >= _VICTIM_TRIP_S_MIN)):
        if np.count_nonzero(truth.end_s[victims] > truth.first_s[vehicle]) < at_a_time:
            victims.append(int(vehicle))
    return ints(victims)


def _busiest(traces: Traces) -> complex:
    cells, seconds = np.unique(np.round(traces.place, -2), return_counts=True)
    return complex(cells[seconds.argmax()])


def _standing(places: Places, duration_s: int) -> Traces:
    first_s = np.zeros(len(places), np.int64)
    place = places.repeat(duration_s)
    offset = np.arange(len(places)) * duration_s
    return Traces(first_s, first_s + duration_s, offset, place, np.zeros(len(place)))


def _joined(a: Traces, b: Traces) -> Traces:
    return Traces(
        np.append(a.first_s, b.first_s),
        np.append(a.end_s, b.end_s),
        np.append(a.offset, b.offset + len(a.place)),
        np.append(a.place, b.place),
        np.append(a.speed_m_s, b.speed_m_s),
    )


def _chosen(take_a: Flags, a: Traces, b: Traces) -> Traces:
    both = _joined(a, b)
    vehicle = np.arange(len(take_a)) + len(take_a) * ~take_a
    columns = both.first_s[vehicle], both.end_s[vehicle], both.offset[vehicle]
    return Traces(*columns, both.place, both.speed_m_s)
