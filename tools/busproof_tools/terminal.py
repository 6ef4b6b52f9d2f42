"""Text for a terminal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress


def printable(text: str) -> str:
    """One line without control characters, so that others' text cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line), flush=True)


def progress_bar() -> "Progress":
    """On standard error if that is a terminal, and gone when it ends."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.file.isatty())
