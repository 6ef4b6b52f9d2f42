"""Read a state back. The bytes may be anyone's, so they choose no code and state no size freely.

No function, import or SQL statement comes from them. What they cannot show is that any inputs
lead to this state: only a replay can.
"""

import sqlite3
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from enum import Enum
from math import prod
from typing import Any, TypeVar

import msgspec
import numpy as np

from busproof.checkpoints import records
from busproof.checkpoints.records import CONTAINERS, LENGTH, PLAIN, BadCheckpoint, Kind
from busproof.checkpoints.saving import Writer

_HEX_DIGITS_MAX = 100
_RAW_BYTES_PER_PIECE = 1 << 20
_State = TypeVar("_State")


def load(read: Callable[[int], bytes], blank: _State) -> _State:
    """`blank` is a new state, whose empty databases are filled. Raises BadCheckpoint."""
    if read(len(records.MAGIC)) != records.MAGIC:
        raise BadCheckpoint("it does not start as a state of this encoding does")
    try:
        (state,) = _Reader(read, blank).values(1)
    except BadCheckpoint:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
        raise BadCheckpoint(f"a record is malformed ({type(error).__name__})") from error
    except (sqlite3.Error, RecursionError, msgspec.DecodeError) as error:
        raise BadCheckpoint(f"a record cannot be read ({type(error).__name__})") from error
    _require(not read(1), "bytes follow its end")
    _require(type(state) is type(blank), "it holds something else than a state")
    _require(vars(state).keys() == vars(blank).keys(), "it is the state of another program")
    return state  # type: ignore[no-any-return]


