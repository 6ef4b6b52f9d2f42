"""The settings that are tried, the rules that judge each, and the run over all seeds."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

import numpy as np

from busproof.wire.position_rules import CredibilityRules, GateRules, PositionRules
from busproof_tools.evaluate.attacks import ATTACKS, CARTEL, FORGED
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
    "field": PositionRules("field"),
}
_ABLATIONS = {
    "no AHP": PositionRules(credibility=CredibilityRules(enabled=False)),
    "no latch": PositionRules(gate=GateRules(latch=False)),
    "no step-up": PositionRules(gate=GateRules(step_up=False)),
    "two signals": PositionRules(gate=GateRules(signals="two")),
    "binary": PositionRules(gate=GateRules(mode="binary")),
    "graduated at 0.9": PositionRules(gate=GateRules(proceed_permille=900)),
    "binary at 0.9": PositionRules(gate=GateRules(mode="binary", proceed_permille=900)),
}
_RULES = RULE_SETS | _ABLATIONS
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

    def cases(self, study: str) -> list[Case]:
        return list(_STUDIES[study](self)) if study in self.studies else []


@dataclass
class Results:
    plan: Plan
    by_seed: dict[Case, list[Counter[str]]] = field(default_factory=lambda: defaultdict(list))
    traffic: Counter[str] = field(default_factory=Counter)

    def total(self, *cases: Case) -> Counter[str]:
        return sum((counts for case in cases for counts in self.by_seed[case]), Counter())


def _grid(plan: Plan) -> Iterator[Case]:
    """The paper's own grid is whole; the others cross at 100 m and 10%, unless asked for whole."""
    for radio, rules, range_m, liars in product(RADIOS, RULE_SETS, RANGES_M, LIARS_PERCENT):
        as_published = radio == "ideal" and rules != "field"
        crossing = range_m == Setting.range_m or liars == Setting.liars_percent
        if plan.full_grid or as_published or crossing:
            yield Setting(radio, range_m, liars), rules


def _attacks(_: Plan) -> Iterator[Case]:
    for attack, rules in product(ATTACKS, ("paper, update", "field")):
        many = attack.one_operator or attack.sightings == "slander"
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


_STUDIES = {
    "grid": _grid,
    "attacks": _attacks,
    "ablation": _ablation,
    "sparse": _sparse,
    "placement": _placement,
}


def run(plan: Plan, progress: Callable[[int, int], object]) -> Results:
    """Settings share SUMO's runs, and rules share a setting's reports."""
    work: dict[Setting, dict[str, PositionRules]] = defaultdict(dict)
    for study in _STUDIES:
        for setting, rules in plan.cases(study):
            work[setting][rules] = _RULES[rules]
    results = Results(plan)
    with tempfile.TemporaryDirectory(prefix="busproof-") as folder:
        sumo = Sumo(Path(folder), plan.network)
        for seed in range(plan.seeds):
            traffic = Traffic(sumo, seed + 1, plan.minutes * 60 + 2 * MARGIN_S, plan.per_minute)
            results.traffic.update(_describe(traffic))
            for done, (setting, variants) in enumerate(work.items()):
                progress(seed * len(work) + done, plan.seeds * len(work))
                scores = play(Scene(traffic, setting), list(variants.values()))
                for rules, counts in zip(variants, scores, strict=True):
                    results.by_seed[setting, rules].append(counts)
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
