"""Write all that a state holds, piece by piece, so that hashing it needs no second copy."""

import sqlite3
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from enum import Enum
from itertools import chain, groupby, islice
from typing import Any

import msgspec
import numpy as np

from busproof.checkpoints import records
from busproof.checkpoints.records import CONTAINERS, LENGTH, PLAIN, Kind, Unsaveable

_VALUES_PER_RECORD = 512
_RAW_BYTES_PER_PIECE = 1 << 20
# In about a nanosecond of a host on which a signature check takes 92,000.
_WORK_PER_BYTE, _WORK_PER_VALUE, _WORK_PER_PIECE = 2, 300, 2500

Sink = Callable[[bytes | bytearray | memoryview], object]


def save(state: object, sink: Sink) -> None:
    """Raises Unsaveable."""
    sink(records.MAGIC)
    Writer(sink).value(state)


def hash_of(state: object, work_max: int) -> str | None:
    """None if it takes more work than that, which every machine counts alike."""
    digest = records.new_hash()

    def sink(piece: bytes | bytearray | memoryview) -> None:
        writer.work += _WORK_PER_PIECE + _WORK_PER_BYTE * len(piece)
        if writer.work > work_max:
            raise _TooMuchWork
        digest.update(piece)

    writer = Writer(sink)
    try:
        sink(records.MAGIC)
        writer.value(state)
    except _TooMuchWork:
        return None
    return digest.hexdigest()


class _TooMuchWork(Exception):
    pass


class Writer:
    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._encode = msgspec.msgpack.Encoder().encode
        self._numbers: dict[int, int] = {}
        self._depth = self._copying = self.work = 0
        self.changeable: list[object] = []  # In the order met. Two owners of one keep sharing it.

    def value(self, value: Any) -> None:
        cls = type(value)
        if cls in PLAIN:
            self._plain([value])
        elif not self._copying and id(value) in self._numbers:
            self._record(Kind.AGAIN, self._numbers[id(value)])
        elif self._depth == records.DEPTH_MAX:
            raise Unsaveable(f"values nested over {records.DEPTH_MAX} deep")
        else:
            self._depth += 1
            self._WRITERS.get(cls, Writer._instance)(self, value)
            self._depth -= 1

    def _values(self, values: Iterable[Any]) -> None:
        rest = iter(values)
        while part := list(islice(rest, _VALUES_PER_RECORD)):
            self.work += _WORK_PER_VALUE * len(part)
            if PLAIN.issuperset(map(type, part)):
                self._plain(part)
                continue
            for is_plain, run in groupby(part, lambda value: type(value) in PLAIN):
                if is_plain:
                    self._plain(list(run))
                else:
                    for value in run:
                        self.value(value)

    def _plain(self, values: list[Any]) -> None:
        try:
            record = self._encode([Kind.PLAIN, *values])
        except OverflowError:  # An integer of over 64 bits.
            record = b""
        if 0 < len(record) <= records.RECORD_BYTES_MAX:
            self._sink(LENGTH.pack(len(record)) + record)
        elif len(values) > 1:
            self._plain(values[: len(values) // 2])
            self._plain(values[len(values) // 2 :])
        elif isinstance(values[0], int):
            self._record(Kind.NUMBER, None, hex(values[0]))
        elif isinstance(values[0], bytes):
            self._bytes(values[0])
        else:
            raise Unsaveable("a string of over a megabyte")

    def _record(self, *fields: object) -> None:
        record = self._encode(fields)
        self._sink(LENGTH.pack(len(record)) + record)

    def _meet(self, value: object) -> None:
        if not (self._copying or records.is_frozen(type(value))):
            self._numbers[id(value)] = len(self.changeable)
            self.changeable.append(value)

    def _container(self, value: Any) -> None:
        self._meet(value)
        members: Iterable[Any] = value
        detail: str | int | None = None
        if isinstance(value, dict):
            members = chain(value, value.values())  # In their order, which decides later results.
        elif isinstance(value, set | frozenset):
            members = _in_order(value)
        if isinstance(value, deque):
            detail = value.maxlen
        elif isinstance(value, defaultdict):
            detail = _name(value.default_factory)
        self._record(Kind.CONTAINER, type(value).__name__, len(value), detail)
        self._values(members)

    def _bytes(self, value: bytes | bytearray) -> None:
        if changeable := isinstance(value, bytearray):
            self._meet(value)
        self._record(Kind.BYTES, len(value), changeable)
        self._sink(value)

    def _array(self, value: Any) -> None:
        if value.dtype.str not in records.DTYPES:
            raise Unsaveable(f"an array of {value.dtype}")
        self._record(Kind.ARRAY, value.dtype.str, *value.shape)
        if value.size:  # An empty one cannot change, and is often a shared constant.
            self._meet(value)
            rows = np.atleast_1d(value)
            step = max(_RAW_BYTES_PER_PIECE * len(rows) // value.nbytes, 1)
            for first in range(0, len(rows), step):
                self._sink(np.ascontiguousarray(rows[first : first + step]).data.cast("B"))

    def _database(self, database: sqlite3.Connection) -> None:
        self._meet(database)
        tables = list(records.tables_of(database))
        cells = [
            database.execute(f"SELECT count(*) FROM {table}").fetchone()[0] * columns
            for table, columns in tables
        ]
        self._record(Kind.DATABASE, records.schema_of(database), *cells)
        for table, _ in tables:
            rows = database.execute(f"SELECT * FROM {table} NOT INDEXED")  # In the order of keys.
            self._values(chain.from_iterable(rows))

    def _instance(self, value: Any) -> None:
        cls = type(value)
        if value is msgspec.UNSET:
            self._record(Kind.UNSET)
        elif isinstance(value, np.generic) and value.dtype.str in records.DTYPES:
            self._record(Kind.NUMBER, value.dtype.str, hex(value.item()))
        elif isinstance(value, Enum):
            self._record(Kind.MEMBER, _name(cls), value.name)
        elif isinstance(value, msgspec.Struct | tuple):
            fields = value if isinstance(value, tuple) else msgspec.structs.astuple(value)
            self._meet(value)
            self._record(Kind.RECORD, _name(cls), len(fields))
            self._copying += (is_wire := records.is_wire(cls))
            self._values(fields)
            self._copying -= is_wire
        else:
            self._object(value, _name(cls))

    def _object(self, value: object, name: str) -> None:
        if not records.is_ordinary(type(value)):
            raise Unsaveable(f"a {name}, with slots or a built-in base")
        self._meet(value)
        attributes = [each for each in vars(value) if each not in records.derived(type(value))]
        self._record(Kind.OBJECT, name, *attributes)
        for attribute in attributes:
            try:
                self.value(vars(value)[attribute])
            except Unsaveable as error:
                error.path.append(f"{type(value).__name__}.{attribute}")
                raise

    _WRITERS: dict[type, Callable[["Writer", Any], None]] = {
        **dict.fromkeys(CONTAINERS.values(), _container),
        bytearray: _bytes,
        np.ndarray: _array,
        sqlite3.Connection: _database,
    }


def _name(cls: Any) -> str:
    if cls in CONTAINERS.values():
        return str(cls.__name__)
    if isinstance(cls, type) and records.class_named(name := records.name_of(cls)) is cls:
        return name
    raise Unsaveable(f"a {getattr(cls, '__qualname__', type(cls).__name__)}")


def _in_order(members: set[Any] | frozenset[Any]) -> list[Any]:
    try:
        return sorted(members)
    except TypeError as error:
        raise Unsaveable("a set whose members have no order") from error
