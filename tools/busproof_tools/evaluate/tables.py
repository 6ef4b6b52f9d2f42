"""Write the results as a Markdown report, and every trial's counts as CSV."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from busproof_tools.evaluate import scores
from busproof_tools.evaluate.radio import FAR_M
from busproof_tools.evaluate.scene import Setting
from busproof_tools.evaluate.studies import COMPANY, HISTORY_TIMES, RANGES_M, Case, Results

_COLUMNS: dict[str, Callable[[Setting, str], object]] = {
    "Radio": lambda setting, _: setting.radio,
    "Rules": lambda _, rules: rules,
    "Range m": lambda setting, _: setting.range_m,
    "Liars %": lambda setting, _: setting.liars_percent,
    "Attack": lambda setting, _: setting.attack.name,
    "Fleet %": lambda setting, _: setting.fleet_percent,
    "Fixed witnesses": lambda setting, _: setting.fixed_witnesses,
    "Placement": lambda setting, _: setting.placement,
    "Rostered": lambda setting, _: int(setting.rostered),
}
_FINES = (scores.CAUGHT, scores.WRONGED)
_VERDICTS = (
    scores.ACCURACY,
    scores.HONEST_COVERAGE,
    scores.LIAR_COVERAGE,
    scores.LIAR_REJECTED,
    *_FINES,
)
_GATE = (
    scores.FALSE_PROCEEDS,
    scores.HONEST_HELD,
    scores.HONEST_DENIED,
    scores.HONEST_CLEARED,
    scores.LIARS_CLEARED,
    scores.FALSELY_CLEARED,
)
_HISTORY = (
    scores.TRIPS_REJECTED,
    scores.FALSE_BELIEVED,
    scores.HONEST_COVERAGE,
    scores.WRONGED,
)
_TERMS = f"""\
A message is one vehicle's minute. Coverage is the share of messages with a verdict other than
`unrated`. Accuracy is the share of those in which a liar is rejected or anyone else is not. A
false minute has a claim over {FAR_M} m from the truth, and a sustained liar has two or more.
Seeds are pooled; runs.csv has each one's counts."""


def report(results: Results) -> str:
    plan = results.plan
    grid = plan.cases("grid")
    attack_scores = (*_FINES, scores.LIARS_FINED, scores.VICTIMS_FINED, scores.FALSE_PROCEEDS)
    sparse_scores = (scores.HONEST_COVERAGE, scores.CONFIRMED, *_FINES)
    sections = {
        "Traffic": _traffic(results),
        "By range": _table(
            results,
            [case for case in grid if case[0].liars_percent == Setting.liars_percent],
            ("Radio", "Rules", "Range m"),
            _VERDICTS,
        ),
        "By share of liars": _table(
            results,
            [case for case in grid if case[0].range_m == Setting.range_m],
            ("Radio", "Rules", "Liars %"),
            _VERDICTS,
        ),
        "Lowest accuracy in the grid": _table(
            results, _worst(results, grid), ("Radio", "Rules", "Range m", "Liars %"), _VERDICTS
        ),
        "Attacks": _table(
            results, plan.cases("attacks"), ("Attack", "Liars %", "Rules"), attack_scores
        ),
        "Ablation": _table(results, plan.cases("ablation"), ("Attack", "Rules"), (*_FINES, *_GATE)),
        "Sparse fleets": _table(
            results, plan.cases("sparse"), ("Fleet %", "Fixed witnesses"), sparse_scores
        ),
        "Placement, in a tenth of the fleet": _table(
            results,
            plan.cases("placement"),
            ("Fixed witnesses", "Placement"),
            (scores.COVERED, scores.CONFIRMED, *_FINES),
        ),
        f"Histories of {plan.minutes * HISTORY_TIMES} min, counted by the trip": _table(
            results, plan.cases("history"), ("Attack", "Rules"), _HISTORY
        ),
    }
    parts = [
        "# Evaluation",
        f"Seeds: {plan.seeds}, from {plan.first_seed}. "
        f"Scored trips start within {plan.minutes} min, {plan.per_minute} a "
        "minute. Unless a table says otherwise: field radio, 100 m range, 10% liars; the ablation, "
        "the sparse fleets, the placement and the histories have 30% liars.",
        _TERMS,
        *(f"## {title}\n\n{text}" for title, text in sections.items() if text),
    ]
    return "\n\n".join(parts) + "\n"


def write_runs(results: Results, path: Path) -> None:
    names = sorted(
        {name for seeds in results.by_seed.values() for run in seeds.values() for name in run}
    )
    keys = [title.lower().replace("%", "percent").replace(" ", "_") for title in _COLUMNS]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*keys, "seed", *names])
        for case, seeds in results.by_seed.items():
            setting = [column(*case) for column in _COLUMNS.values()]
            for seed, counts in seeds.items():
                writer.writerow([*setting, seed, *(counts[name] for name in names)])


def _traffic(results: Results) -> str:
    if not (counts := results.traffic):
        return ""
    header = [f"{company} neighbours, sampled every {step_s} s" for step_s, company in COMPANY]
    rows = []
    for range_m in RANGES_M:
        keys = (f"{step_s}_{company}_{range_m}" for step_s, company in COMPANY)
        shares = (scores.Score("", f"met_{key}", f"samples_{key}").text(counts) for key in keys)
        rows.append([range_m, *shares])
    return (
        f"On average {counts['driving'] / counts['seconds']:.0f} vehicles are on the streets, for "
        f"{counts['trip_s'] / max(counts['trips'], 1) / 60:.2f} min each. The table gives the "
        "share of samples by which a vehicle has once had so many neighbours at a time."
        f"\n\n{_markdown(['Range m', *header], rows)}"
    )


def _worst(results: Results, grid: list[Case]) -> Iterator[Case]:
    for group in dict.fromkeys((setting.radio, rules) for setting, rules in grid):
        cases = [case for case in grid if (case[0].radio, case[1]) == group]
        rated = [case for case in cases if scores.ACCURACY.sums(results.total(case))[1]]
        if rated:
            yield min(rated, key=lambda case: scores.ACCURACY.percent(results.total(case)))


def _table(
    results: Results, cases: Iterable[Case], columns: Sequence[str], shown: Sequence[scores.Score]
) -> str:
    rows = [
        [_COLUMNS[name](*case) for name in columns]
        + [score.text(results.total(case)) for score in shown]
        for case in cases
    ]
    return _markdown([*columns, *(score.title for score in shown)], rows) if rows else ""


def _markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
