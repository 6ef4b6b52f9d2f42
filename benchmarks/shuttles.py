"""A town to audit. Each line is 5 km of straight road, with one bus that shuttles along it."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path

START = int(datetime(2026, 3, 2, 11, tzinfo=UTC).timestamp())  # 08:00 in São Paulo.
TRIP_S, CYCLE_S = 600, 900
_COLUMNS = ("vehicle_id", "timestamp", "latitude", "longitude", "trip_id", "route_id")
_STOPS = 6

Row = dict[str, object]


def _place(line: int, share: float) -> tuple[float, float]:
    return round(-22.9 + line * 0.004, 5), round(-43.2 + share * 0.05, 5)


def write_csv(path: Path, rows: Iterable[Row]) -> Path:
    rest = iter(rows)
    first = next(rest)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(first))
        writer.writeheader()
        writer.writerows(chain([first], rest))
    return path


def write_timetable(
    folder: Path, lines: int = 3, trips: int = 8, agencies: Sequence[str] = ("North",)
) -> Path:
    """A GTFS folder. Trip `L1-2` is the third of line L1, which is also named 101."""
    tables: dict[str, list[Row]] = {
        name: [] for name in ("routes", "stops", "shapes", "trips", "stop_times")
    }
    tables["agency"] = [
        {"agency_id": name, "agency_name": f"{name} Buses", "agency_timezone": "America/Sao_Paulo"}
        for name in agencies
    ]
    week = dict.fromkeys(
        ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"), 1
    )
    tables["calendar"] = [{"service_id": "S", **week, "start_date": 20260101, "end_date": 20301231}]
    for line in range(lines):
        route = {"route_id": f"L{line}", "route_short_name": 100 + line, "route_type": 3}
        tables["routes"].append({**route, "agency_id": agencies[line % len(agencies)]})
        for stop in range(_STOPS):
            lat, lon = _place(line, stop / (_STOPS - 1))
            tables["stops"].append({"stop_id": f"{line}.s{stop}", "stop_lat": lat, "stop_lon": lon})
        for way, order in (0, 0), (0, 1), (1, 0), (1, 1):
            lat, lon = _place(line, way ^ order)
            point = {"shape_pt_lat": lat, "shape_pt_lon": lon, "shape_pt_sequence": order}
            tables["shapes"].append({"shape_id": f"{line}w{way}", **point})
        for trip in range(trips):
            _add_trip(tables, line, trip)
    folder.mkdir()
    for name, table in tables.items():
        write_csv(folder / f"{name}.txt", table)
    return folder


def _add_trip(tables: dict[str, list[Row]], line: int, trip: int) -> None:
    trip_id, way = f"L{line}-{trip}", trip % 2
    ids = {"route_id": f"L{line}", "service_id": "S", "trip_id": trip_id}
    tables["trips"].append({**ids, "direction_id": way, "shape_id": f"{line}w{way}"})
    for order in range(_STOPS):
        time_s = 8 * 3600 + trip * CYCLE_S + order * TRIP_S // (_STOPS - 1)
        clock = f"{time_s // 3600:02}:{time_s // 60 % 60:02}:00"
        tables["stop_times"].append(
            {
                "trip_id": trip_id,
                "arrival_time": clock,
                "departure_time": clock,
                "stop_id": f"{line}.s{_STOPS - 1 - order if way else order}",
                "stop_sequence": order + 1,
            }
        )


def drive(line: int, trip: int, delay_s: int = 0, every_s: int = 20) -> Iterator[Row]:
    """The rows of one trip, with the waits before and after it."""
    for since_s in range(-120, CYCLE_S - 120, every_s):
        share = min(max(since_s / TRIP_S, 0), 1)
        lat, lon = _place(line, 1 - share if trip % 2 else share)
        time = START + trip * CYCLE_S + delay_s + since_s
        values = f"bus{line}", time, lat, lon, f"L{line}-{trip}", f"L{line}"
        yield dict(zip(_COLUMNS, values, strict=True))


def punctual(lines: int = 3, trips: int = 8) -> list[Row]:
    return [row for line in range(lines) for trip in range(trips) for row in drive(line, trip)]
