"""The dispute commands."""

import typer

app = typer.Typer()
