"""The CSV outputs, from notices alone. Trips and stop visits follow the TIDES schemas."""

import csv
from collections.abc import Callable
from datetime import datetime, tzinfo
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from busproof.wire import notices
from busproof.wire.replies import ShapeReply
from busproof.wire.statement_notices import Statement
from busproof_web.spreadsheet import safe_cell
from busproof_web.statement_sheet import COLUMNS, statement_row

FILES = ("fines.csv", "trips_performed.csv", "stop_visits.csv")
STATEMENT_FILE = "statement.csv"
_HEADERS = (
    "id kind operator vehicle_id route_id trip_id service_date start end amount",
    "service_date trip_id_performed vehicle_id trip_id_scheduled route_id shape_id pattern_id "
    "direction_id trip_start_stop_id trip_end_stop_id schedule_trip_start schedule_trip_end "
    "actual_trip_start actual_trip_end schedule_relationship",
    "service_date trip_id_performed trip_stop_sequence scheduled_stop_sequence pattern_id "
    "vehicle_id stop_id timepoint schedule_arrival_time schedule_departure_time "
    "actual_arrival_time actual_departure_time schedule_relationship",
)
_SHAPES_KEPT = 2000


def decimal_amount(cents: int) -> str:
    return f"{cents // 100}.{cents % 100:02}"


def iso_time(time: int, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time, zone).isoformat()


def write_statements(path: Path, statements: list[Statement], zone: tzinfo) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([COLUMNS, *(statement_row(one, zone) for one in statements)])


class Tables:
    """`files` follow FILES. `shape_of` answers for a timetable version and a pattern."""

    def __init__(
        self, files: list[TextIO], zone: tzinfo, shape_of: Callable[[int, int], ShapeReply]
    ) -> None:
        writers = [csv.writer(file) for file in files]
        for writer, header in zip(writers, _HEADERS, strict=True):
            writer.writerow(header.split())
        self._fines, self._trips, self._visits = writers
        self._zone = zone
        self._runs = 0

        @lru_cache(_SHAPES_KEPT)
        def without_points(version: int, pattern: int) -> ShapeReply:
            shape = shape_of(version, pattern)
            shape.points.clear()
            return shape

        self._shape_of = without_points

    def add(self, notice: notices.AnyNotice) -> None:
        if isinstance(notice, notices.Fine):
            self._add_fine(notice)
        elif isinstance(notice, notices.RunsNotice):
            for run in notice.runs:
                self._runs += 1
                shape = self._shape_of(notice.timetable_version, run.pattern)
                # TIDES keys a trip by these two. A trip id will not do: two buses may share one.
                key = run.service_date or iso_time(run.start, self._zone)[:10], self._runs
                self._add_trip(key, run, shape)
                self._add_visits(key, run, shape)

    def _add_fine(self, fine: notices.Fine) -> None:
        names = fine.id, fine.kind, fine.operator, fine.vehicle, fine.line, fine.trip
        times = iso_time(fine.start, self._zone), iso_time(fine.end, self._zone)
        amount = decimal_amount(fine.amount_cents)
        self._fines.writerow([*map(safe_cell, names), fine.service_date, *times, amount])

    def _add_trip(self, key: tuple[str, int], run: notices.Run, shape: ShapeReply) -> None:
        seen = [times != (None, None) for times in zip(run.arrival_s, run.departure_s, strict=True)]
        # A bus that came into view along the way did not start its trip then.
        start = iso_time(run.start, self._zone) if run.complete or any(seen[:2]) else None
        end = iso_time(run.end, self._zone) if run.complete or any(seen[-2:]) else None
        self._trips.writerow(
            [
                *key,
                *map(safe_cell, (run.vehicle, run.trip, run.line, shape.shape_id)),
                run.pattern,
                shape.direction if shape.direction >= 0 else None,
                safe_cell(shape.stops[0].id),
                safe_cell(shape.stops[-1].id),
                self._time(run, run.scheduled_departure_s[0]),
                self._time(run, run.scheduled_arrival_s[-1]),
                start,
                end,
                "Scheduled" if run.trip else "Unscheduled",
            ]
        )

    def _add_visits(self, key: tuple[str, int], run: notices.Run, shape: ShapeReply) -> None:
        vehicle, timepoints, skipped = safe_cell(run.vehicle), set(run.timepoints), set(run.skipped)
        for place, stop in enumerate(shape.stops):
            actual_s = run.arrival_s[place], run.departure_s[place]
            planned_s = run.scheduled_arrival_s[place], run.scheduled_departure_s[place]
            seen = actual_s != (None, None)
            self._visits.writerow(
                [
                    *key,
                    place + 1,
                    stop.sequence,
                    run.pattern,
                    vehicle,
                    safe_cell(stop.id),
                    "true" if place in timepoints else "false",
                    *(self._time(run, offset_s) for offset_s in planned_s + actual_s),
                    "Skipped" if place in skipped else "Scheduled" if seen else "Missing",
                ]
            )

    def _time(self, run: notices.Run, offset_s: int | None) -> str | None:
        return None if offset_s is None else iso_time(run.start + offset_s, self._zone)
