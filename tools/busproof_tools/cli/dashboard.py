"""The dashboard commands."""

import typer

app = typer.Typer()
