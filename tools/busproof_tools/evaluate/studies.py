"""The settings that are tried, the rules that judge each, and the run over all seeds."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from busproof.wire.position_rules import FIELD, CredibilityRules, PositionRules
from busproof_tools.evaluate.attacks import ATTACKS, CARTEL, FORGED, MASS_SLANDER
from busproof_tools.evaluate.radio import RADIOS
from busproof_tools.evaluate.scene import CHANCE, MARGIN_S, Scene, Setting
from busproof_tools.evaluate.traffic import Sumo, Traffic
from busproof_tools.evaluate.trial import play
from busproof_tools.witnesses.methods import METHODS

RANGES_M = (10, 20, 50, 100, 200)
LIARS_PERCENT = (1, 5, 10, 20, 30)
RULE_SETS = {
    "paper, update": PositionRules("paper", update=True),
    "paper, no update": PositionRules("paper", update=False),
    "field": FIELD,
}


def _gate(**changes: Any) -> PositionRules:
    return structs.replace(FIELD, gate=structs.replace(FIELD.gate, **changes))


_ABLATIONS = {
    "no AHP": structs.replace(FIELD, credibility=CredibilityRules(enabled=False)),
    "no latch": _gate(latch=False),
    "no step-up": _gate(step_up=False),
    "no course": _gate(course=False),
    "two signals": _gate(signals="two"),
    "binary": _gate(mode="binary"),
    "graduated at 0.9": _gate(proceed_permille=900),
    "binary at 0.9": _gate(mode="binary", proceed_permille=900),
}
_RULES = RULE_SETS | _ABLATIONS
_RULES["field, edition 1"] = PositionRules()
_RULES["no gate"] = _gate(proceed_permille=0, step_up_permille=0, latch=False)
HISTORY_TIMES = 18  # As long as the other studies: three hours by default.
_SEEDS_PER_HISTORY = 5
# Seconds between samples, and neighbours. The first is what the vote of the paper's DApp needs.
COMPANY = ((60, 5), (1, 5), (1, 4))

Case = tuple[Setting, str]  # With the name of its rules.


@dataclass(frozen=True)
class Plan:
    studies: Sequence[str]
    network: Path | None
    minutes: int
    seeds: int
    per_minute: int
    full_grid: bool
    first_seed: int = 1

    def cases(self, study: str) -> list[Case]:
        return list(_STUDIES[study](self)) if study in self.studies else []


@dataclass
class Results:
    plan: Plan
    by_seed: dict[Case, dict[int, Counter[str]]] = field(default_factory=lambda: defaultdict(dict))
    traffic: Counter[str] = field(default_factory=Counter)

    def total(self, *cases: Case) -> Counter[str]:
        return sum((counts for case in cases for counts in self.by_seed[case].values()), Counter())


def _grid(plan: Plan) -> Iterator[Case]:
    """The paper's own grid is whole; the others cross at 100 m and 10%, unless asked for whole."""
    for radio, rules, range_m, liars in product(RADIOS, RULE_SETS, RANGES_M, LIARS_PERCENT):
        as_published = radio == "ideal" and rules != "field"
        crossing = range_m == Setting.range_m or liars == Setting.liars_percent
        if plan.full_grid or as_published or crossing:
            yield Setting(radio, range_m, liars), rules


def _attacks(_: Plan) -> Iterator[Case]:
    for attack, rules in product(ATTACKS, ("paper, update", "field, edition 1", "field")):
        many = attack.one_operator or attack.sightings == "slander"
        if attack.sightings == "beacons":  # In a crowd, too many hear a victim where it is.
            yield Setting(attack=attack, liars_percent=0, fleet_percent=30), rules
        else:
            yield Setting(attack=attack, liars_percent=30 if many else 10), rules


def _ablation(_: Plan) -> Iterator[Case]:
    crowded = Setting(attack=FORGED, liars_percent=30)
    yield from ((crowded, rules) for rules in ("field", *_ABLATIONS))
    yield from ((replace(crowded, attack=CARTEL), rules) for rules in ("field", "no AHP"))


