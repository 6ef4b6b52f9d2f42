"""Read the tables of a GTFS feed, noting what is wrong with each trip."""

from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from busproof.wire.timetable import STOPS_MAX, Line
from busproof_tools.feeds.text import Source, Table, integer
from busproof_tools.feeds.text.values import position_e5, seconds, time_zone
from busproof_tools.feeds.timetables.builder import ID_LENGTH_MAX, NAME_LENGTH_MAX, Place
from busproof_tools.feeds.timetables.fit import Points

CALL_FIELDS = 7  # Sequence, stop, arrival, departure, timepoint, pickup and drop-off.
BLANK = -1
REGULAR, NEVER, BY_PHONE, BY_DRIVER = range(4)  # How passengers board or alight.
_STREET_TYPES = {3, 11, *range(200, 300), *range(700, 900), *range(1500, 1600)}
_ON_DEMAND_TYPES = {715, *range(1500, 1600)}
_integer = lru_cache(maxsize=10_000)(integer)


@dataclass
class TripRows:
    """All that the tables say about one trip."""

    route_id: str
    service_id: str
    shape_id: str
    direction: int
    headsign: str
    block: str
    fault: str = field(default="", compare=False)
    calls: "array[int]" = field(default_factory=lambda: array("i"))
    windows: list[tuple[int, int, int, bool]] = field(default_factory=list)
    bookable_s: tuple[int, int] | None = None  # From its first pickup window to its last.

    @property
    def serves_only_zones(self) -> bool:
        return self.bookable_s is not None and len(self.calls) < 2 * CALL_FIELDS

    def rows(self) -> list[tuple[int, ...]]:
        return sorted(set(zip(*[iter(self.calls)] * CALL_FIELDS, strict=True)))


