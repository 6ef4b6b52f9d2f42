"""Versioned timetables in SQLite: chunks are checked and staged, then committed at once."""

import hashlib
import sqlite3
from collections.abc import Iterator, Sized
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Ints, ints
from busproof.city import packing
from busproof.city.registry import Registry
from busproof.wire import admin, replies
from busproof.wire.codes import Code, Rejection
from busproof.wire.notices import TimetableNotice
from busproof.wire.reports import key_of
from busproof.wire.timetable import (
    CHUNK_PATH_M_MAX,
    COUNTS_MAX,
    PATTERN_M_MAX,
    Chunk,
    Day,
    Frequency,
    Line,
    Pattern,
    Timetable,
    Timing,
    Trip,
)

_VERSIONS_KEPT = 12  # Older ones keep their lines and patterns, so that fines can be drawn.
_PENDING_MAX = 3
_CELLS_MAX = 2_000_000
_CHUNKS_MAX = 1000
_STORED_BYTES_MAX = 128_000_000  # Of one timetable, as `_bytes_of` counts.
_BYTES_PER_ROW = 48  # SQLite's key and index.
_BYTES_PER_FREQUENCY, _BYTES_PER_SERVICE = 100, 10  # These take far more when loaded than stored.
_BYTES_PER_SEGMENT, _BYTES_PER_CELL = 28, (8, 2)  # A cell's number, and its segment's.
_TRIP_COLUMNS = 11  # Those of _trip_row.
_TRIP_IDS_PER_ROW = 32
_PAGE_BYTES = 16_384  # Several patterns fit, so little of a page is left empty.

_Frequencies = dict[int, tuple[Frequency, ...]]  # By trip.


@dataclass
class _Draft:
    """The timetable that is being received."""

    id: str = ""
    chunks: int = 0
    lines: dict[str, str] = field(default_factory=dict)  # Each id with its agency.
    pattern_stops: list[int] = field(default_factory=list)
    pattern_agency: list[str] = field(default_factory=list)
    timings: list[tuple[int, int, int]] = field(default_factory=list)  # Stops, duration, digest.
    trips: int = 0
    days: int = 0
    last_day_start: int = -1
    cells: int = 0
    stored_bytes: int = 0


@dataclass(frozen=True)
class CheckedChunk:
    chunk: Chunk
    segments: list[Ints]  # Of each pattern.
    cells: int
    stored_bytes: int


