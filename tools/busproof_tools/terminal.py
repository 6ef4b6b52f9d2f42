"""Text for a terminal."""


def printable(text: str) -> str:
    """One line without control characters, so that others' text cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line), flush=True)
