"""The timetable commands."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()
_timetable = typer.Typer(no_args_is_help=True)
app.add_typer(_timetable, name="timetable", help="Check a timetable before it is used.")


@_timetable.command()
def check(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="GTFS_OR_JSON",
            help="A GTFS zip or folder, or line-schedule JSON (a file or a folder).",
        ),
    ],
    timezone: Annotated[
        str | None,
        typer.Option(help="Such as America/Sao_Paulo, for a timetable that states none."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="Such as cp1250, for files that are not Unicode.")
    ] = None,
) -> None:
    """Say what a timetable holds, what cannot be judged by it, and why."""
    from busproof_tools.feeds.timetables import load_timetable
    from busproof_tools.feeds.timetables.summary import summary

    loaded = load_timetable(path, timezone=timezone, encoding=encoding)
    for heading, lines in summary(loaded).items():
        typer.secho(heading, bold=True)
        for line in lines:
            # A feed's text must not reach the terminal as control codes.
            typer.echo("  " + "".join(letter if letter.isprintable() else " " for letter in line))
