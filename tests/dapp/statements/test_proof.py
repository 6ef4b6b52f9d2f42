"""What proves a kilometre, and what does not."""

import pytest
from msgspec.structs import replace

from busproof.wire import admin
from busproof.wire.remarks import Mark, Remark, encode_remarks
from busproof.wire.reports import Fix, Report
from busproof.wire.rules import Rules, TimetableRules
from busproof.wire.statement_notices import ProofNotice, Statement
from busproof.wire.types import Area
from tests.dapp.statements.contracts import (
    grounds,
    lost_m,
    rules,
    run,
    statement,
    summed,
    town_of,
    trips,
)
from tests.harness import GATEWAY, MIDNIGHT, place
from tests.town import EIGHT, STRAIGHT, Town, drive, reported

LENGTH_M = pytest.approx(6000, abs=3)
DETOUR = [(0, 0), (1500, 0), (1500, 500), (4500, 500), (4500, 0), (6000, 0)]


def without(reports, start, end):
    return [report for report in reports if not start <= report.minute * 60 < end]


def test_rules_without_a_contract_make_no_statement():
    backend = summed(town_of().open(), run())
    assert backend.notices(Statement | ProofNotice) == []


@pytest.mark.parametrize("step_s", [10, 60, 200])
def test_a_bus_that_names_nothing_proves_its_trip(step_s):
    backend = summed(town_of().open(rules()), run(step_s=step_s))
    figures = statement(backend).figures
    assert (figures.proven_m, figures.trips_run, lost_m(backend)) == (LENGTH_M, 1, 0)
    assert grounds(backend) == [["on_time"]]


@pytest.mark.parametrize(
    "fixes",
    [
        [],
        drive(EIGHT - 600, (3000, 0), 3000),
        [(EIGHT + 10 * n, 2990 + 60 * (n % 2), 0) for n in range(150)],
        drive(EIGHT, (6000, 0), (0, 0)),
        drive(EIGHT, (0, 300), (6000, 300)),
        drive(EIGHT, *STRAIGHT, step_s=330),
        drive(EIGHT + 2400, *STRAIGHT),
    ],
    ids=["silent", "parked", "wandering", "wrong way", "next street", "too sparse", "too late"],
)
def test_naming_a_trip_proves_nothing(fixes):
    backend = summed(town_of().open(rules()), reported(fixes, "T0", "L"))
    assert (lost_m(backend), grounds(backend)) == (LENGTH_M, [["not_seen"]])


def test_a_bus_parked_on_a_street_that_its_line_drives_both_ways_proves_nothing():
    town = Town()
    town.pattern([(0, 0), (3000, 0), (3000, 20), (0, 20)], (0, 3000, 6020))
    town.trip("T", EIGHT)
    parked = [reported(drive(EIGHT, (m, 10), 1500), bus=n) for n, m in enumerate((1500, 2700), 1)]
    assert statement(summed(town.open(rules()), *parked)).figures.proven_m == 0


def test_a_short_turn_proves_the_part_that_was_driven():
    backend = summed(town_of().open(rules()), run(EIGHT, (0, 0), (2900, 0), (0, 0)))
    assert grounds(backend) == [["on_time", "not_seen"]]
    assert lost_m(backend) == pytest.approx(6000 - 2722, abs=10)


def test_a_long_hold_at_a_stop_loses_nothing():
    town = town_of(times_s=[0, 300, 600, 1500, 1800], leaves_s=[0, 300, 1200, 1500, 1800])
    backend = summed(town.open(rules()), run(EIGHT, (0, 0), (3000, 0), 600, (6000, 0)))
    assert lost_m(backend) == 0


@pytest.mark.parametrize(("silent_s", "is_bridged"), [(180, True), (360, False)])
def test_only_a_short_gap_is_bridged(silent_s, is_bridged):
    backend = summed(town_of().open(rules()), without(run(), EIGHT + 420, EIGHT + 420 + silent_s))
    assert (lost_m(backend) == 0) == is_bridged


def test_a_gap_is_not_bridged_at_a_speed_that_no_bus_keeps():
    fixes = drive(EIGHT, (0, 0), (100, 0)) + drive(EIGHT + 160, (5400, 0), (5500, 0))
    assert lost_m(summed(town_of().open(rules()), reported(fixes))) > 4000


