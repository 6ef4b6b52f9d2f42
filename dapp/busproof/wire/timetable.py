"""The published timetable, and the compressed chunks in which it travels."""

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta

from busproof.wire import admin
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX, Kind, prefix
from busproof.wire.types import Id, LatE5, LonE5, Name, Strict, UnixTime

if TYPE_CHECKING:
    from busproof.arithmetic.columns import Ints

CHUNK_JSON_BYTES_MAX = 400_000
POINTS_MAX = 4000
STOPS_MAX = 300
PATTERN_M_MAX = 600_000
CHUNK_PATH_M_MAX = 25_000_000
TIME_S_MAX = 48 * 3600
COUNTS_MAX = {"lines": 2000, "patterns": 6000, "timings": 100_000, "trips": 250_000, "days": 800}
SERVICES_MAX = 20_000

_Index = Annotated[int, Meta(ge=0, le=1 << 20)]
_Time = Annotated[int, Meta(ge=0, le=TIME_S_MAX)]
_Offsets = Annotated[list[Annotated[int, Meta(ge=-1, le=TIME_S_MAX)]], Meta(max_length=STOPS_MAX)]
_Steps = Annotated[
    list[Annotated[int, Meta(ge=-360_00000, le=360_00000)]],
    Meta(min_length=2, max_length=POINTS_MAX),
]


class Line(Strict, frozen=True, array_like=True, omit_defaults=True):
    """A report may name a line by its id or by its short name."""

    id: Id
    name: Name = ""
    long_name: Name = ""
    agency: Name = ""
    on_streets: bool = True  # False: a ferry or a railway, held to no corridor and no bus's speed.


class Stop(Strict, frozen=True, array_like=True):
    """A pattern's call at a stop. `along_dm` is measured by `geo.along_dm` and never falls."""

    id: Id
    name: Name
    sequence: Annotated[int, Meta(ge=0, le=1 << 31)]
    lat_e5: LatE5
    lon_e5: LonE5
    along_dm: Annotated[int, Meta(ge=0, le=PATTERN_M_MAX * 10)]
    fits: bool = True  # False: too far from the shape for its times to be judged.


class Pattern(Strict, frozen=True, array_like=True):
    """A path and the stops along it. Without a shape, the path runs from stop to stop.

    The first step is the first point; each later one is the difference from the point before.
    """

    line: _Index
    shape_id: Name
    has_shape: bool
    direction: Annotated[int, Meta(ge=-1, le=1)]  # -1: not stated.
    headsign: Name
    lat_steps_e5: _Steps
    lon_steps_e5: _Steps
    stops: Annotated[list[Stop], Meta(max_length=STOPS_MAX)]

    def points(self) -> tuple["Ints", "Ints"]:
        # `--help` loads this module, and should not wait for numpy.
        from busproof.arithmetic.columns import ints

        return ints(self.lat_steps_e5).cumsum(), ints(self.lon_steps_e5).cumsum()


class Timing(Strict, frozen=True, array_like=True, omit_defaults=True):
    """For each stop, the seconds after the trip's start (-1: blank), which never fall.

    Only the stops listed in `timepoints`, by position, have a time that the operator promised.
    At those in `set_down_only` nobody boards, so the bus need not wait for its time.
    """

    arrival_s: _Offsets
    departure_s: _Offsets
    timepoints: Annotated[list[_Index], Meta(max_length=STOPS_MAX)]
    set_down_only: Annotated[tuple[_Index, ...], Meta(max_length=STOPS_MAX)] = ()


class Frequency(Strict, frozen=True, array_like=True):
    start_s: _Time
    end_s: _Time
    headway_s: Annotated[int, Meta(ge=30, le=86_400)]


class Trip(Strict, frozen=True, array_like=True, omit_defaults=True):
    """With frequencies it promises headways, and `start_s` means nothing. Ids may repeat."""

    id: Id
    pattern: _Index
    timing: _Index
    service: Annotated[int, Meta(ge=0, lt=SERVICES_MAX)]
    start_s: _Time
    frequencies: Annotated[tuple[Frequency, ...], Meta(max_length=200)] = ()
    owed: bool = True  # False: it runs only if booked, or carries nobody. It may still be named.
    block: Name = ""


