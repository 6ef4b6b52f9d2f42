"""Audits of a small town whose buses do what each test needs."""

import csv
import gzip
import json
import os
import random
import subprocess
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from benchmarks.shuttles import CYCLE_S, START, drive, punctual, write_csv, write_timetable
from busproof.wire import admin
from busproof.wire.types import Area
from busproof_tools.audit.run import Request, run_audit
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import ReadOptions

GOLDEN = Path(__file__).parents[2] / "golden" / "audit-v1"
DAY_S = 86_400


class Office:
    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        self.timetable = write_timetable(folder / "gtfs")

    def audit(self, rows, **fields):
        path = write_csv(self.folder / "positions.csv", rows)
        summary = run_audit(Request([path], self.out, **{"timetable": self.timetable, **fields}))
        assert len(rows) == summary.fixes_read == summary.fixes_used + sum(summary.dropped.values())
        return summary

    def table(self, name):
        with (self.out / name).open(newline="", encoding="utf-8") as file:
            return list(csv.DictReader(file))

    def fines(self, *columns):
        return sorted(tuple(fine[name] for name in columns) for fine in self.table("fines.csv"))

    def files(self):
        return {path.name: path.read_bytes() for path in self.out.iterdir()}


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


def without(rows, *trips):
    return [row for row in rows if row["trip_id"] not in trips]


def eventful():
    """Trip L0-7 is seven minutes late, and nobody runs L1-2."""
    return [*without(punctual(), "L0-7", "L1-2"), *drive(0, 7, delay_s=420)]


def busproof(*arguments, stdin=None, **environment):
    command = [sys.executable, "-m", "busproof_tools", *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, env=os.environ | environment)


def test_absence_is_fined_only_in_a_complete_recording(office):
    office.audit(eventful())
    assert office.fines("kind", "trip_id") == [("late", "L0-7")]
    summary = office.audit(eventful(), complete=True)
    assert office.fines("kind", "operator", "vehicle_id", "trip_id", "service_date", "amount") == [
        ("late", "North", "bus0", "L0-7", "2026-03-02", "50.00"),
        ("missed_trip", "North", "", "L1-2", "2026-03-02", "200.00"),
    ]
    assert summary.fines["missed_trip"].amount_cents == 200_00
    assert (summary.lines["L0"].runs, summary.lines["L0"].late) == (8, 6)
    assert not summary.warnings


def test_tides_tables_hold_every_stop_under_unique_keys(office):
    second_bus = [{**row, "vehicle_id": "=extra"} for row in drive(2, 3, delay_s=40)]
    cut_short = [row for row in punctual() if row["timestamp"] > START + 300]
    office.audit(cut_short + second_bus)
    trips, visits = office.table("trips_performed.csv"), office.table("stop_visits.csv")
    keys = Counter((visit["service_date"], visit["trip_id_performed"]) for visit in visits)
    assert keys == {(trip["service_date"], trip["trip_id_performed"]): 6 for trip in trips}
    assert len(trips) == len(keys) == 25
    assert "'=extra" in {trip["vehicle_id"] for trip in trips}
    by_id = {trip["trip_id_scheduled"]: trip for trip in trips}
    assert by_id["L0-0"]["actual_trip_start"] == "" != by_id["L0-0"]["actual_trip_end"]
    key = by_id["L0-1"]["trip_id_performed"]
    visit = [visit for visit in visits if visit["trip_id_performed"] == key][2]
    assert (visit["trip_stop_sequence"], visit["stop_id"]) == ("3", "0.s3")
    assert visit["schedule_arrival_time"] == "2026-03-02T08:19:00-03:00"
    arrival = datetime.fromisoformat(visit["actual_arrival_time"]).timestamp()
    assert abs(arrival - (START + CYCLE_S + 240)) <= 10


def test_the_order_of_rows_changes_no_byte(office):
    rows = eventful() + eventful()[::7]
    office.audit(rows, complete=True)
    ordered = office.files()
    random.Random(1).shuffle(rows)
    office.audit(rows, complete=True)
    assert office.files() == ordered