class Timetables:
    def __init__(self) -> None:
        # The machine snapshots its memory, so a file would add cost and no safety.
        self._db = sqlite3.connect(":memory:", check_same_thread=False)
        self._db.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        self._db.execute(
            "CREATE TABLE part (version INTEGER, kind TEXT, position INTEGER, body BLOB,"
            " PRIMARY KEY (version, kind, position))"
        )
        self._draft = _Draft()
        self._published: list[TimetableNotice] = []
        self._retired = self._forgotten = 0
        self._in_use: list[int] = []  # Being judged by, so kept whatever is published meanwhile.

    @property
    def _next_version(self) -> int:
        return self._published[-1].version + 1 if self._published else 1

    def check_chunk(self, chunk: Chunk) -> CheckedChunk:
        """Chunk 0 starts afresh; any other must be the next of the timetable being received."""
        draft = self._draft if chunk.index else _Draft(chunk.id)
        if (chunk.id, chunk.index) != (draft.id, draft.chunks):
            raise Rejection(Code.CONFLICT, f"chunk {chunk.index} is out of order; resend from 0")
        part = chunk.part
        _check_counts(part, draft)
        ids = [line.id for line in part.lines]
        _require(
            len(draft.lines | dict.fromkeys(ids)) == len(draft.lines) + len(ids), "repeated line"
        )
        lengths_dm = [_check_pattern(pattern, len(draft.lines)) for pattern in part.patterns]
        _require(sum(lengths_dm) <= CHUNK_PATH_M_MAX * 10, "too much path in one chunk")
        paths = [geometry.path_of(*pattern.points()) for pattern in part.patterns]
        cells = draft.cells + sum(len(path.cell) for path in paths)
        _require(cells <= _CELLS_MAX, "the network is too large for one application")
        for timing in part.timings:
            _check_timing(timing)
        for trip in part.trips:
            _check_trip(trip, draft)
        starts = [draft.last_day_start, *(day.start for day in part.days)]
        _require(all(a < 0 or b - a >= 20 * 3600 for a, b in pairwise(starts)), "days out of order")
        stored_bytes = _bytes_of(part, paths)
        if draft.stored_bytes + stored_bytes > _STORED_BYTES_MAX:
            detail = f"the timetable takes over {_STORED_BYTES_MAX // 10**6} MB; publish fewer days"
            raise Rejection(Code.LIMIT_REACHED, detail)
        return CheckedChunk(chunk, [path.segments for path in paths], cells, stored_bytes)

    def stage(self, checked: CheckedChunk) -> None:
        chunk, part = checked.chunk, checked.chunk.part
        if chunk.index == 0:
            self._db.execute("DELETE FROM part WHERE version = ?", (self._next_version,))
            self._draft = _Draft(chunk.id)
        draft = self._draft
        self._insert("line", len(draft.lines), part.lines)
        self._insert("pattern", len(draft.pattern_stops), part.patterns)
        self._insert("timing", len(draft.timings), part.timings)
        self._insert("day", draft.days, part.days)
        if part.patterns:
            counts = [segments.shape[1] for segments in checked.segments]
            table = packing.pack(np.concatenate(checked.segments, axis=1))
            self._insert("segment table", len(draft.pattern_stops), [(table, counts)])
        if part.trips:
            self._stage_trips(part.trips)
        draft.chunks += 1
        draft.stored_bytes += checked.stored_bytes
        draft.lines.update((line.id, line.agency) for line in part.lines)
        agencies = list(draft.lines.values())
        draft.pattern_agency += [agencies[pattern.line] for pattern in part.patterns]
        draft.pattern_stops += [len(pattern.stops) for pattern in part.patterns]
        draft.timings += [(len(t.arrival_s), _duration_s(t), _digest(t)) for t in part.timings]
        draft.trips += len(part.trips)
        draft.days += len(part.days)
        draft.last_day_start = part.days[-1].start if part.days else draft.last_day_start
        draft.cells = checked.cells

    def _stage_trips(self, trips: list[Trip]) -> None:
        draft = self._draft
        rows = (_trip_row(trip, draft) for trip in trips)
        table = np.fromiter(rows, (np.int64, _TRIP_COLUMNS), len(trips))
        windows = [(at, t.frequencies) for at, t in enumerate(trips, draft.trips) if t.frequencies]
        self._insert("trip table", draft.trips, [(packing.pack(table.T), windows)])
        for first in range(0, len(trips), _TRIP_IDS_PER_ROW):
            ids = [trip.id for trip in trips[first : first + _TRIP_IDS_PER_ROW]]
            self._insert("trip ids", draft.trips + first, [ids])

    def check_commit(self, command: admin.CommitTimetable, now: int) -> None:
        if (command.id, command.chunks) != (self._draft.id, self._draft.chunks):
            received = self._draft.chunks if command.id == self._draft.id else 0
            raise Rejection(Code.CONFLICT, f"{received} of {command.chunks} chunks have arrived")
        start = command.effective_from or now
        if sum(now < entry.effective_from < start for entry in self._published) >= _PENDING_MAX:
            raise Rejection(Code.LIMIT_REACHED, f"{_PENDING_MAX} timetables wait to take effect")

    def commit(self, command: admin.CommitTimetable, effective_from: int) -> TimetableNotice:
        """The new version replaces any that would have taken effect at its time or later."""
        draft, self._draft = self._draft, _Draft()
        self._insert("size", 0, [draft.stored_bytes])
        sizes, version = (len(draft.lines), draft.trips), self._next_version
        if command.version is not msgspec.UNSET and command.version > version:
            query = "UPDATE part SET version = ? WHERE version = ?"
            self._db.execute(query, (version := command.version, self._next_version))
        notice = TimetableNotice(version, command.id, effective_from, command.timezone, *sizes)
        kept = [entry for entry in self._published if entry.effective_from < effective_from]
        self._published = [*kept[1 - _VERSIONS_KEPT :], notice]
        self._drop_unlisted()
        return notice

    def use(self, version: int) -> None:
        """Whether a row can be read must never depend on its being in a cache."""
        if version not in self._in_use:
            self._in_use = [*self._in_use[1 - _VERSIONS_KEPT :], version]
            self._drop_unlisted()

    def _drop_unlisted(self) -> None:
        kept = [*self._in_use, *(entry.version for entry in self._published), self._next_version]
        for after, before in pairwise([0, *sorted(kept)]):
            self._db.execute("DELETE FROM part WHERE version > ? AND version < ?", (after, before))

    def retire(self, version: int) -> None:
        """Nothing more will be judged by this version or an older one."""
        self._retired = version

    def keep_from(self, version: int | None) -> None:
        """Forget the retired versions, but for this one and later ones, which statements need."""
        last = self._retired if version is None else min(self._retired, version - 1)
        if last > self._forgotten:
            self._forgotten = last
            self._in_use = [each for each in self._in_use if each > last]
            self._drop_unlisted()
            self._db.execute(
                "DELETE FROM part WHERE version <= ? AND kind NOT IN ('line', 'pattern')", (last,)
            )

    def in_force(self, time: int) -> TimetableNotice | None:
        return next((e for e in reversed(self._published) if e.effective_from <= time), None)

    def is_published(self, version: int | None) -> bool:
        return any(entry.version == version for entry in self._published)

    def version_at(self, time: int) -> int | None:
        entry = self.in_force(time)
        return entry.version if entry else None

    def timezone(self, version: int | None) -> str:
        return next((e.timezone for e in self._published if e.version == version), "")

    def lines(self, version: int) -> list[Line]:
        return list(self._all(version, "line", Line))

    def days(self, version: int) -> list[Day]:
        return list(self._all(version, "day", Day))

    def patterns(self, version: int) -> Iterator[Pattern]:
        return self._all(version, "pattern", Pattern)

    def segments(self, version: int) -> tuple[Iterator[Ints], Ints]:
        """The columns of all patterns' segments, and how many each pattern has."""
        form = tuple[list[packing.Packed], list[int]]
        parts = list(self._all(version, "segment table", form))
        columns = packing.unpack([table for table, _ in parts], geometry.ALONG + 1)
        return columns, ints([count for _, counts in parts for count in counts])

    def trip_columns(self, version: int) -> tuple[Iterator[Ints], _Frequencies]:
        """The columns of the table of trips, and the frequencies of those that have any."""
        form = tuple[list[packing.Packed], list[tuple[int, tuple[Frequency, ...]]]]
        parts = list(self._all(version, "trip table", form))
        columns = packing.unpack([table for table, _ in parts], _TRIP_COLUMNS)
        return columns, dict(pair for _, windows in parts for pair in windows)

    def trips(self, version: int) -> tuple[Ints, _Frequencies]:
        """The same, with a row for each trip."""
        columns, frequencies = self.trip_columns(version)
        return np.stack(list(columns)).T, frequencies

    def pattern(self, version: int, position: int) -> Pattern:
        return msgspec.msgpack.decode(self._one(version, "pattern", position), type=Pattern)

    def timing(self, version: int, position: int) -> Timing:
        return msgspec.msgpack.decode(self._one(version, "timing", position), type=Timing)

    def stored_bytes(self, version: int) -> int:
        return msgspec.msgpack.decode(self._one(version, "size", 0), type=int)

    def trip_id(self, version: int, position: int) -> str:
        query = (
            "SELECT position, body FROM part WHERE version = ? AND kind = 'trip ids'"
            " AND position <= ? ORDER BY position DESC LIMIT 1"
        )
        for first, body in self._db.execute(query, (version, position)).fetchall():
            ids: list[str] = msgspec.msgpack.decode(body)
            if position < first + len(ids):
                return ids[int(position - first)]
        raise Rejection(Code.NOT_FOUND, f"timetable {version} keeps no trip {position}")

    def describe_lines(self, version: int | None, registry: Registry) -> replies.LinesReply:
        if version is None or not self.is_published(version):
            raise Rejection(Code.NOT_FOUND, "no such timetable is kept")
        lines = []
        for line in self.lines(version):
            operator = registry.operator_of_line(line.id, line.agency)
            lines.append(replies.LineEntry(line.id, line.name, line.long_name, operator, []))
        for position, pattern in enumerate(self.patterns(version)):
            lines[pattern.line].patterns.append(position)
        return replies.LinesReply(version, self.timezone(version), lines)

    def describe_shape(self, version: int, position: int) -> replies.ShapeReply:
        if version >= self._next_version:
            raise Rejection(Code.NOT_FOUND, f"timetable {version} is not published")
        pattern = self.pattern(version, position)
        line = msgspec.msgpack.decode(self._one(version, "line", pattern.line), type=Line)
        lat_e5, lon_e5 = pattern.points()
        return replies.ShapeReply(
            line=line.id,
            shape_id=pattern.shape_id,
            has_shape=pattern.has_shape,
            direction=pattern.direction,
            headsign=pattern.headsign,
            points=list(zip(lat_e5.tolist(), lon_e5.tolist(), strict=True)),
            stops=pattern.stops,
        )

    def _insert(self, kind: str, first: int, rows: list[Any]) -> None:
        self._db.executemany(
            "INSERT INTO part VALUES (?, ?, ?, ?)",
            (
                (self._next_version, kind, position, msgspec.msgpack.encode(row))
                for position, row in enumerate(rows, first)
            ),
        )

    def _all(self, version: int, kind: str, form: Any) -> Iterator[Any]:
        decoder = msgspec.msgpack.Decoder(form)
        query = "SELECT body FROM part WHERE version = ? AND kind = ? ORDER BY position"
        return (decoder.decode(body) for (body,) in self._db.execute(query, (version, kind)))

    def _one(self, version: int, kind: str, position: int) -> bytes:
        query = "SELECT body FROM part WHERE version = ? AND kind = ? AND position = ?"
        row = self._db.execute(query, (version, kind, position)).fetchone()
        if row is None:
            raise Rejection(Code.NOT_FOUND, f"timetable {version} keeps no {kind} {position}")
        return bytes(row[0])


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise Rejection(Code.INVALID_TIMETABLE, fault)


