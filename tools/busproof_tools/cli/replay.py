"""`busproof replay`."""

import sys
from typing import Annotated

import typer

from busproof_tools.cli import options
from busproof_tools.errors import UnusableInput

app = typer.Typer()


@app.command()
def replay(
    inputs: Annotated[
        typer.FileBinaryRead,
        typer.Argument(
            metavar="FILE",
            help="An inputs.jsonl, or - for standard input.",
            autocompletion=lambda: [],  # Typer's own offer keeps the shell from listing files.
        ),
    ],
    checkpoints: options.Checkpoints = None,
) -> None:
    """Run the back-end on an input log and print its notices, one a line."""
    from busproof.replay import replay as run
    from busproof.wire.log import BadLog
    from busproof_tools.checkpoints.printing import print_notices

    try:
        if checkpoints:
            print_notices(inputs, checkpoints, sys.stdout.buffer)
        else:
            run(inputs, sys.stdout.buffer)
    except BadLog as error:
        raise UnusableInput(f"{inputs.name}: {error}") from error
