"""`busproof simulate`, as a user runs it."""

import json
import subprocess
import sys

import pytest

FEED = {
    "agency.txt": "agency_id,agency_name,agency_url,agency_timezone\nA,A,http://a.test,Europe/Oslo",
    "routes.txt": "route_id,agency_id,route_short_name,route_type\n1,A,1,3",
    "calendar_dates.txt": "service_id,date,exception_type\nS,20260302,1",
    "stops.txt": "stop_id,stop_name,stop_lat,stop_lon\nN,North,60.05,10\nS,South,60,10",
    "trips.txt": "route_id,service_id,trip_id\n1,S,T",
    "frequencies.txt": "trip_id,start_time,end_time,headway_secs\nT,06:00:00,10:00:00,120",
}
STOP_TIMES = (
    "trip_id,arrival_time,departure_time,stop_id,stop_sequence\nT,{0},{0},S,1\nT,{1},{1},N,2"
)


def busproof(*arguments):
    command = [sys.executable, "-m", "busproof_tools", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def feed(folder, arrival):
    folder.mkdir()
    for name, text in (FEED | {"stop_times.txt": STOP_TIMES.format("06:00:00", arrival)}).items():
        (folder / name).write_text(text + "\n")
    return folder


def test_the_log_replays_to_fines_on_the_vehicles_in_the_truth_file(tmp_path):
    done = busproof("simulate", "--vehicles", 30, "--minutes", 30, "--out", tmp_path / "new")
    assert done.returncode == 0 and "29 in service" in done.stdout, done.stderr
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == [
        "inputs.jsonl",
        "truth.json",
    ]
    truth = json.loads((tmp_path / "new" / "truth.json").read_text())
    published = map(
        json.loads, busproof("replay", tmp_path / "new/inputs.jsonl").stdout.splitlines()
    )
    fined = {notice["vehicle"] for notice in published if notice["type"] == "fine"} - {None}
    assert len(fined) >= 5 and fined <= {offence["vehicle"] for offence in truth["offences"]}
    assert (truth["format"], truth["version"]) == ("busproof-truth", 1)


@pytest.mark.parametrize(("flags", "kinds"), [((), {9, 10, 11}), (("--vouched",), {8})])
def test_format_2_sends_its_reports_in_its_own_kinds_of_input(tmp_path, flags, kinds):
    options = "--vehicles", 5, "--minutes", 3, "--format", 2, *flags, "--out", tmp_path
    assert busproof("simulate", *options).returncode == 0
    _, *inputs = map(json.loads, (tmp_path / "inputs.jsonl").read_text().splitlines())
    assert {int(i["payload"][4:6], 16) for i in inputs if i["sender"][2:4] == "6a"} == kinds


def test_a_small_fleet_runs_a_share_of_a_busy_line(tmp_path):
    options = "--timetable", feed(tmp_path / "feed", "06:20:00"), "--out", tmp_path
    done = busproof("simulate", "--vehicles", 4, "--minutes", 40, *options)
    assert done.returncode == 0 and "2026-03-02T08:00:00+01:00" in done.stdout, done.stderr
    assert '"type":"runs"' in busproof("replay", tmp_path / "inputs.jsonl").stdout


@pytest.mark.parametrize(("arrival", "cause"), [("06:00:30", "no trip"), (None, "feed")])
def test_an_unusable_timetable_gets_one_line(tmp_path, arrival, cause):
    timetable = feed(tmp_path / "feed", arrival) if arrival else tmp_path / "feed"
    options = "--timetable", timetable, "--out", tmp_path / "out"
    done = busproof("simulate", "--vehicles", 9, "--minutes", 9, *options)
    assert done.returncode == 2 and cause in done.stderr and done.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()