class Tables:
    def __init__(self, files: Mapping[str, Source]) -> None:
        self._files = files
        self.skipped: list[str] = []
        self.places: list[Place] = []
        self.on_demand_lines: set[str] = set()
        self.marks_timepoints = False
        self._place_numbers: dict[str, int] = {}
        self._place_faults: dict[str, str] = {}

    def _open(self, name: str, required: str, optional: str = "") -> tuple[Table, list[str]]:
        columns = f"{required} {optional}".split()
        table = Table(self._files[name], columns)
        table.require(*required.split())
        return table, columns

    def _has(self, name: str) -> bool:
        return name in self._files and bool(self._files[name].head_text().strip())

    def _rows(self, table: Table, columns: list[str]) -> Iterator[list[str]]:
        return table.rows(*columns, ragged=lambda error: self.skipped.append(str(error)))

    def agencies(self) -> list[list[str]]:
        if not self._has("agency"):
            return []
        table, columns = self._open("agency", "", "agency_id agency_name agency_timezone")
        return list(table.rows(*columns))

    def zone(self) -> ZoneInfo:
        zones = sorted({time_zone(zone).key for _, _, zone in self.agencies() if zone})
        if len(zones) != 1:
            raise ValueError(f"several time zones, {', '.join(zones)}" if zones else "no time zone")
        return ZoneInfo(zones[0])

    def feed_info(self) -> list[str]:
        """The first and last day that the publisher vouches for, and the version; or blanks."""
        if not self._has("feed_info"):
            return ["", "", ""]
        table, columns = self._open("feed_info", "", "feed_start_date feed_end_date feed_version")
        return next(self._rows(table, columns), ["", "", ""])

    def lines(self) -> dict[str, Line]:
        agencies = list(dict.fromkeys(id_ or name for id_, name, _ in self.agencies()))
        optional = "route_short_name route_long_name agency_id route_type"
        table, columns = self._open("routes", "route_id", optional)
        lines: dict[str, Line] = {}
        for route_id, name, long_name, agency, mode in self._rows(table, columns):
            agency = agencies[0] if len(agencies) == 1 else agency
            name, long_name, agency = (text[:NAME_LENGTH_MAX] for text in (name, long_name, agency))
            kind = _code(mode, 3)
            line = Line(route_id, name, long_name, agency, on_streets=kind in _STREET_TYPES)
            if not 0 < len(route_id) <= ID_LENGTH_MAX:
                self.skipped.append(str(table.error("route_id is blank or too long")))
            elif lines.setdefault(route_id, line).agency != line.agency:
                raise table.error(f"route {route_id} is listed under two agencies")
            elif lines[route_id] != line:
                self.skipped.append(str(table.error(f"route {route_id} is listed twice")))
            elif kind in _ON_DEMAND_TYPES:
                self.on_demand_lines.add(route_id)
        return lines

    def trips(self) -> dict[str, TripRows]:
        optional = "shape_id direction_id trip_headsign block_id"
        table, columns = self._open("trips", "trip_id route_id service_id", optional)
        trips: dict[str, TripRows] = {}
        for row in self._rows(table, columns):
            trip_id, route, service, shape, direction, headsign, block = row
            block = block if len(block) <= ID_LENGTH_MAX else ""
            trip = TripRows(route, service, shape, _flag(direction, -1), headsign, block)
            if not trip_id:
                self.skipped.append(str(table.error("trip_id is blank")))
            elif trips.setdefault(trip_id, trip) != trip:
                trips[trip_id].fault = _at(table, "another trip has the same id")
        return trips

    def read_stops(self) -> None:
        table, columns = self._open("stops", "stop_id stop_lat stop_lon", "stop_name")
        for stop_id, lat, lon, name in self._rows(table, columns):
            try:
                if not 0 < len(stop_id) <= ID_LENGTH_MAX:
                    raise ValueError("stop_id is blank or too long")
                place = Place(stop_id, name[:NAME_LENGTH_MAX], *position_e5(lat, lon))
                number = self._place_numbers.setdefault(stop_id, len(self.places))
                if number == len(self.places):
                    self.places.append(place)
                elif self.places[number][2:] != place[2:]:
                    raise ValueError("another stop has the same id")
            except ValueError as error:
                self._place_faults[stop_id] = _at(table, f"stop {stop_id[:60]}: {error}")
        for stop_id in self._place_faults:
            self._place_numbers.pop(stop_id, None)

    def read_calls(self, trips: Mapping[str, TripRows], listed: Collection[str]) -> None:
        required = "trip_id stop_sequence stop_id"
        optional = (
            "arrival_time departure_time timepoint pickup_type drop_off_type "
            "start_pickup_drop_off_window end_pickup_drop_off_window"
        )
        table, columns = self._open("stop_times", required, optional)
        table.require(table.find("arrival_time") or "departure_time")
        strays: dict[str, str] = {}
        numbers = self._place_numbers
        for row in self._rows(table, columns):
            trip_id, sequence, stop_id, arrival, departure, timepoint = row[:6]
            pickup, drop_off, opens, closes = row[6:]
            if timepoint:
                self.marks_timepoints = True
            trip = trips.get(trip_id)
            if trip is None:
                if trip_id not in listed and trip_id not in strays:
                    strays[trip_id] = f"trip {trip_id[:120]}: {_at(table, 'not in trips.txt')}"
                continue
            if trip.fault:
                continue
            try:
                order, promised = _integer(sequence), _flag(timepoint, BLANK, unreadable=0)
                if not 0 <= order < 1 << 31:
                    raise ValueError(f"stop_sequence {sequence} is out of range")
                if len(trip.calls) > 2 * STOPS_MAX * CALL_FIELDS:
                    raise ValueError(f"it has over {STOPS_MAX} stops")
                access = _code(pickup, REGULAR), _code(drop_off, REGULAR)
                if opens or closes:
                    span_s = [
                        *map(seconds, filter(None, (opens, closes))),
                        *(trip.bookable_s or ()),
                    ]
                    trip.bookable_s, access = (min(span_s), max(span_s)), (BY_PHONE, BY_PHONE)
                    if not stop_id:  # A zone, or a group of stops.
                        continue
                call = order, numbers[stop_id], seconds(arrival), seconds(departure), promised
                trip.calls.extend((*call, *access))
            except KeyError:
                unknown = _at(table, f"stop {stop_id[:60]!r} is not in stops.txt")
                trip.fault = self._place_faults.get(stop_id, unknown)
            except ValueError as error:
                trip.fault = _at(table, str(error))
        self.skipped += strays.values()

    def read_frequencies(self, trips: Mapping[str, TripRows]) -> None:
        if not self._has("frequencies"):
            return
        required = "trip_id start_time end_time headway_secs"
        table, columns = self._open("frequencies", required, "exact_times")
        for trip_id, start, end, headway, exact in table.rows(*columns):
            if trip := trips.get(trip_id):
                try:
                    if not start or not end:
                        raise ValueError("start_time or end_time is blank")
                    window = seconds(start), seconds(end), integer(headway), _flag(exact, 0) == 1
                    trip.windows.append(window)
                except ValueError as error:
                    trip.fault = trip.fault or _at(table, str(error))

    def shapes(self, wanted: Collection[str]) -> dict[str, Points]:
        """A shape with an unreadable point is left out, as the gap could cut a corner."""
        if not self._has("shapes") or not any(wanted):
            return {}
        required = "shape_id shape_pt_sequence shape_pt_lat shape_pt_lon"
        table, columns = self._open("shapes", required)
        points: dict[str, array[int]] = defaultdict(lambda: array("q"))
        faults: dict[str, str] = {}
        for shape_id, sequence, lat, lon in table.rows(*columns):
            if shape_id in wanted and shape_id not in faults:
                try:
                    points[shape_id].extend((_integer(sequence), *position_e5(lat, lon)))
                except (ValueError, OverflowError) as error:
                    faults[shape_id] = f"shape {shape_id[:120]}: {_at(table, str(error))}"
        self.skipped += faults.values()
        shapes = {}
        for shape_id, values in points.items():
            if shape_id and shape_id not in faults:
                rows = np.frombuffer(values, np.int64).reshape(-1, 3)
                rows = rows[np.argsort(rows[:, 0], kind="stable")]
                shapes[shape_id] = Points(rows[:, 1], rows[:, 2])
        return shapes


@lru_cache(maxsize=100)
def _flag(cell: str, blank: int, unreadable: int | None = None) -> int:
    if not cell:
        return blank
    spellings = {"0": 0, "false": 0, "no": 0, "1": 1, "true": 1, "yes": 1}
    plain = cell.lower().replace(",", ".").removesuffix(".00").removesuffix(".0")
    return spellings.get(plain, blank if unreadable is None else unreadable)


@lru_cache(maxsize=100)
def _code(cell: str, usual: int) -> int:
    try:
        code = integer(cell)
    except ValueError:
        return usual
    return code if 0 <= code < 10_000 else usual


def _at(table: Table, cause: str) -> str:
    return f"{cause} ({table.source.path.name}, row {table.row_number})"
