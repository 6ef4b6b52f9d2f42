"""`busproof witnesses`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import say

app = typer.Typer()
_witnesses = typer.Typer(no_args_is_help=True)
app.add_typer(_witnesses, name="witnesses", help="Decide where to put fixed witnesses.")


@_witnesses.command()
def plan(
    timetable: Annotated[Path, option("GTFS", "A GTFS zip or folder, or line-schedule JSON.")],
    count: Annotated[int, option("N", "How many witnesses to add.", min=1, max=5000)],
    out: Annotated[
        Path, option("FILE", "The CSV file of the new witnesses. The map goes beside it, as .svg.")
    ],
    existing: Annotated[
        Path | None,
        option("FILE", "Witnesses that stay. Columns: id, latitude, longitude, and perhaps kind."),
    ] = None,
    sites: Annotated[
        Path | None,
        option(
            "FILE",
            "The only sites allowed. Columns: id and, unless it is a stop's, latitude, longitude.",
            show_default="every stop",
        ),
    ] = None,
    method: Annotated[
        Literal["greedy", "field", "busiest"],
        option("NAME", "greedy (most coverage), field (witnesses repel each other) or busiest."),
    ] = "greedy",
    range_m: Annotated[int, option("METRES", "How far the radios carry.", min=1, max=1000)] = 100,
    timezone: options.TimetableZone = None,
    encoding: options.TimetableEncoding = None,
) -> None:
    """Choose the stops at which N witnesses see the most service.

    A scheduled kilometre is covered if it lies within 1 km, along its route, of a witness that
    is within radio range of that route.
    """
    from busproof_tools.feeds.timetables import load_timetable
    from busproof_tools.witnesses.drawing import as_svg
    from busproof_tools.witnesses.methods import METHODS
    from busproof_tools.witnesses.plan import as_csv, make_plan, stops_of
    from busproof_tools.witnesses.sites import read_sites

    drawing = _map_beside(out, [timetable, existing, sites])
    loaded = load_timetable(timetable, timezone=timezone, encoding=encoding)
    stops = stops_of(loaded.timetable)
    allowed = read_sites(sites, stops) if sites else stops
    kept = read_sites(existing, stops) if existing else []
    made = make_plan(loaded.timetable, allowed, kept, count, METHODS[method], range_m)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(as_csv(made), "utf-8")
    drawing.write_text(as_svg(made), "utf-8")

    say("New witnesses  Scheduled km covered")
    say(*(f"{number:13,}  {percent:5.1f}%" for number, percent in made.curve.items()))
    say(f"A witness at every site would cover {made.ceiling_percent:.1f}%.")
    if len(made.chosen) < count:
        say(f"Only {len(made.chosen):,} free sites lie within {range_m} m of a route.")
    if idle := [made.sites[site].id for site in made.kept if not made.coverage.buses[site]]:
        say(f"No route passes {len(idle):,} of the existing witnesses, such as {idle[0]}.")
    if loaded.skipped:
        say(f"{len(loaded.skipped):,} trips or rows are left out: see `busproof timetable check`.")
    if not all(pattern.has_shape for pattern in loaded.timetable.patterns):
        say("Routes without a shape are taken to run straight from stop to stop.")
    say(
        f"Wrote {out} and {drawing}. Add a `key` column, from `busproof device keygen`, then run:",
        f"  busproof city enrol csv --devices {out}",
    )


def _map_beside(out: Path, read: list[Path | None]) -> Path:
    if out.is_dir() or out.suffix.lower() == ".svg":
        raise UnusableInput(f"{out}: --out names a CSV file, such as witnesses.csv")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in read):
        raise UnusableInput(f"{out}: --out would overwrite a file that the plan is made from")
    return out.with_suffix(".svg")
