"""The timetable in force, as columns: lines, paths and trips."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from itertools import islice

import msgspec
import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic import geo, geometry, grid
from busproof.arithmetic.columns import (
    Ints,
    among,
    first_of_each,
    ints,
    matches,
    places_in,
    starts_of,
)
from busproof.city.cells import Cells, cells_of
from busproof.city.timetables import Timetables, prefixed_key
from busproof.wire.reports import key_of
from busproof.wire.timetable import Pattern, Timing

PATTERN_BITS = 13
_PATTERNS_CACHED = 16  # As objects, each takes some 25 kB.
_TIMINGS_CACHED = 64
AS_NAME = AS_BLOCK = 1 << 32  # Added to a key that is known to be a short name's, or a block's.


class Network:
    """Lines, patterns and trips are known by their position in the published timetable.

    A *course* is a line's direction: the patterns that a waiting passenger takes as one service.
    """

    def __init__(self, timetables: Timetables, version: int) -> None:
        self.version = version
        self._timetables = timetables
        timetables.use(version)
        self.stored_bytes = timetables.stored_bytes(version)
        self.lines = timetables.lines(version)
        self.days = timetables.days(version)
        self.day_start = ints([day.start for day in self.days])
        self._load_segments()
        self._load_patterns()
        self._index_lines()
        self._load_trips()

    @cached_property
    def pattern(self) -> Callable[[int], Pattern]:
        return lru_cache(_PATTERNS_CACHED)(partial(self._timetables.pattern, self.version))

    @cached_property
    def timing(self) -> Callable[[int], Timing]:
        return lru_cache(_TIMINGS_CACHED)(partial(self._timetables.timing, self.version))

    @cached_property
    def _cells(self) -> Cells:
        return cells_of(self.segments, self._first_segment, self._last_point)

    @property
    def cell_key(self) -> Ints:
        return self._cells.key

    @property
    def cell_first(self) -> Ints:
        return self._cells.first

    @property
    def cell_segment(self) -> NDArray[np.int32]:
        return self._cells.segment

    def release(self) -> None:
        """Free the indexes that follow a fleet. Any that is needed again is built again."""
        for name in ("_cells", "_lines_by_cell", "_trip_index"):
            vars(self).pop(name, None)

    def _load_segments(self) -> None:
        columns, counts = self._timetables.segments(self.version)
        self._first_segment = starts_of(counts)
        # With a spare column, a row has 32 bytes, and is gathered in one move.
        self.segments = np.zeros((self._first_segment[-1], geometry.ALONG + 2), np.int32)
        for position, column in enumerate(columns):
            self.segments[:, position] = column

    def _load_trips(self) -> None:
        """The columns that nobody does sums on are narrow."""
        columns, self.frequencies = self._timetables.trip_columns(self.version)
        self.trip_key, self.trip_pattern, self.trip_timing = islice(columns, 3)
        self.trip_service = next(columns).astype(np.int32)
        self.trip_start_s, self.trip_duration_s = islice(columns, 2)  # -1 starts by frequencies.
        digest = next(columns)
        # Equal for trips with the same times.
        self.trip_times = _distinct(digest).searchsorted(digest).astype(np.int32)
        self.trip_owed = next(columns).astype(np.int8)
        self.trip_block = next(columns)  # A key.
        self.trip_line = self.line[self.trip_pattern]
        self._index_prefixes(*columns)

    def _load_patterns(self) -> None:
        patterns = self._timetables.patterns(self.version)
        rows, calls, last_points = [], [], []
        numbers: dict[tuple[object, ...], int] = {}
        for position, pattern in enumerate(patterns):
            rows.append(self._describe(position, pattern))
            last_points.append((sum(pattern.lat_steps_e5), sum(pattern.lon_steps_e5)))
            stops = pattern.line, msgspec.msgpack.encode([stop.id for stop in pattern.stops])
            calls.append(numbers.setdefault(stops, len(numbers)))
        self.calls = ints(calls)  # Equal for patterns with the same line and stops.
        self._last_point = ints(last_points).reshape(-1, 2)
        table = ints(rows).reshape(-1, 9).T.copy()
        self.line, self.has_shape, direction, self.start_dm, self.end_dm = table[:5]
        self.terminals = table[5:]  # Latitude and longitude of the first stop, then of the last.
        self.length_dm = self.end_dm - self.start_dm

        # Where a line does not state directions, its first pattern's heading stands for one.
        east, north = geo.offset_dm(*self.terminals)
        lines, first = np.unique(self.line, return_index=True)
        model = first[np.searchsorted(lines, self.line)]
        opposed = east * east[model] + north * north[model] < 0
        unstated = np.isin(self.line, self.line[direction < 0])
        self.course = self.line * 2 + np.where(unstated, opposed, direction)

    def _describe(self, position: int, pattern: Pattern) -> tuple[int, ...]:
        if len(pattern.stops) > 1 and pattern.stops[0].along_dm < pattern.stops[-1].along_dm:
            first, last = pattern.stops[0], pattern.stops[-1]
            span = first.along_dm, last.along_dm
            ends = first.lat_e5, first.lon_e5, last.lat_e5, last.lon_e5
        else:
            final = self.path(position)[:, -1].tolist()
            span = 0, final[geometry.ALONG] + final[geometry.LENGTH]
            lats, lons = pattern.lat_steps_e5, pattern.lon_steps_e5
            ends = lats[0], lons[0], sum(lats), sum(lons)
        # The shape of a ferry or a railway is a sketch, which binds nobody.
        has_shape = pattern.has_shape and self.lines[pattern.line].on_streets
        return pattern.line, has_shape, pattern.direction, *span, *ends

    def _index_lines(self) -> None:
        """A line's id wins over another line's short name, which several lines may share."""
        by_id = [(key_of(line.id), position) for position, line in enumerate(self.lines)]
        taken = {key for key, _ in by_id}
        by_name = [(key_of(line.name), position) for position, line in enumerate(self.lines)]
        prefixed = [(prefixed_key(line.agency, line.id), at) for at, line in enumerate(self.lines)]
        names = by_id + [pair for pair in by_name + prefixed if pair[0] and pair[0] not in taken]
        names += [(key + AS_NAME, position) for key, position in by_name if key]
        self._line_key, self._keyed_line = ints(sorted(set(names))).reshape(-1, 2).T.copy()

    @cached_property
    def _trip_index(self) -> tuple[Ints, NDArray[np.int16]]:
        return _lines_by_key(self.trip_key << PATTERN_BITS | self.trip_line)

    def _index_prefixes(self, prefixed_trip: Ints, prefixed_block: Ints) -> None:
        """An id that stands in the timetable is never read as an agency's id and another."""
        of_trip, of_block = prefixed_trip > 0, prefixed_block > 0
        plain = np.append(self.trip_key[of_trip], self.trip_block[of_block] + AS_BLOCK)
        prefixed = np.append(prefixed_trip[of_trip], prefixed_block[of_block] + AS_BLOCK)
        prefixed, first = np.unique(prefixed, return_index=True)
        taken = np.append(np.sort(self.trip_key), _distinct(self.trip_block) + AS_BLOCK)
        free = ~among(taken, prefixed)
        self._prefixed_key, self._plain_key = prefixed[free], plain[first[free]]

    def unprefixed(self, trip_key: Ints) -> Ints:
        """The keys of trips or blocks, with any agency's id taken off the front."""
        if not len(self._prefixed_key):
            return trip_key
        row = np.minimum(places_in(self._prefixed_key, trip_key), len(self._plain_key) - 1)
        return np.where(self._prefixed_key[row] == trip_key, self._plain_key[row], trip_key)

    def lines_named(self, line_key: Ints) -> tuple[Ints, Ints]:
        """Pairs (row, line) for the lines that each key names."""
        row, entry = matches(self._line_key, line_key)
        return row, self._keyed_line[entry]

    def lines_of_trips(self, trip_key: Ints) -> tuple[Ints, Ints]:
        """Pairs (row, line) for the trips that each key names, whenever they run."""
        key, line = self._trip_index
        row, entry = matches(key, trip_key)
        return row, ints(line[entry])

    def lines_near(self, lat_e5: Ints, lon_e5: Ints) -> tuple[Ints, Ints]:
        """Pairs (row, line) for the lines that pass near each position's cell."""
        cell, line = self._lines_by_cell
        row, entry = matches(cell, grid.cell_of(lat_e5, lon_e5))
        return row, ints(line[entry])

    @cached_property
    def _lines_by_cell(self) -> tuple[Ints, NDArray[np.int16]]:
        key = self.cell_key[:-1]
        pairs = self.line[key >> grid.CELL_BITS]
        pairs |= (key & (1 << grid.CELL_BITS) - 1) << PATTERN_BITS
        return _lines_by_key(pairs)

    def path(self, pattern: int) -> Ints:
        """The pattern's table of segments."""
        first, end = self._first_segment[pattern : pattern + 2]
        return ints(self.segments[first:end, :-1].T)

    def trip_id(self, trip: int) -> str:
        return self._timetables.trip_id(self.version, trip)

    def stop_places(self, pattern: int) -> tuple[tuple[int, int], ...]:
        return tuple((stop.lat_e5, stop.lon_e5) for stop in self.pattern(pattern).stops)


def _distinct(values: Ints) -> Ints:
    """`np.unique`, which takes several times as long."""
    values = np.sort(values)
    return values[first_of_each(values)]


def _lines_by_key(pairs: Ints) -> tuple[Ints, NDArray[np.int16]]:
    """Each pair of a key and a line once, in order, as two columns."""
    pairs = _distinct(pairs)
    return pairs >> PATTERN_BITS, (pairs & (1 << PATTERN_BITS) - 1).astype(np.int16)
