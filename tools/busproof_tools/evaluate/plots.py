"""Draw the results: one picture for each study."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from busproof_tools.evaluate import scores
from busproof_tools.evaluate.scene import Setting
from busproof_tools.evaluate.studies import Case, Results

# The points of each series: a label on the axis, and its case.
_Series = dict[str, dict[str, Case]]

_COLOURS = ("#d55e00", "#e69f00", "#0072b2")  # Distinct under the common colour blindnesses.
_FINES = (scores.CAUGHT, scores.WRONGED)
_VERDICTS = (scores.ACCURACY, scores.HONEST_COVERAGE, *_FINES)


def draw(results: Results, folder: Path) -> list[Path]:
    paths = []
    for name, figure in _figures(results):
        paths.append(folder / f"{name}.png")
        figure.savefig(paths[-1], dpi=110)
    return paths


def _figures(results: Results) -> Iterator[tuple[str, Figure]]:
    plan = results.plan
    by_range: _Series = {}
    by_share: _Series = {}
    for case in plan.cases("grid"):
        setting, name = case[0], f"{case[1]}; {case[0].radio} radio"
        if setting.liars_percent == Setting.liars_percent:
            by_range.setdefault(name, {})[str(setting.range_m)] = case
        if setting.range_m == Setting.range_m:
            by_share.setdefault(name, {})[str(setting.liars_percent)] = case
    if by_range:
        yield "range", _lines(results, by_range, "Radio range, m (10% liars)", _VERDICTS)
        yield "liars", _lines(results, by_share, "Liars, % (100 m range)", _VERDICTS)
    if cases := plan.cases("attacks"):
        series: _Series = {}
        for case in cases:
            series.setdefault(case[1], {})[case[0].attack.name] = case
        yield "attacks", _bars(results, series, (scores.LIARS_FINED, *_FINES, scores.VICTIMS_FINED))
    if cases := plan.cases("ablation"):
        labelled = {"cartel: " * case[0].attack.one_operator + case[1]: case for case in cases}
        gate = scores.FALSE_PROCEEDS, scores.HONEST_HELD, scores.HONEST_DENIED
        yield "ablation", _bars(results, {"field": labelled}, (*_FINES, *gate))
    if cases := plan.cases("sparse"):
        series = {}
        for case in cases:
            name = f"{case[0].fixed_witnesses} fixed witnesses"
            series.setdefault(name, {})[str(case[0].fleet_percent)] = case
        shown = scores.HONEST_COVERAGE, scores.CONFIRMED, *_FINES
        yield "sparse", _lines(results, series, "Vehicles that take part, %", shown)
    if cases := plan.cases("placement"):
        series = {}
        for case in cases:
            series.setdefault(case[0].placement, {})[str(case[0].fixed_witnesses)] = case
        shown = scores.COVERED, scores.CONFIRMED, *_FINES
        yield "placement", _lines(results, series, "Fixed witnesses", shown)


def _lines(results: Results, series: _Series, axis: str, shown: Sequence[scores.Score]) -> Figure:
    figure = Figure((10, 7.5), layout="constrained")
    for position, score in enumerate(shown, 1):
        axes = figure.add_subplot(2, 2, position, title=score.title, xlabel=axis, ylabel="%")
        for number, (name, points) in enumerate(series.items()):
            values = [score.percent(results.total(case)) for case in points.values()]
            style = ("o-", "s--")[number // len(_COLOURS)]
            colour = _COLOURS[number % len(_COLOURS)]
            axes.plot(list(points), values, style, color=colour, label=name, markersize=4)
        axes.set_ylim(-3, 103)
        axes.grid(alpha=0.3)
    columns = 2 if len(series) > len(_COLOURS) else len(series)
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=columns)
    return figure


def _bars(results: Results, series: _Series, shown: Sequence[scores.Score]) -> Figure:
    figure = Figure((3 + 2.6 * len(shown), 6), layout="constrained")
    height = 0.8 / len(series)
    for axes, score in zip(figure.subplots(1, len(shown), sharey=True), shown, strict=True):
        for number, (name, points) in enumerate(series.items()):
            values = [score.percent(results.total(case)) for case in points.values()]
            rows = np.arange(len(points))
            colour = _COLOURS[number - len(series)]
            bars = axes.barh(rows + number * height, values, height, color=colour, label=name)
            axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
            axes.set_yticks(rows + 0.4 - height / 2, list(points))
        axes.set(xlim=(0, 118), ylim=(len(points), -0.6), xticks=(0, 50, 100), xlabel="%")
        axes.set_title(score.title, fontsize=10)
    if len(series) > 1:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