def _bytes_of(part: Timetable, paths: list[geometry.Path]) -> int:
    """What a chunk counts for: its rows, unpacked. The limit must not hang on how they are kept."""
    rows = [*part.lines, *part.patterns, *map(_blank_row, paths), *part.timings, *part.days]
    rows += [trip.id for trip in part.trips]
    return (
        len(msgspec.msgpack.encode(rows))
        + _BYTES_PER_ROW * len(rows)
        + 8 * _TRIP_COLUMNS * len(part.trips)
        + _BYTES_PER_FREQUENCY * sum(len(trip.frequencies) for trip in part.trips)
        + _BYTES_PER_SERVICE * sum(len(day.services) for day in part.days)
    )


def _check_counts(part: Timetable, draft: _Draft) -> None:
    received: tuple[Sized, ...] = (
        draft.lines,
        draft.pattern_stops,
        draft.timings,
        range(draft.trips),
        range(draft.days),
    )
    for (table, count_max), before in zip(COUNTS_MAX.items(), received, strict=True):
        _require(len(before) + len(getattr(part, table)) <= count_max, f"over {count_max} {table}")
    _require(draft.chunks < _CHUNKS_MAX, f"over {_CHUNKS_MAX} chunks")


def _check_pattern(pattern: Pattern, lines: int) -> int:
    """The pattern's length in decimetres."""
    _require(pattern.line < lines, "a pattern names a line that no earlier chunk holds")
    _require(
        len(pattern.lat_steps_e5) == len(pattern.lon_steps_e5), "a path's steps do not pair up"
    )
    lat_e5, lon_e5 = pattern.points()
    on_earth = np.abs(lat_e5).max() <= 90_00000 and np.abs(lon_e5).max() <= 180_00000
    _require(bool(on_earth), "a path leaves the range of latitude and longitude")
    _require(bool(np.ptp(lon_e5) <= 20_00000), "a path spans over 20 degrees of longitude")
    length_dm = int(geo.along_dm(lat_e5, lon_e5)[-1])
    _require(length_dm <= PATTERN_M_MAX * 10, f"a path is over {PATTERN_M_MAX // 1000} km long")
    along_dm = [*(stop.along_dm for stop in pattern.stops), length_dm]
    _require(along_dm == sorted(along_dm), "a pattern's stops are out of order, or past its end")
    return length_dm