class Day(Strict, frozen=True, array_like=True):
    """A service day. It starts at local noon less twelve hours, which the publisher works out."""

    date: Annotated[str, Meta(pattern="^[0-9]{4}-[0-9]{2}-[0-9]{2}$", max_length=10)]
    start: UnixTime
    services: Annotated[list[_Index], Meta(max_length=SERVICES_MAX)]


class Timetable(Strict, frozen=True, omit_defaults=True):
    """A whole timetable, or one chunk's part of it. An index points to something sent earlier."""

    lines: list[Line] = []
    patterns: list[Pattern] = []
    timings: list[Timing] = []
    trips: list[Trip] = []
    days: list[Day] = []


class Chunk(Strict, frozen=True):
    id: Id
    index: _Index
    part: Timetable


_LATER_DEFAULTS: dict[type, tuple[object, ...]] = {Line: (True,), Timing: ((),), Trip: (True, "")}


def encode(timetable: Timetable, timezone: str, effective_from: int | None = None) -> list[bytes]:
    """The inputs that publish a timetable, in order: its chunks, then the commit."""
    tables = {t: _written(rows) for t in COUNTS_MAX if (rows := getattr(timetable, t))}
    name = hashlib.sha256(msgspec.json.encode(tables)).hexdigest()[:16]
    chunks: list[bytes] = []
    for table, written in tables.items():
        for rows in _slices(written):
            _pack(name, table, rows, chunks)
    commit = admin.CommitTimetable(name, len(chunks), timezone, effective_from)
    return [*chunks, admin.encode(commit)]


def decode_chunk(payload: bytes) -> Chunk:
    inflater = zlib.decompressobj()
    try:
        text = inflater.decompress(payload[2:], CHUNK_JSON_BYTES_MAX + 1)
    except zlib.error as error:
        raise Rejection(Code.MALFORMED, "the chunk is not zlib data") from error
    if len(text) > CHUNK_JSON_BYTES_MAX:
        raise Rejection(Code.OVERSIZED, f"the chunk expands past {CHUNK_JSON_BYTES_MAX} bytes")
    if not inflater.eof:
        raise Rejection(Code.TRUNCATED, "the chunk's zlib data ends early")
    try:
        return msgspec.json.decode(text, type=Chunk)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Rejection(Code.INVALID_TIMETABLE, str(error)[:300]) from error


def _written(rows: Sequence[Any]) -> list[Any]:
    """Fields that release 0.1.0 lacks are left off where they say nothing, as it refuses them."""
    defaults = _LATER_DEFAULTS.get(type(rows[0]))
    if defaults is None:
        return list(rows)
    written = []
    for row in map(msgspec.structs.astuple, rows):
        for default in reversed(defaults):
            if row[-1] != default:
                break
            row = row[:-1]
        written.append(row)
    return written


def _slices(rows: Sequence[Any]) -> Iterator[Sequence[Any]]:
    first, size, path_m = 0, 0, 0
    for index, row in enumerate(rows):
        row_bytes = len(msgspec.json.encode(row)) + 1
        row_m = _length_m_at_most(row) if isinstance(row, Pattern) else 0
        if size + row_bytes > CHUNK_JSON_BYTES_MAX - 1000 or path_m + row_m > CHUNK_PATH_M_MAX:
            yield rows[first:index]
            first, size, path_m = index, 0, 0
        size += row_bytes
        path_m += row_m
    if rows:
        yield rows[first:]


def _length_m_at_most(pattern: Pattern) -> int:
    return sum(map(abs, pattern.lat_steps_e5[1:] + pattern.lon_steps_e5[1:])) * 9 // 8


def _pack(name: str, table: str, rows: Sequence[Any], chunks: list[bytes]) -> None:
    waiting = [rows]
    while waiting:
        rows = waiting.pop()
        text = msgspec.json.encode(Chunk(name, len(chunks), Timetable(**{table: list(rows)})))
        payload = prefix(Kind.TIMETABLE_CHUNK) + zlib.compress(text, 9)
        if len(payload) <= INPUT_BYTES_MAX:
            chunks.append(payload)
        elif len(rows) > 1:
            waiting += [rows[len(rows) // 2 :], rows[: len(rows) // 2]]
        else:
            raise ValueError(f"one of the timetable's {table} does not fit in an input")
