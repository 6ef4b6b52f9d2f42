"""Where the dashboard's knowledge comes from."""

from typing import NamedTuple, Protocol

from busproof.wire.replies import Result


class Unavailable(Exception):
    """The source cannot answer now, and may later."""


class Entry(NamedTuple):
    """A notice, and its place on the chain if there is one."""

    payload: bytes
    input_index: int | None = None
    notice_index: int | None = None
    block_number: int | None = None
    timestamp: int | None = None


class Page(NamedTuple):
    total: int
    entries: list[Entry]


class Source(Protocol):
    """Every method may raise Unavailable."""

    def notices(self, start: int, count: int) -> Page:
        """Up to `count` notices from position `start`, and how many there are in all."""

    def inspect(self, query: str, *, hurried: bool = False) -> bytes | None:
        """The back-end's reply, or None if it refuses. `hurried`: a visitor is waiting."""

    def has_proof(self, input_index: int, notice_index: int, time: int) -> bool:
        """`time` is the notice's, and tells which of a city's applications published it."""

    def result(self, input_index: int) -> Result | None:
        """What the back-end made of an input, or None if it has yet to see it."""
