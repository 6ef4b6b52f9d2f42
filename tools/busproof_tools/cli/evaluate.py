"""`busproof evaluate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from busproof_tools.cli.options import option
from busproof_tools.terminal import progress_bar

app = typer.Typer()


class _Study(StrEnum):
    GRID = "grid"
    ATTACKS = "attacks"
    ABLATION = "ablation"
    SPARSE = "sparse"
    PLACEMENT = "placement"
    HISTORY = "history"


@app.command()
def evaluate(
    out: Annotated[Path, option("DIR", "The folder for the tables and plots.")],
    network: Annotated[
        Path | None, option("FILE", "A SUMO .net.xml file. Without it, a grid is generated.")
    ] = None,
    study: Annotated[
        list[_Study] | None, option("NAME", f"Run only this study: {', '.join(_Study)}.")
    ] = None,
    minutes: Annotated[
        int, option("N", "The span in which scored trips start.", min=1, max=600)
    ] = 10,
    seeds: Annotated[int, option("N", "Repeats, each with new trips.", min=1, max=100)] = 3,
    first_seed: Annotated[int, option("N", "Where the seeds start.", min=1, max=1_000_000)] = 1,
    trips_per_minute: Annotated[int, option("N", "Departures.", min=1, max=300)] = 60,
    full_grid: Annotated[
        bool,
        typer.Option(
            "--full-grid", help="Try every range with every share of liars under all rules."
        ),
    ] = False,
) -> None:
    """Measure how well liars are caught, in SUMO traffic judged by the real back-end."""

    from busproof_tools.evaluate import studies, tables

    chosen = [name.value for name in study or _Study]
    plan = studies.Plan(chosen, network, minutes, seeds, trips_per_minute, full_grid, first_seed)
    out.mkdir(parents=True, exist_ok=True)
    with progress_bar() as progress:
        task = progress.add_task("Simulating and judging", total=None)
        results = studies.run(plan, lambda done, n: progress.update(task, completed=done, total=n))
    text = tables.report(results)
    (out / "report.md").write_text(text, "utf-8")
    tables.write_runs(results, out / "runs.csv")

    from busproof_tools.evaluate import plots  # Only now is matplotlib known to be there.

    names = ", ".join(path.name for path in plots.draw(results, out))
    typer.echo(f"{text}\nWrote report.md, runs.csv, {names} to {out}")
