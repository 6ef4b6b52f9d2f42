"""The timetable commands."""

import typer

app = typer.Typer()
