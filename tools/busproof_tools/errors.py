"""The failures that a command reports in one line, with exit status 2."""


class UnusableInput(Exception):
    """A file, option or service that cannot be used. The message names the place and the cause."""
