"""An audit of what agency feeds say, from the files to the fines."""

import pytest

from benchmarks.shuttles import CYCLE_S, START, drive, punctual, write_csv, write_timetable
from busproof.wire.rules import Rules, TimetableRules
from busproof_tools.audit.closing import print_closing
from busproof_tools.audit.run import Request, run_audit
from busproof_tools.errors import UnusableInput
from tests.tools.audit.test_audit import Office, eventful, without


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


def saying(rows, trip_id, **cells):
    blank = dict.fromkeys(cells, "")
    return [row | (cells if row["trip_id"] == trip_id else blank) for row in rows]


def add_column(path, name, value_of):
    header, *rows = path.read_text().splitlines()
    path.write_text("\n".join([f"{header},{name}", *(f"{r},{value_of(r)}" for r in rows)]))


def detoured():
    start = START + 2 * CYCLE_S
    return [
        row | {"latitude": row["latitude"] - 0.004 * (start + 150 < row["timestamp"] < start + 400)}
        for row in punctual(lines=1)
    ]


def test_a_cancelled_trip_is_missed_and_not_late(office):
    office.audit(saying(eventful(), "L0-7", schedule_relationship="ADDED"))
    assert office.fines("kind") == []
    office.audit(saying(punctual(), "L0-2", schedule_relationship="CANCELED"), complete=True)
    assert office.fines("kind", "trip_id") == [("missed_trip", "L0-2")]


def test_announcing_a_detour_is_enough_unless_the_rules_say_otherwise(office):
    announced = saying(detoured(), "L0-2", detour="true")
    strict = Rules(timetable=TimetableRules(announcing_is_enough=False))
    assert not office.audit(announced).fines
    assert "off_route" in office.audit(announced, rules=strict).fines
    assert "off_route" in office.audit(detoured()).fines
    assert b"announcing" not in office.files()["notices.jsonl"]


def test_a_block_or_a_prefixed_id_gives_the_same_fine_as_the_trip(office):
    add_column(office.timetable / "trips.txt", "block_id", lambda row: f"B{row[1]}")
    by_block = [
        r | {"trip_id": "", "route_id": "", "block_id": f"B{r['route_id'][1]}"} for r in eventful()
    ]
    prefixed = [
        r | {name: f"North_{r[name]}" for name in ("trip_id", "route_id")} for r in eventful()
    ]
    for rows in by_block, prefixed:
        assert office.audit(rows).warnings == []
        assert office.fines("kind", "trip_id", "operator") == [("late", "L0-7", "North")]


@pytest.mark.parametrize(
    ("agencies", "files", "vehicles"),
    [(("North", "South"), 1, {"North/1", "South/1"}), (("North",), 2, {"feed1/1", "feed2/1"})],
)
def test_two_agencies_or_feeds_may_each_have_a_bus_1(office, agencies, files, vehicles):
    timetable = write_timetable(office.folder / "two", 10, 2, agencies)
    fleets = [[r | {"vehicle_id": 1} for t in (0, 1) for r in drive(line, t)] for line in (0, 9)]
    fleets = fleets if files == 2 else [fleets[0] + fleets[1]]
    paths = [write_csv(office.folder / f"{n}.csv", rows) for n, rows in enumerate(fleets)]
    summary = run_audit(Request(paths, office.out, timetable))
    assert (summary.fines, summary.trips_judged) == ({}, 4)
    assert {run["vehicle_id"] for run in office.table("trips_performed.csv")} == vehicles


def test_one_bus_may_run_for_two_agencies(office):
    timetable = write_timetable(office.folder / "two", 2, 2, ("North", "South"))
    rows = [row | {"vehicle_id": 1} for row in (*drive(0, 0), *drive(1, 1, delay_s=20))]
    assert office.audit(rows, timetable=timetable).vehicles == 1