def test_nothing_is_missed_between_recordings_years_apart(office):
    gap = range(START + 2 * CYCLE_S - 120, START + 6 * CYCLE_S - 120)
    first = [row for row in punctual() if row["timestamp"] not in gap]
    strays = [
        {**first[0], "vehicle_id": f"parked{t}", "timestamp": t, "trip_id": "", "route_id": ""}
        for t in gap[::30]
    ]
    later = [{**row, "timestamp": row["timestamp"] + 1500 * DAY_S} for row in eventful()]
    office.audit(first + strays + later, complete=True)
    assert office.fines("kind", "service_date") == [
        ("late", "2030-04-10"),
        ("missed_trip", "2030-04-10"),
    ]


def test_wrong_clocks_are_counted_and_a_frozen_bus_misses_no_trip(office):
    rows = [{**row, "feed_timestamp": row["timestamp"] + 5} for row in punctual()]
    frozen = [row for row in rows if row["trip_id"] == "L1-2"]
    for row in frozen:
        row["timestamp"] = START - 7200
    rows[5]["timestamp"] += 300
    rows[6]["timestamp"] -= 7168 * DAY_S
    summary = office.audit(rows, complete=True)
    assert summary.dropped == {"stale": len(frozen), "future": 1, "clock_rollover": 1}
    assert not summary.fines


def test_a_rollover_is_told_from_the_other_rows(office):
    rows = punctual()
    rows[6]["timestamp"] -= 7168 * DAY_S
    assert office.audit(rows).dropped == {"clock_rollover": 1}


def test_neither_a_snapshot_nor_an_export_time_makes_fixes_stale(office):
    rows = [{**row, "feed_timestamp": START + DAY_S} for row in punctual()]
    assert office.audit(rows).dropped == {}
    snapshot = [
        {**rows[0], "vehicle_id": age_s, "timestamp": START + DAY_S - age_s}
        for age_s in (1, 2, 900)
    ]
    assert office.audit(snapshot).fixes_used == 3


def test_the_repeated_hour_makes_no_jump(office):
    zone, change = ZoneInfo("America/New_York"), 1_793_512_800
    rows = [
        {
            "vehicle_id": "coach",
            "timestamp": f"{datetime.fromtimestamp(change + since_s, zone):%Y-%m-%d %H:%M:%S}",
            "latitude": 40 + since_s / 9000,
            "longitude": -75,
        }
        for since_s in range(-4200, 4200, 35)
    ]
    summary = office.audit(rows, timetable=None, options=ReadOptions(timezone=zone.key))
    assert set(summary.dropped) == {"ambiguous_time"}
    assert not summary.fines and summary.verdicts["rejected"] == 0


def test_vehicles_belong_to_the_agency_of_their_line(office):
    timetable = write_timetable(office.folder / "two", agencies=("North", "South"))
    rows = [{**row, "route_id": f"10{row['route_id'][1]}.0"} for row in eventful()]
    office.audit(rows, timetable=timetable, complete=True)
    assert office.fines("kind", "operator") == [("late", "North"), ("missed_trip", "South")]


def test_a_line_belongs_to_its_operator_unless_it_is_shared(office):
    rows = [{**row, "operator": f"of {row['route_id']}"} for row in eventful()]
    office.audit(rows, complete=True)
    assert office.fines("kind", "operator") == [("late", "of L0"), ("missed_trip", "of L1")]
    for row in rows:
        if row["trip_id"] in ("L1-5", "L1-6"):
            row.update(vehicle_id="other", operator="rival")
    assert office.audit(rows, complete=True).not_assessed["no_operator"] == 1
    assert office.fines("kind") == [("late",)]


def test_two_operators_may_each_have_a_bus_1(office):
    rows = [{**row, "vehicle_id": "1", "operator": row["route_id"]} for row in eventful()]
    assert office.audit(rows).dropped == {}
    assert office.fines("kind", "vehicle_id") == [("late", "L0/1")]


def test_too_many_operators_are_refused_with_the_way_out(office):
    rows = [row | {"vehicle_id": n, "operator": n} for n, row in enumerate(punctual())]
    with pytest.raises(UnusableInput, match=r"limit is 256.*--column operator="):
        office.audit(rows)