class _Reader:
    def __init__(self, read: Callable[[int], bytes], blank: object) -> None:
        self._read = read
        self._bytes_left, self._values_left = records.BYTES_MAX, records.VALUES_MAX
        self._changeable: list[Any] = []
        self._depth = self._copying = 0
        survey = Writer(lambda _: None)
        survey.value(blank)
        self._databases = [db for db in survey.changeable if isinstance(db, sqlite3.Connection)]

    def values(self, count: int) -> Iterator[Any]:
        _require(0 <= count <= self._values_left, f"it holds over {records.VALUES_MAX:,} values")
        _require(self._depth <= records.DEPTH_MAX, "its values are nested too deeply")
        self._values_left -= count
        self._depth += 1
        while count:
            kind, *fields = self._record()
            found = fields if kind == Kind.PLAIN else [self._value(kind, fields)]
            _require(0 < len(found) <= count, "a record holds more or fewer values than are due")
            count -= len(found)
            yield from found
        self._depth -= 1

    def _record(self) -> list[Any]:
        (size,) = LENGTH.unpack(self._raw(LENGTH.size))
        _require(size <= records.RECORD_BYTES_MAX, "a record is too long")
        record: list[Any] = msgspec.msgpack.decode(self._raw(size), type=list)
        _require(PLAIN.issuperset(map(type, record)), "a record holds what is not a plain value")
        return record

    def _raw(self, size: int) -> bytearray:
        """It grows as the bytes arrive, so a size that is only stated costs nothing."""
        _require(0 <= size <= self._bytes_left, f"it is over {records.BYTES_MAX:,} bytes long")
        self._bytes_left -= size
        raw = bytearray()
        while len(raw) < size:
            piece = self._read(min(size - len(raw), _RAW_BYTES_PER_PIECE))
            _require(bool(piece), "it ends early")
            raw += piece
        return raw

    def _value(self, kind: int, fields: list[Any]) -> Any:
        match kind, *fields:
            case Kind.AGAIN, int(number) if number >= 0:
                return self._changeable[number]
            case Kind.CONTAINER, str(name), int(length), detail:
                return self._container(CONTAINERS[name], length, detail)
            case Kind.RECORD, str(name), int(length):
                return self._fields(_class(name), length)
            case Kind.OBJECT, str(name), *attributes:
                return self._object(_class(name), attributes)
            case Kind.ARRAY, str(dtype), *shape if dtype in records.DTYPES:
                _require(all(type(n) is int and n >= 0 for n in shape), "an array has no shape")
                raw = self._raw(prod(shape[:8]) * np.dtype(dtype).itemsize)
                array = np.frombuffer(raw, dtype).reshape(shape)
                return self._meet(array) if array.size else array
            case Kind.BYTES, int(size), bool(changeable):
                return self._meet(self._raw(size)) if changeable else bytes(self._raw(size))
            case Kind.NUMBER, None, str(digits) if len(digits) <= _HEX_DIGITS_MAX:
                return int(digits, 16)
            case Kind.NUMBER, str(dtype), str(digits) if dtype in records.DTYPES:
                return np.dtype(dtype).type(int(digits, 16))
            case Kind.MEMBER, str(name), str(member) if issubclass(cls := _class(name), Enum):
                return cls[member]
            case (Kind.UNSET,):
                return msgspec.UNSET
            case Kind.DATABASE, bytes(schema), *cells:
                return self._database(schema, cells)
        raise BadCheckpoint("a record is of no known kind")

    def _meet(self, value: Any) -> Any:
        if not (self._copying or records.is_frozen(type(value))):
            self._changeable.append(value)
        return value

    def _container(self, cls: Any, length: int, detail: Any) -> Any:
        if records.is_frozen(cls):
            return cls(list(self.values(length)))
        if cls is defaultdict:
            value = self._meet(defaultdict(CONTAINERS.get(detail) or _class(detail)))
        else:
            value = self._meet(deque(maxlen=detail) if cls is deque else cls())
        if isinstance(value, dict):
            members = list(self.values(2 * length))
            dict.update(value, zip(members[:length], members[length:], strict=True))
        else:
            (value.update if cls is set else value.extend)(self.values(length))
        return value

    def _fields(self, cls: Any, length: int) -> Any:
        names = cls._fields if issubclass(cls, tuple) else cls.__struct_fields__
        _require(len(names) == length, f"{cls.__name__} has other fields in this program")
        if records.is_frozen(cls):
            self._copying += (is_wire := records.is_wire(cls))
            fields = list(self.values(length))
            self._copying -= is_wire
            named = dict(zip(names, fields, strict=True))
            # JSON leaves out a default only if it is that very string, and not an equal one.
            defaults = getattr(cls, "__struct_defaults__", ())
            for name, default in zip(reversed(names), reversed(defaults), strict=False):
                if type(default) is type(named[name]) is str and default == named[name]:
                    named[name] = default
            return cls(**named)
        value = self._meet(cls(**dict.fromkeys(names)))
        for name, field in zip(names, list(self.values(length)), strict=True):
            setattr(value, name, field)
        return value

    def _object(self, cls: type, attributes: list[Any]) -> Any:
        _require(records.is_ordinary(cls), f"{cls.__name__} cannot be part of a state")
        for name in attributes:
            is_data = name.isidentifier() and not callable(getattr(cls, name, None))
            _require(is_data, f"{cls.__name__} has no such attribute as {name[:40]!r}")
        value = self._meet(object.__new__(cls))
        vars(value).update(zip(attributes, list(self.values(len(attributes))), strict=True))
        return value

    def _database(self, schema: bytes, cells: list[Any]) -> sqlite3.Connection:
        fitting = [db for db in self._databases if records.schema_of(db) == schema]
        _require(bool(fitting), "it holds a database that a new state of this program does not")
        database: sqlite3.Connection = self._meet(fitting[0])
        self._databases.remove(database)
        for (table, columns), count in zip(list(records.tables_of(database)), cells, strict=True):
            database.execute(f"DELETE FROM {table}")
            rows = zip(*[self.values(count)] * columns, strict=True)
            database.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * columns)})", rows)
        return database


def _class(name: str) -> type:
    if (cls := records.class_named(name)) is None:
        raise BadCheckpoint(f"this program has no class {name[:80]!r}")
    return cls


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise BadCheckpoint(fault)
