"""The city commands."""

import typer

app = typer.Typer()