def _check_timing(timing: Timing) -> None:
    _require(len(timing.arrival_s) == len(timing.departure_s), "a timing's times do not pair up")
    pairs = list(zip(timing.arrival_s, timing.departure_s, strict=True))
    times = [time for pair in pairs for time in pair if time >= 0]
    _require(times == sorted(times), "a timing's times fall")
    timed = all(stop < len(pairs) and min(pairs[stop]) >= 0 for stop in timing.timepoints)
    _require(timed, "a timepoint lacks its arrival or its departure")
    _require(all(a < b for a, b in pairwise(timing.timepoints)), "timepoints are out of order")
    called = all(stop < len(pairs) for stop in timing.set_down_only)
    _require(called, "a timing sets down at a stop that it lacks")


def _check_trip(trip: Trip, draft: _Draft) -> None:
    known = trip.pattern < len(draft.pattern_stops) and trip.timing < len(draft.timings)
    _require(known, f"trip {trip.id!r} names a pattern or timing that no earlier chunk holds")
    paired = draft.pattern_stops[trip.pattern] == draft.timings[trip.timing][0]
    _require(paired, f"trip {trip.id!r} has more or fewer times than stops")
    ordered = all(window.start_s < window.end_s for window in trip.frequencies)
    _require(ordered, f"trip {trip.id!r} has a frequency that ends before it starts")