def test_nothing_is_fined_in_a_zone(office):
    areas = [Area(-22_90000, -43_20000 + east_e5, 2000) for east_e5 in (1000, 4000)]
    zones = tuple(admin.Zone(str(number), area) for number, area in enumerate(areas))
    assert not office.audit(eventful(), zones=zones).fines


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda row: {"timestamp": row["timestamp"] - 400 * DAY_S}, "no service on 2025-01-26"),
        (lambda row: {"timestamp": row["timestamp"] - 7168 * DAY_S}, "GPS rollover fault"),
        (lambda row: {"trip_id": "x"}, "None of the recording's trip ids (such as x)"),
        (lambda row: {"trip_id": "", "route_id": "x"}, "None of the recording's line ids"),
        (lambda row: {"trip_id": "", "route_id": ""}, "--column route_id="),
        (lambda row: {"latitude": row["latitude"] + 5}, "Is it of this city?"),
        (lambda row: {"speed": 45}, "--speed-unit"),
    ],
)
def test_a_recording_that_does_not_fit_draws_a_warning_and_no_fine(office, change, warning):
    summary = office.audit([row | change(row) for row in punctual()], complete=True)
    assert warning in " ".join(summary.warnings) and not summary.fines


def test_a_failed_audit_leaves_the_earlier_one_whole(office):
    swapped = [
        row | {"latitude": row["longitude"], "longitude": row["latitude"]} for row in punctual()
    ]
    with pytest.raises(UnusableInput, match=r"swapped.*--column latitude=NAME"):
        office.audit(swapped)
    assert not office.out.exists()
    office.audit(eventful())
    before = office.files()

    def interrupt(stage, share):
        if stage == "Judging" and share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_audit(Request([office.folder / "positions.csv"], office.out), interrupt)
    assert office.files() == before


def test_the_command_and_its_replay_give_the_same_bytes_anywhere(office):
    rows = [row | {"vehicle_id": f"Ônibus [red]{row['vehicle_id']}"} for row in eventful()]
    rows[0]["trip_id"] = "\x1b[2J"
    office.audit(rows, complete=True)
    expected = office.files()
    piped = gzip.compress((office.folder / "positions.csv").read_bytes())
    elsewhere = {"PYTHONHASHSEED": "1", "TZ": "Asia/Kathmandu", "LC_ALL": "C", "PYTHONUTF8": "0"}
    arguments = "--timetable", office.timetable, "--complete", "--out", office.out
    done = busproof("audit", "-", *arguments, stdin=piped, **elsewhere)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"Missed a trip" in done.stdout and b"250.00" in done.stdout
    assert office.files() == expected
    for environment in elsewhere, {"PYTHONHASHSEED": "2", "TZ": "UTC+11", "LC_ALL": "C.UTF-8"}:
        replayed = busproof("replay", office.out / "inputs.jsonl", **environment)
        assert replayed.stdout == expected["notices.jsonl"]


def test_a_folder_may_also_hold_the_timetable_and_earlier_results(office):
    rows = office.audit(eventful()).fixes_read
    assert run_audit(Request([office.folder], office.out, office.timetable)).fixes_read == rows
    with pytest.raises(UnusableInput, match=r"agency\.txt: .* GTFS timetable.*--timetable"):
        run_audit(Request([office.folder], office.out))


def test_an_unusable_file_gets_one_line_and_status_2(office):
    path = write_csv(office.folder / "bad.csv", [punctual()[0] | {"timestamp": "noon"}])
    done = busproof("audit", path, "--out", office.out)
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1
    assert b"bad.csv, row 2: 'noon' is not a date" in done.stderr


def test_the_outputs_keep_the_columns_and_fields_of_version_1(office):
    office.audit(eventful(), complete=True)
    now = office.files()
    for name in "fines.csv", "stop_visits.csv", "trips_performed.csv":
        header = (GOLDEN / name).read_bytes().splitlines()[0]
        assert now[name].startswith(header)
    old, new = json.loads((GOLDEN / "summary.json").read_bytes()), json.loads(now["summary.json"])
    assert {name: type(value) for name, value in old.items()}.items() <= {
        name: type(value) for name, value in new.items()
    }.items()
    assert old["version"] == new["version"]