def test_the_citys_tunnel_is_bridged():
    backend = town_of().open(rules())
    tunnel = admin.Zone("hill", Area(*place(3000), 1200), "tunnel")
    assert backend.command(admin.Enrol(zones=(tunnel,))).accepted
    assert lost_m(summed(backend, without(run(), EIGHT + 360, EIGHT + 840))) == 0


def test_a_line_with_no_shape_is_proven_from_stop_to_stop():
    town = Town()
    town.pattern(stops_m=(0, 3000, 6000), has_shape=False)
    town.trip("T", EIGHT)
    winding = run(EIGHT, (0, 0), (1500, 600), (3000, 0), (4500, -600), (6000, 0), pace_m_s=5.4)
    assert lost_m(summed(town.open(rules()), winding)) == 0


@pytest.mark.parametrize(("enough", "lost"), [(True, False), (False, True)])
def test_an_announced_detour_counts_as_driven_if_the_city_says_so(enough, lost):
    terms = replace(rules(), timetable=TimetableRules(announcing_is_enough=enough))
    backend = town_of().open(terms)
    backend.now = EIGHT - 900
    for report in run(EIGHT, *DETOUR, pace_m_s=5.8):
        (remarks,) = encode_remarks(report.minute, [Remark(1, Mark.DETOUR)])
        assert backend.send(remarks, GATEWAY, report.minute * 60 + 61).accepted
        backend.play([report])
    assert (lost_m(summed(backend)) > 2500) == lost


def test_one_drive_proves_one_trip():
    backend = summed(town_of(EIGHT, EIGHT + 120).open(rules()), run(EIGHT + 120))
    assert statement(backend).figures.proven_m == LENGTH_M


def test_one_drive_proves_one_line_where_two_share_a_street():
    town = town_of()
    town.trip("U", EIGHT, town.pattern([(0, 15), (4000, 15), (4000, 2000)], line="M"))
    figures = statement(summed(town.open(rules()), run())).figures
    assert figures.proven_m == LENGTH_M


def test_another_operators_bus_proves_nothing():
    backend = town_of().open(rules())
    (rival,) = backend.enrol("rival", operator="B")
    assert lost_m(summed(backend, run(bus=rival))) == LENGTH_M


def test_a_relief_bus_proves_the_rest_of_a_trip():
    first, relief = run(EIGHT, (0, 0), (3200, 0)), run(EIGHT + 520, (2600, 0), (6000, 0), bus=2)
    assert lost_m(summed(town_of().open(rules()), first, relief)) == 0


def test_every_lap_of_a_loop_is_a_trip():
    town, loop = Town(), [(0, 0), (1000, 0), (1000, 1000), (0, 1000), (0, 0)]
    town.pattern(loop, (0, 1000, 2000, 3000, 4000))
    for lap in range(4):
        town.trip(f"T{lap}", EIGHT + 800 * lap)
    backend = summed(town.open(rules()), run(EIGHT, *loop, *loop[1:], *loop[1:]))
    assert grounds(backend) == [["on_time"]] * 3 + [["not_seen"]]


def test_a_rejected_position_proves_nothing():
    elsewhere = drive(EIGHT - 900, (0, 30_000), (4400, 30_000))
    backend = summed(town_of().open(rules()), reported(elsewhere + drive(EIGHT, *STRAIGHT)))
    assert [fine.amount_cents for fine in backend.fines("impossible_move")] == [300_00]
    assert (lost_m(backend), grounds(backend)) == (LENGTH_M, [["position_rejected"]])


