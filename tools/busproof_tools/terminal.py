"""Text for a terminal."""

import sys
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


def warn_of_public_phone() -> None:
    print(
        "Warning: a phone that is enrolled as a device publishes where its owner is, every few"
        " seconds, on a public chain, for ever. Get the owner's consent, or keep them private"
        " with `busproof city enrol passengers` and `busproof device run --private`.",
        file=sys.stderr,
    )
