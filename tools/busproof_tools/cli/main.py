"""The entry point: it gathers the commands and turns expected failures into one line."""

import os
import sys
from typing import Annotated

import typer

from busproof import __version__
from busproof_tools.cli import (
    audit,
    bridge,
    city,
    dashboard,
    demo,
    deploy,
    device,
    dispute,
    escrow,
    evaluate,
    gateway,
    node,
    replay,
    simulate,
    timetable,
    witnesses,
)
from busproof_tools.cli.help import use_plain_help
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import printable

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # Rich tracebacks print local variables, keys among them.
)
for _module in (
    demo,
    audit,
    timetable,
    witnesses,
    dashboard,
    replay,
    dispute,
    city,
    deploy,
    escrow,
    device,
    gateway,
    bridge,
    node,
    simulate,
    evaluate,
):
    app.add_typer(_module.app)
use_plain_help(app)


def _print_version(context: typer.Context, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:  # A shell may be asking for completions.
        from busproof.source import SOURCE

        print(f"busproof {__version__}", flush=True)
        print(f"source {SOURCE}", file=sys.stderr)  # Scripts read the line above alone.
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Check bus GPS against the timetable and its witnesses, so that anyone can re-run it."""


def main() -> None:
    # Nothing here gains from a BLAS thread pool, and starting one slows every command.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="busproof")
    except UnusableInput as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _fail(message: str) -> None:
    print(f"busproof: {printable(message)}", file=sys.stderr)
    sys.exit(2)
