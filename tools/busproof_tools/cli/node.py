"""The node commands."""

import typer

app = typer.Typer()
