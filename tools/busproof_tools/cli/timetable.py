"""The timetable commands."""

import typer

from busproof_tools.cli import options
from busproof_tools.terminal import say

app = typer.Typer()
_timetable = typer.Typer(no_args_is_help=True)
app.add_typer(_timetable, name="timetable", help="Check a timetable before it is used.")


@_timetable.command()
def check(
    path: options.Timetable,
    timezone: options.TimetableZone = None,
    encoding: options.TimetableEncoding = None,
) -> None:
    """Say what a timetable holds, what cannot be judged by it, and why."""
    from busproof_tools.feeds.timetables import load_timetable
    from busproof_tools.feeds.timetables.summary import summary

    loaded = load_timetable(path, timezone=timezone, encoding=encoding)
    for heading, lines in summary(loaded).items():
        typer.secho(heading, bold=True)
        say(*(f"  {line}" for line in lines))
