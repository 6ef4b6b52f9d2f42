"""Audits of public recordings."""

import csv
from bisect import bisect

import pytest

from busproof.wire import admin, log
from busproof_tools.audit.run import Request, run_audit


@pytest.mark.parametrize(
    ("name", "rows", "used", "vehicles"),
    [
        ("rio-api/2014120410.json", 7263, 7262, 7262),
        ("rio-api/2017-08-18_onibus_bkp.csv", 6293, 6111, 6107),
        ("rio-api/2024-06-06_sppo_api.json", 862, 856, 698),
        ("gtfs-realtime/austin-2026-vehiclepositions.json", 392, 392, 392),
        ("gtfs-realtime/minneapolis-vehiclePositions.pb", 11, 11, 11),
        ("gtfs-realtime/nyc-vehicle-positions.pb.bz2", 3018, 3018, 3018),
        ("nmea/NmeaSampleData.txt", 4469, 1818, 1),
        ("nmea/bt451.log", 17, 7, 1),
        ("paper/bus_demo_300s.txt", 7459, 1667, 60),
    ],
)
def test_each_form_audits_with_no_options(shared_data, tmp_path, name, rows, used, vehicles):
    summary = run_audit(Request([shared_data / name], tmp_path))
    assert (summary.fixes_read, summary.fixes_used, summary.vehicles) == (rows, used, vehicles)
    assert sum(summary.dropped.values()) == rows - used
    assert not summary.warnings


def test_no_tick_falls_between_kingstons_recordings(shared_data, tmp_path):
    positions = shared_data / "kingston" / "positions.csv"
    run_audit(Request([positions], tmp_path))
    with positions.open() as file:
        polls = sorted({int(row["feed_timestamp"]) for row in csv.DictReader(file)})
    with (tmp_path / "inputs.jsonl").open("rb") as file:
        tick = admin.encode(admin.Tick())
        ticks = [item.timestamp for item in log.read(file)[1] if item.payload == tick]
    assert len(ticks) > 75
    assert all(time - polls[bisect(polls, time) - 1] <= 65 for time in ticks)
