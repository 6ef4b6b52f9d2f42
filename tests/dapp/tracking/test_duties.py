"""What a feed says of a trip, and what the timetable really promises."""

import pytest
from msgspec import UNSET

from busproof.wire import notices
from busproof.wire.remarks import Mark, Remark
from busproof.wire.rules import Rules, TimetableRules
from tests.dapp.offences.test_off_route import DETOUR, PACE_WITH_DETOUR, runs, town
from tests.harness import MIDNIGHT
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

NINE, TEN = EIGHT + 3600, EIGHT + 7200
LATE = drive(EIGHT + 480, *STRAIGHT)
AROUND = drive(EIGHT, *DETOUR, pace_m_s=PACE_WITH_DETOUR)


def saying(marks=0, **fields):
    return lambda report: Remark(report.device, marks, **fields)


def fined(backend):
    return [(fine.kind, fine.trip) for fine in backend.fines()]


def judged(made, *groups, rules=None, **how):
    """With ticks from before the first trip until after the last."""
    backend = made.open(rules)
    backend.now = EIGHT - 600
    minutes = [report.minute for group in groups for report in group]
    backend.play([], until=min(minutes, default=EIGHT // 60) * 60)
    return played(backend, *groups, until=TEN, **how)


def line_day(backend):
    return backend.notices(notices.ServiceDayNotice)[0].lines[0]


@pytest.mark.parametrize("names", [{"trip": "T"}, {"line": "L"}, {}])
def test_a_bus_out_of_service_runs_nothing_and_excuses_nothing(names):
    empty = reported(drive(EIGHT + 480, *DETOUR), **names)
    backend = judged(town(), empty, remarks=saying(Mark.OUT_OF_SERVICE))
    assert (fined(backend), runs(backend)) == ([("missed_trip", "T")], [])


@pytest.mark.parametrize("names", [{"trip": "T"}, {"trip": "relief", "line": "L"}])
def test_an_extra_bus_is_followed_but_is_no_scheduled_trip(names):
    backend = judged(town(), reported(LATE, **names), remarks=saying(Mark.EXTRA))
    assert fined(backend) == [("missed_trip", "T")]
    assert [(run.trip, run.complete) for run in runs(backend)] == [(None, True)]


def test_an_extra_bus_keeps_a_headway():
    made = Town()
    made.pattern()
    made.trip("F", EIGHT, every=[(EIGHT, EIGHT + 1800, 600)])
    buses = [reported(drive(EIGHT + 600 * n, *STRAIGHT), "F", bus=n + 1) for n in range(3)]
    backend = judged(made, *buses, remarks=saying(Mark.EXTRA))
    assert (fined(backend), line_day(backend).delivered_m) == ([], 18_000)


@pytest.mark.parametrize(
    ("enough", "marks", "fines", "told"),
    [
        (True, Mark.DETOUR, 0, [True]),
        (False, Mark.DETOUR, 1, [False]),
        (UNSET, Mark.DETOUR, 1, []),
        (True, 0, 1, []),
    ],
)
def test_the_city_says_whether_announcing_a_detour_is_enough(enough, marks, fines, told):
    rules = Rules(timetable=TimetableRules(announcing_is_enough=enough))
    backend = played(town().open(rules), reported(AROUND, "T"), remarks=saying(marks))
    assert fined(backend) == [("off_route", "T")] * fines
    assert [notice.excused for notice in backend.notices(notices.DetourNotice)] == told


@pytest.mark.parametrize(
    ("said", "kinds"),
    [
        ({"start_s": 8 * 3600}, ["late"]),
        ({"start_s": 8 * 3600 + 720, "day": MIDNIGHT // 86_400}, ["early"]),
        ({"start_s": 8 * 3600 + 60}, []),
    ],
)
def test_a_stated_start_chooses_among_departures_that_share_an_id(said, kinds):
    made = town()
    made.trip("T", EIGHT + 720)
    backend = played(made.open(), reported(LATE, "T"), remarks=saying(**said))
    assert [fine.kind for fine in backend.fines()] == kinds


@pytest.mark.parametrize(("marks", "line"), [(0, "short-L"), (Mark.LINE_IS_NAME, "L")])
def test_a_name_that_is_another_lines_id(marks, line):
    made = town()
    made.pattern(line="short-L")
    named = reported(drive(EIGHT, *STRAIGHT), line="short-L")
    backend = played(made.open(), named, remarks=saying(marks))
    assert [run.line for run in runs(backend)] == [line]


@pytest.mark.parametrize("block", ["B1", "A_B1"])
def test_a_block_and_the_time_give_the_trip(block):
    """The bus is late into its next trip's time, and on time for another block's."""
    made = town()
    made.amend("trips", block="B1")
    made.trip("other", EIGHT + 500)
    made.amend("trips", block="B2")
    made.trip("back", EIGHT + 1500, made.pattern(STRAIGHT[::-1], line="M"))
    made.amend("trips", block="B1")
    fixes = drive(EIGHT + 480, *STRAIGHT, 60, (0, 0))
    backend = played(made.open(), reported(fixes, block), remarks=saying(Mark.TRIP_IS_BLOCK))
    assert [(run.trip, run.match) for run in runs(backend)] == [
        ("T", "reported"),
        ("back", "reported"),
    ]
    assert fined(backend) == [("late", "T"), ("missed_trip", "other")]


def test_an_unknown_block_leaves_the_line():
    named = reported(LATE, "T", "L")
    backend = played(town().open(), named, remarks=saying(Mark.TRIP_IS_BLOCK))
    assert [(run.trip, run.match) for run in runs(backend)] == [("T", "inferred")]


@pytest.mark.parametrize("names", [{"trip": "A_T"}, {"line": "A_L"}])
def test_an_id_may_come_behind_its_agencys(names):
    assert fined(played(town().open(), reported(LATE, **names))) == [("late", "T")]


def test_an_id_of_the_timetable_stays_whole():
    made = town()
    made.trip("A_T", EIGHT + 480)
    assert [run.trip for run in runs(played(made.open(), reported(LATE, "A_T")))] == ["A_T"]


@pytest.mark.parametrize(
    ("names", "fines"),
    [
        (None, [("missed_trip", "T")]),
        ({"trip": "copy"}, [("late", "copy")]),
        ({"line": "L"}, [("late", "T")]),
    ],
)
def test_twins_are_one_departure(names, fines):
    made = town()
    made.trip("copy", EIGHT, made.pattern())
    backend = judged(made, reported(LATE, **names) if names else [])
    assert (fined(backend), line_day(backend).planned_m) == (fines, 6000)


def test_trips_that_part_on_the_way_are_no_twins():
    made = town()
    made.trip("slow", EIGHT, times_s=[0, 300, 660, 900, 1200])
    assert len(judged(made).fines("missed_trip")) == 2


@pytest.mark.parametrize("names", [{"trip": "other"}, {"line": "L"}])
@pytest.mark.parametrize("every", [(), [(EIGHT, NINE, 3600)]], ids=["booked", "by headway"])
def test_a_bus_on_a_trip_with_no_owed_time_is_not_late_for_another(every, names):
    made = town()
    made.trip("other", EIGHT + 480, every=every)
    made.amend("trips", owed=bool(every))
    assert played(made.open(), reported(LATE, **names)).fines("late") == []


def test_a_trip_that_is_not_owed_is_neither_missed_nor_planned_nor_delivered():
    made = town()
    for name, start in ("booked", NINE), ("unbooked", NINE + 60):
        made.trip(name, start)
        made.amend("trips", owed=False)
    backend = judged(made, reported(drive(NINE, *STRAIGHT), "booked"))
    day = line_day(backend)
    assert (fined(backend), day.planned_m, day.delivered_m) == ([("missed_trip", "T")], 6000, 0)


@pytest.mark.parametrize(("pace_m_s", "kinds"), [(9, []), (3, ["late"])])
def test_no_bus_need_wait_where_nobody_boards(pace_m_s, kinds):
    made = town()
    made.amend("timings", set_down_only=(1, 2, 3))
    backend = played(made.open(), reported(drive(EIGHT, *STRAIGHT, pace_m_s=pace_m_s), "T"))
    assert [fine.kind for fine in backend.fines()] == kinds
    assert runs(backend)[0].early == 0


def test_a_ferry_is_held_to_no_corridor():
    made = town()
    made.amend("lines", on_streets=False)
    backend = played(made.open(), reported(AROUND, "T"))
    assert (fined(backend), runs(backend)[0].complete) == ([], True)
