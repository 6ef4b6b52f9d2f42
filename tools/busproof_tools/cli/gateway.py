"""The gateway commands."""

import typer

app = typer.Typer()
