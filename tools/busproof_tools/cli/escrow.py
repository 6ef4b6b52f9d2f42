"""The escrow commands."""

import typer

app = typer.Typer()
