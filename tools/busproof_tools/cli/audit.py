"""`busproof audit`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from busproof_tools.cli import options
from busproof_tools.cli import position_options as reading
from busproof_tools.cli.options import option
from busproof_tools.terminal import progress_bar

app = typer.Typer()


@app.command()
def audit(
    positions: Annotated[
        list[Path],
        typer.Argument(
            metavar="POSITIONS",
            help="Recorded positions: CSV, .xlsx, Parquet, GTFS-realtime, SIRI-VM, JSON or NMEA; "
            "compressed files, folders or zips of them; or - for standard input.",
        ),
    ],
    out: Annotated[Path, option("DIR", "The folder for the results.")],
    timetable: Annotated[
        Path | None,
        option(
            "GTFS_OR_JSON",
            "A GTFS zip or folder, or line schedules. Without it only positions are checked.",
        ),
    ] = None,
    rules: Annotated[
        str,
        option(
            "field|contract|paper|FILE.toml",
            "The limits and the tariff. contract pays for proven service.",
            autocompletion=lambda: options.RULE_SETS,
        ),
    ] = "field",
    complete: Annotated[
        bool,
        typer.Option(
            "--complete",
            help="The recording holds the whole fleet, so missed trips, gaps and kilometres "
            "not run may be fined, and statement.csv is written.",
        ),
    ] = False,
    zones: Annotated[
        Path | None,
        option("FILE", "A CSV of garages, terminals and tunnels, in which nothing is fined."),
    ] = None,
    waivers: Annotated[
        Path | None,
        option("FILE", "A CSV of start, end, route_id and reason. A blank route is every line."),
    ] = None,
    column: reading.Column = None,
    timezone: reading.Timezone = None,
    speed_unit: reading.SpeedUnit = None,
    date_order: reading.DateOrder = None,
    encoding: reading.Encoding = None,
) -> None:
    """Judge recorded bus positions, and write the fines with all that is needed to re-run them."""
    from busproof_tools.audit.closing import print_closing
    from busproof_tools.audit.run import Request, run_audit
    from busproof_tools.feeds.registry import read_zones
    from busproof_tools.feeds.rules import load_rules

    request = Request(
        positions=positions,
        out=out,
        timetable=timetable,
        rules=load_rules(rules),
        complete=complete,
        zones=read_zones(zones) if zones else (),
        options=reading.read_options(column, timezone, speed_unit, date_order, encoding),
        waivers=waivers,
    )
    with _progress() as progress:
        summary = run_audit(request, progress)
    print_closing(summary, out)


@contextmanager
def _progress() -> Iterator[Callable[[str, float | None], None]]:

    with progress_bar() as bar:
        tasks = {"": bar.add_task("Reading", total=None)}

        def show(stage: str, share: float | None) -> None:
            if stage not in tasks:
                bar.remove_task(tasks.popitem()[1])
                tasks[stage] = bar.add_task(stage, total=None if share is None else 1)
            bar.update(tasks[stage], completed=share)

        yield show
