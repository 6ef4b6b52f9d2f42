"""The encoding of a checkpoint: its records, its limits, and the classes that it may name.

A record is a 4-byte length and a MessagePack list of plain values: its kind, then what that kind
states. The values that a container holds follow it, depth first. So there is one way to write a
state, whichever machine holds it and whether or not it was ever resumed.
"""

import hashlib
import sqlite3
import struct
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cache, cached_property
from typing import TypeVar

MAGIC = b"busproof state 1\n"  # With the encoding's version.
LENGTH = struct.Struct("<I")
BYTES_MAX = 1 << 30  # The machine's whole memory.
RECORD_BYTES_MAX = 1 << 20
VALUES_MAX = 20_000_000  # Over four times what a full book of fines holds.
DEPTH_MAX = 48
PLAIN = frozenset((type(None), bool, int, str, bytes))
DTYPES = frozenset(("|b1", "|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8"))
CONTAINERS: dict[str, type] = {
    kind.__name__: kind
    for kind in (tuple, frozenset, list, set, deque, dict, defaultdict, Counter, int)
}
_Answer = TypeVar("_Answer")


class Kind(IntEnum):
    """What a record states, and after the semicolon what follows it."""

    PLAIN = 0  # One or more plain values.
    AGAIN = 1  # The number of a changeable value that was written before, counted from 0.
    CONTAINER = 2  # Its type, its length, a deque's limit or a defaultdict's class; the members.
    RECORD = 3  # The class of a NamedTuple or Struct, and its length; the fields.
    OBJECT = 4  # The class and the names of its attributes; their values.
    ARRAY = 5  # The dtype and the shape; the raw elements, row by row.
    BYTES = 6  # The length, and whether they can change; the raw bytes.
    NUMBER = 7  # A numpy dtype or None, and the value in hex.
    MEMBER = 8  # The class of an Enum, and the member's name.
    UNSET = 9
    DATABASE = 10  # Its schema's hash, and each table's number of cells; the cells.


class BadCheckpoint(ValueError):
    """The message names the cause."""


class Unsaveable(TypeError):
    """The state holds what no checkpoint can. `path` leads from there back to the root."""

    def __init__(self, what: str) -> None:
        self.what = what
        self.path: list[str] = []

    def __str__(self) -> str:
        return (
            f"{' > '.join(reversed(self.path))} holds {self.what}, which no checkpoint can save."
            " Keep state as integers, strings, bytes, integer arrays, built-in containers, tables"
            " in SQLite, and module-level classes of the back-end. Put what can be worked out"
            " again, such as a cache or a function, in a `cached_property`"
        )


def new_hash() -> "hashlib.blake2b":
    """BLAKE2b-256, which costs the machine less than half of what SHA-256 does."""
    return hashlib.blake2b(digest_size=32)


def _by_class(question: Callable[[type], _Answer]) -> Callable[[type], _Answer]:
    return cache(question)


def name_of(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}".removeprefix("busproof.")


def class_named(name: str) -> type | None:
    """The list is closed: a class that a module of the back-end defines. Nothing is imported."""
    module, _, attribute = f"busproof.{name}".rpartition(".")
    found = vars(sys.modules[module]).get(attribute) if module in sys.modules else None
    return found if isinstance(found, type) and found.__module__ == module else None


@_by_class
def is_ordinary(cls: type) -> bool:
    """Whether an instance is its `__dict__` and nothing more."""
    members = [vars(base) for base in cls.__mro__[:-1]]
    return not any("__new__" in each or each.get("__slots__") for each in members)


@_by_class
def is_frozen(cls: type) -> bool:
    """What cannot change is written in full each time, as it does not matter who shares it."""
    settings = getattr(cls, "__struct_config__", None) or getattr(cls, "__dataclass_params__", None)
    return issubclass(cls, tuple | frozenset) or bool(settings and settings.frozen)


@_by_class
def is_wire(cls: type) -> bool:
    """A wire format's lists are copied with it: a cache may have shared them, or not."""
    return cls.__module__.startswith("busproof.wire.") and is_frozen(cls)


@_by_class
def derived(cls: type) -> frozenset[str]:
    """The attributes that are left out, as the class works them out when it needs them."""
    members = (pair for base in cls.__mro__ for pair in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))


def schema_of(database: sqlite3.Connection) -> bytes:
    digest = new_hash()
    for (statement,) in database.execute("SELECT sql FROM sqlite_master ORDER BY name"):
        digest.update((statement or "").encode())
    return digest.digest()


def tables_of(database: sqlite3.Connection) -> Iterator[tuple[str, int]]:
    """Each table's quoted name and its number of columns."""
    query = "SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY name"
    for (name,) in database.execute(query).fetchall():
        yield f'"{name}"', len(database.execute(f'SELECT * FROM "{name}" LIMIT 0').description)
