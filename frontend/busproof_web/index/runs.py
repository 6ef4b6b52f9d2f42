"""The runs that buses made, and the detours that operators announced."""

import sqlite3
from collections import defaultdict
from datetime import datetime, tzinfo
from typing import NamedTuple

import msgspec

from busproof.wire.notices import DetourNotice, Run, RunsNotice
from busproof_web.index.questions import Days, Questions, as_json


class RunCount(NamedTuple):
    """Runs, and their visits to stops with a published time."""

    runs: int = 0
    on_time: int = 0
    late: int = 0
    early: int = 0

    @property
    def visits(self) -> int:
        return self.on_time + self.late + self.early


class StoredRun(NamedTuple):
    version: int
    run: Run


def is_judged(run: Run) -> bool:
    """Times that come from a rejected position say nothing about when the bus really came."""
    return bool(run.on_time + run.late + run.early) and not run.position_rejected


def take_runs(db: sqlite3.Connection, notice: RunsNotice, zone: tzinfo) -> None:
    rows = []
    hours: defaultdict[tuple[str, str, int], list[int]] = defaultdict(lambda: [0, 0, 0, 0])
    for run in notice.runs:
        began = datetime.fromtimestamp(run.start, zone)
        day = run.service_date or began.date().isoformat()
        rows.append((day, run.line, run.vehicle, notice.timetable_version, _pack(run)))
        sums = hours[day, run.line, run.start - began.minute * 60 - began.second]
        for at, count in enumerate(
            (1, run.on_time, run.late, run.early) if is_judged(run) else [1]
        ):
            sums[at] += count
    db.executemany("INSERT INTO run VALUES (?, ?, ?, ?, ?)", rows)
    db.executemany(
        "INSERT INTO run_hour VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
        " runs = runs + excluded.runs, on_time = on_time + excluded.on_time,"
        " late = late + excluded.late, early = early + excluded.early",
        [(*key, *sums) for key, sums in hours.items()],
    )


def take_detour(db: sqlite3.Connection, detour: DetourNotice, zone: tzinfo) -> None:
    day = detour.service_date or datetime.fromtimestamp(detour.start, zone).date().isoformat()
    db.execute(
        "INSERT INTO detour VALUES (?, ?, ?)", (day, detour.line, msgspec.json.encode(detour))
    )


_pack, _RUN = msgspec.msgpack.encode, msgspec.msgpack.Decoder(Run)
_SUMS = "sum(runs), sum(on_time), sum(late), sum(early) FROM run_hour"


class RunReader(Questions):
    def of_line(self, day: str, line: str) -> list[StoredRun]:
        return self._runs("line", day, line)

    def of_vehicle(self, day: str, vehicle: str) -> list[StoredRun]:
        return self._runs("vehicle", day, vehicle)

    def detours(self, day: str, line: str) -> list[DetourNotice]:
        query = "SELECT body FROM detour WHERE day = ? AND line = ?"
        return self._decoded(DetourNotice, query, day, line)

    def last_day(self) -> str | None:
        day: str | None = self._one("SELECT max(day) FROM run_hour")[0]
        return day

    def total(self, days: Days) -> int:
        query = "SELECT coalesce(sum(runs), 0) FROM run_hour WHERE day BETWEEN ? AND ?"
        return int(self._one(query, *days)[0])

    def by_line(self, day: str) -> dict[str, RunCount]:
        rows = self._all(f"SELECT line, {_SUMS} WHERE day = ? GROUP BY line", day)
        return {line: RunCount(*sums) for line, *sums in rows}

    def by_hour(self, day: str, lines: list[str]) -> dict[int, RunCount]:
        query = (
            f"SELECT hour, {_SUMS} WHERE day = ? AND line IN (SELECT value FROM json_each(?))"
            " GROUP BY hour ORDER BY hour"
        )
        return {hour: RunCount(*sums) for hour, *sums in self._all(query, day, as_json(lines))}

    def _runs(self, column: str, day: str, id_: str) -> list[StoredRun]:
        rows = self._all(f"SELECT version, body FROM run WHERE day = ? AND {column} = ?", day, id_)
        found = [StoredRun(version, _RUN.decode(body)) for version, body in rows]
        return sorted(found, key=lambda stored: stored.run.start)
