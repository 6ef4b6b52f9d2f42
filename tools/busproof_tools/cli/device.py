"""The device commands."""

import typer

app = typer.Typer()