def test_a_repeated_position_with_no_time_of_its_own_makes_no_bus_late(office):
    rows = list(drive(0, 0, delay_s=280, every_s=60))
    repeats = [
        rows[number // 4 * 4] | {"timestamp": "", "feed_timestamp": row["timestamp"]}
        for number, row in enumerate(rows)
    ]
    summary = office.audit(repeats)
    assert not summary.fines and summary.dropped["untimed_repeat"] >= 10
    assert "late" in office.audit([r | {"timestamp": r["feed_timestamp"]} for r in repeats]).fines


@pytest.mark.parametrize(
    ("row", "is_fined"),
    [
        ("2026-03-02 09:30:00,2026-03-02 10:30:00,L0,Flood", False),
        ("2026-03-02T12:30Z,2026-03-02T13:30Z,,", False),
        ("2026-03-02 09:30:00,2026-03-02 10:30:00,L1,Flood", True),
        ("2026-03-02 08:00:00,2026-03-02 09:00:00,L0,Flood", True),
    ],
)
def test_waivers(office, row, is_fined):
    years = "".join(f"{START - n * 86_400},{START - n * 86_400 + 60},,Old\n" for n in range(1, 400))
    path = office.folder / "waivers.csv"
    path.write_text(f"start,end,route_id,reason\n{row}\n{years}")
    assert bool(office.audit(eventful(), waivers=path).fines) == is_fined


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,end,rout\n2026-03-02 09:00,2026-03-02 10:00,L0", "no column route_id"),
        ("start,end\n2026-03-02 10:00,2026-03-02 09:00", "row 2: the waiver must end after"),
        ("start,end\n2026-03-02,2026-03-03", "not a date with a time of day"),
    ],
)
def test_waivers_that_are_unclear_are_refused(office, text, cause):
    (office.folder / "waivers.csv").write_text(text)
    with pytest.raises(UnusableInput, match=cause):
        office.audit(eventful(), waivers=office.folder / "waivers.csv")


def test_the_first_lines_give_the_share_of_trips_judged(office, capsys):
    summary = office.audit(eventful())
    print_closing(summary, office.out)
    assert capsys.readouterr().out.splitlines()[1] == (
        "Times were judged on 23 of 24 scheduled trips (95%)."
    )
    assert summary.warnings == []
    first_hour = [row for row in punctual() if row["timestamp"] < START + 4 * CYCLE_S - 120]
    assert office.audit(first_hour).trips_scheduled == 12


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (punctual(lines=1), "16 are of lines that no vehicle named"),
        ([row for row in punctual() if row["timestamp"] % 600 == 0], "10 minutes apart"),
        (without(punctual(), *(f"L{n // 6}-{n % 6 + 1}" for n in range(18))), "18 had no bus"),
    ],
)
def test_a_low_share_is_warned_of_with_its_cause(office, rows, cause):
    assert cause in office.audit(rows).warnings[0]


def test_a_timetable_with_no_timepoint_never_looks_clean(office):
    add_column(office.timetable / "stop_times.txt", "timepoint", lambda _: 0)
    summary = office.audit(eventful())
    assert summary.trips_judged_percent == 0 and "24 have only approximate" in summary.warnings[0]


def test_a_timetable_that_has_ended_or_is_another_version_is_warned_of(office):
    (office.timetable / "feed_info.txt").write_text("feed_end_date,feed_version\n20260301,winter")
    ended, other = office.audit([row | {"feed_version": "spring"} for row in punctual()]).warnings
    assert "feed_end_date is 2026-03-01" in ended
    assert "spring" in other and "winter" in other


def test_a_fleets_wrong_clock_is_one_warning(office):
    timetable = write_timetable(office.folder / "large", 12)
    rows = [row | {"timestamp": row["timestamp"] + 3600} for row in punctual(12)]
    summary = office.audit(rows, timetable=timetable)
    (warning,) = (text for text in summary.warnings if "whole fleet of North" in text)
    assert "60 minutes" in warning and not summary.fines
