"""What all readers of the index share."""

import sqlite3
from typing import Any, TypeVar

import msgspec

Days = tuple[str, str]  # ISO dates, both included.

_T = TypeVar("_T")


def as_json(values: object) -> str:
    """A list as `json_each` takes it."""
    return msgspec.json.encode(values).decode()


class Questions:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def _one(self, query: str, *values: object) -> Any:
        return self._db.execute(query, values).fetchone()

    def _all(self, query: str, *values: object) -> list[Any]:
        return self._db.execute(query, values).fetchall()

    def _decoded(self, form: type[_T], query: str, *values: object) -> list[_T]:
        return [msgspec.json.decode(body, type=form) for (body,) in self._all(query, *values)]