def _duration_s(timing: Timing) -> int:
    return max(0, *timing.arrival_s, *timing.departure_s, 0)


def _digest(timing: Timing) -> int:
    """The same for timings that have the same times."""
    times = msgspec.msgpack.encode((timing.arrival_s, timing.departure_s))
    return int.from_bytes(hashlib.sha256(times).digest()[:7], "little")


def _trip_row(trip: Trip, draft: _Draft) -> tuple[int, ...]:
    start_s = -1 if trip.frequencies else trip.start_s
    agency, (_, duration_s, digest) = draft.pattern_agency[trip.pattern], draft.timings[trip.timing]
    return (
        *(key_of(trip.id), trip.pattern, trip.timing, trip.service, start_s, duration_s),
        *(digest, trip.owed, key_of(trip.block)),
        *(prefixed_key(agency, trip.id), prefixed_key(agency, trip.block)),
    )


def prefixed_key(agency: str, name: str) -> int:
    """The key of an id as some live feeds spell it, behind its agency's; or 0."""
    return key_of(f"{agency}_{name}") if agency and name else 0


def _blank_row(path: geometry.Path) -> list[bytes]:
    """A row of the size that the path counts for."""
    cells = [bytes(size * len(path.cell)) for size in _BYTES_PER_CELL]
    return [bytes(_BYTES_PER_SEGMENT * path.segments.shape[1]), *cells]