@pytest.mark.parametrize(
    ("demanded", "radio", "listening", "heard", "expected"),
    [
        (True, True, True, False, ["on_time", "unheard", "on_time"]),
        (True, True, True, True, ["on_time"]),
        (True, True, False, False, ["on_time"]),
        (True, False, True, False, ["on_time"]),
        (False, True, True, False, ["on_time"]),
    ],
)
def test_the_city_may_demand_to_hear_a_bus(demanded, radio, listening, heard, expected):
    backend = town_of().open(rules(witnesses=demanded))
    backend.enrol("bus1", radio=radio)
    lat_e5, lon_e5 = place(3000, 20)
    (witness,) = backend.enrol("post", kind="fixed", lat_e5=lat_e5, lon_e5=lon_e5)
    passing = (EIGHT + 600) // 60
    listened = [
        Report(
            witness,
            minute,
            [Fix(10, lat_e5, lon_e5)],
            heard={1: 1} if heard and minute == passing else {},
        )
        for minute in range(EIGHT // 60, EIGHT // 60 + 25 * listening)
    ]
    assert grounds(summed(backend, run(), listened)) == [expected]


def test_a_new_timetable_plans_each_trip_once():
    town = town_of(EIGHT, EIGHT + 1800, EIGHT + 3600)
    backend = town.open(rules())
    town.publish(backend, EIGHT + 2400)
    summed(backend, run(EIGHT), run(EIGHT + 1800, bus=2), run(EIGHT + 3600, bus=3))
    assert [trip.trip for trip in trips(backend)] == ["T0", "T1", "T2"]
    assert (grounds(backend)[1][-1], lost_m(backend)) == ("not_watched", 0)


def test_a_contract_holds_from_when_it_is_published_until_it_is_withdrawn():
    backend = town_of(*(EIGHT + n * 3600 for n in range(3))).open()
    backend.command(admin.SetRules(rules(), EIGHT + 1800))
    backend.command(admin.SetRules(Rules(), EIGHT + 6000))
    assert [trip.trip for trip in trips(summed(backend))] == ["T1"]


def test_a_fault_loses_a_deduction_and_never_makes_one(monkeypatch):
    backend = town_of().open(rules())
    backend.faults_expected, backend.now = True, MIDNIGHT + 3600
    with monkeypatch.context() as patch:
        patch.setattr("busproof.tracking.drives.Driving.follow", lambda *_: 1 // 0)
        backend.play(run())
    assert summed(backend).notices(Statement) == []


def test_a_slow_bus_on_a_frequent_line_stays_one_trip():
    backend = town_of(every=[(EIGHT, EIGHT + 1800, 600)]).open(rules())
    assert statement(summed(backend, run(pace_m_s=3.3))).figures.trips_run == 1


def test_a_line_with_no_shape_is_not_proven_by_its_terminals_alone():
    town = Town()
    town.pattern(has_shape=False)
    town.trip("T", EIGHT)
    assert lost_m(summed(town.open(rules()), without(run(), EIGHT + 60, EIGHT + 1140))) == LENGTH_M


def test_a_loop_with_no_layover_and_a_fix_a_minute_loses_nothing():
    town, loop = Town(), [(0, 0), (1000, 0), (1000, 1000), (0, 1000), (0, 0)]
    town.pattern(loop, (0, 1000, 2000, 3000, 4000))
    for lap in range(4):
        town.trip(f"T{lap}", EIGHT + 500 * lap, times_s=[0, 125, 250, 375, 500])
    laps = run(EIGHT, *loop, *loop[1:] * 3, pace_m_s=8, step_s=60)
    assert lost_m(summed(town.open(rules()), laps)) == 0


@pytest.mark.parametrize(("handed_over", "operators"), [(EIGHT + 86_400, ["A"]), (EIGHT + 600, [])])
def test_a_day_stays_with_the_operator_that_had_the_line(handed_over, operators):
    backend = town_of().open(rules())
    backend.now = EIGHT - 900
    backend.play([], until=EIGHT - 120)
    backend.play(without(run(), handed_over, 1 << 40))
    backend.wait(max(handed_over - backend.now, 0))
    backend.command(admin.Enrol(operators=(admin.Operator("B", lines=("L",)),)))
    stated = summed(backend).notices(Statement)
    assert [(s.operator, s.deduction_cents) for s in stated] == [(name, 0) for name in operators]


def test_a_day_that_cannot_wait_for_its_late_reports_is_excused():
    town = town_of()
    backend = town.open(rules())
    backend.now = EIGHT - 900
    backend.play([], until=EIGHT + 3600)
    for _ in range(4):
        town.publish(backend)
        backend.play([], until=backend.now + 300)
    assert grounds(summed(backend)) == [["not_watched"]]