def _sparse(_: Plan) -> Iterator[Case]:
    sparse = product((30, 10, 3), (0, 25, 100))
    for fleet, posts in ((100, 0), *sparse):
        yield Setting("field", 100, 30, FORGED, fleet, posts), "field"


def _placement(_: Plan) -> Iterator[Case]:
    for posts, method in product((5, 10, 25), (*METHODS, CHANCE)):
        yield Setting("field", 100, 30, FORGED, 10, posts, method), "field"


def _history(_: Plan) -> Iterator[Case]:
    for attack, rules in product((FORGED, MASS_SLANDER), ("field", "no AHP", "no gate")):
        yield Setting(attack=attack, liars_percent=30, rostered=True), rules


_STUDIES = {
    "grid": _grid,
    "attacks": _attacks,
    "ablation": _ablation,
    "sparse": _sparse,
    "placement": _placement,
    "history": _history,
}


def run(plan: Plan, progress: Callable[[int, int], object]) -> Results:
    """Settings share SUMO's runs, and rules share a setting's reports."""
    work: dict[Setting, dict[str, PositionRules]] = defaultdict(dict)
    for study in _STUDIES:
        for setting, rules in plan.cases(study):
            work[setting][rules] = _RULES[rules]
    results = Results(plan)
    seeds = range(plan.first_seed, plan.first_seed + plan.seeds)
    # A history is long, so it has half the traffic and a fifth of the seeds.
    sessions = [(False, seed) for seed in seeds]
    sessions += [(True, seed) for seed in seeds[::_SEEDS_PER_HISTORY]]
    total = sum(setting.rostered == is_long for is_long, _ in sessions for setting in work)
    done = count()
    with tempfile.TemporaryDirectory(prefix="busproof-") as folder:
        sumo = Sumo(Path(folder), plan.network)
        for is_long, seed in sessions:
            if not (settings := [setting for setting in work if setting.rostered == is_long]):
                continue
            span_s = plan.minutes * 60 * (HISTORY_TIMES if is_long else 1)
            per_minute = max(plan.per_minute // 2, 1) if is_long else plan.per_minute
            traffic = Traffic(sumo, seed, span_s + 2 * MARGIN_S, per_minute)
            if not is_long:
                results.traffic.update(_describe(traffic))
            for setting in settings:
                progress(next(done), total)
                scores = play(Scene(traffic, setting), list(work[setting].values()))
                for rules, counts in zip(work[setting], scores, strict=True):
                    results.by_seed[setting, rules][seed] = counts
    return results


def _describe(traffic: Traffic) -> Counter[str]:
    """The traffic without faults, and how soon a vehicle has the company that a vote needs.

    That is counted by the second, as in the paper's evaluation, and by the minute, as in its DApp.
    """
    traces, counts = traffic.planned, Counter[str]()
    scored = (traces.first_s >= MARGIN_S) & (traces.first_s < traffic.duration_s - MARGIN_S)
    met = {need: np.zeros((len(RANGES_M), traffic.count), np.bool_) for need in COMPANY}
    ranges_m = np.array(RANGES_M)[:, None, None]
    for time_s in range(MARGIN_S, traffic.duration_s):
        driving = np.flatnonzero(traces.during(time_s, time_s + 1))
        place = traces.place[traces.rows(driving, np.array([time_s]))].astype(np.complex64)
        own = scored[driving]
        neighbours = (np.abs(place[own] - place.T) <= ranges_m).sum(axis=2) - 1
        counts.update(seconds=1, driving=len(driving))
        for (step_s, company), has_met in met.items():
            if time_s % step_s == 0:
                has_met[:, driving[own]] |= neighbours >= company
                for range_m, row in zip(RANGES_M, has_met[:, driving[own]], strict=True):
                    counts[f"met_{step_s}_{company}_{range_m}"] += int(row.sum())
                    counts[f"samples_{step_s}_{company}_{range_m}"] += len(row)
    counts.update(
        trips=int(scored.sum()), trip_s=int((traces.end_s - traces.first_s)[scored].sum())
    )
    return counts
