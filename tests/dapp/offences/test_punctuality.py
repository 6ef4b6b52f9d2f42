import pytest

from busproof.wire import admin, notices
from busproof.wire.rules import Rules, Tariff, TimetableRules
from tests.dapp.offences.test_off_route import not_assessed, runs, town
from tests.harness import MIDNIGHT
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

HELD_UP = (0, 0), (2000, 0), 420, (4000, 0), 120, (6000, 0)


def town_with(**trip):
    made = Town()
    made.pattern()
    made.trip("T", EIGHT, **trip)
    return made


def test_one_fine_a_trip_on_the_worst_stop():
    backend = played(town().open(), reported(drive(EIGHT, *HELD_UP), "T"))
    (fine,) = backend.fines()
    proof = fine.evidence
    assert (fine.kind, fine.trip, fine.service_date) == ("late", "T", "2026-03-02")
    assert (proof.stop_id, proof.promised, fine.amount_cents) == ("s3", EIGHT + 900, 50_00)
    assert proof.actual - proof.promised == pytest.approx(540, abs=7)
    assert proof.proof.time - proof.promised == proof.delay_s > 500
    assert (runs(backend)[0].on_time, runs(backend)[0].late) == (2, 3)


@pytest.mark.parametrize(
    ("delay_s", "kinds"), [(290, []), (330, ["late"]), (-60, []), (-120, ["early"])]
)
def test_the_limits(delay_s, kinds):
    backend = played(town().open(), reported(drive(EIGHT + delay_s, *STRAIGHT), "T"))
    assert [fine.kind for fine in backend.fines()] == kinds


def test_an_interpolated_delay_is_not_proof():
    # Seen at 1,200 m on time, then four minutes of nothing: it may have reached the stop at once.
    rules = Rules(timetable=TimetableRules(late_s=60))
    fixes = drive(EIGHT, (0, 0), (1200, 0)) + drive(EIGHT + 530, (1600, 0), (6000, 0), pace_m_s=8)
    made = town_with(timepoints=[0, 1])
    backend = played(made.open(rules), reported(fixes, "T"))
    assert runs(backend)[0].late == 1
    assert backend.fines() == []


def test_silence_is_not_lateness():
    fixes = [fix for fix in drive(EIGHT, *STRAIGHT) if not 200 < fix[0] - EIGHT < 1000]
    backend = played(town().open(), reported(fixes, "T"))
    assert backend.fines() == []
    assert not_assessed(backend, "stop_not_seen") == 3


def test_a_frozen_fix_is_not_lateness():
    fixes = [
        (time, 1300, 0) if 260 <= time - EIGHT < 700 else (time, east, north)
        for time, east, north in drive(EIGHT, *STRAIGHT, step_s=60)
    ]
    assert played(town().open(), reported(fixes, "T")).fines() == []


@pytest.mark.parametrize(
    "trip",
    [
        {"times_s": [0, -1, -1, -1, 1740]},
        {"times_s": [0, 300, 600, 900, 1740], "timepoints": [0, 4]},
    ],
    ids=["blank", "approximate"],
)
def test_only_promised_times_are_fined(trip):
    backend = played(town_with(**trip).open(), reported(drive(EIGHT, *HELD_UP), "T"))
    assert backend.fines() == []
    assert runs(backend)[0].on_time == 2


@pytest.mark.parametrize(("arrives_s", "waits_s"), [(0, 600), (480, 120)])
def test_the_scheduled_dwell_is_on_time(arrives_s, waits_s):
    made = town_with(times_s=[0, 300, 600, 1500, 1800], leaves_s=[0, 300, 1200, 1500, 1800])
    fixes = drive(EIGHT, (0, 0), (2000, 0), arrives_s + 1, (3000, 0), waits_s, (6000, 0))
    backend = played(made.open(), reported(fixes, "T"))
    assert backend.fines() == []
    assert runs(backend)[0].on_time == 5


def test_waiting_out_the_time_just_past_the_stop_is_not_early():
    made = town_with(times_s=[0, 300, 900, 1200, 1500])
    fixes = drive(EIGHT, (0, 0), (3090, 0), 300, (6000, 0))
    assert played(made.open(), reported(fixes, "T")).fines() == []


def test_reaching_the_last_stop_early_is_no_breach():
    made = town_with(times_s=[0, 300, 600, 900, 1800])
    assert played(made.open(), reported(drive(EIGHT, *STRAIGHT), "T")).fines() == []


@pytest.mark.parametrize("out_m", [150, 450, 900])
def test_a_move_around_the_terminal_is_no_early_departure(out_m):
    wait_s = 900 - 2 * out_m // 5
    fixes = drive(EIGHT - 900, (0, 0), (out_m, 0), (0, 0), wait_s, (6000, 0))
    backend = played(town().open(), reported(fixes, "T"))
    assert backend.fines() == []
    assert [run.start for run in runs(backend)] == pytest.approx([EIGHT], abs=10)


@pytest.mark.parametrize(("seen_back", "kinds"), [(1, []), (0, []), (None, ["early"])])
def test_a_layover_down_the_road_is_early_only_if_the_bus_cannot_have_come_back(seen_back, kinds):
    """Seen back at the stop in one fix, in none of a silence, or seen to stay away."""
    fixes = drive(EIGHT - 700, (0, 0), (450, 0), 700, (6000, 0))
    if seen_back is not None:
        fixes = [fix for fix in fixes if abs(fix[0] - EIGHT) > 80] + [(EIGHT, 0, 0)] * seen_back
    backend = played(town().open(), reported(sorted(fixes), "T"))
    assert [fine.kind for fine in backend.fines()] == kinds


@pytest.mark.parametrize(("late_s", "kinds"), [(280, []), (500, ["late"])])
def test_a_fix_on_the_way_out_of_a_spur_does_not_prove_that_the_bus_had_yet_to_arrive(
    late_s, kinds
):
    spur = (0, 0), (2000, 0), (2000, 400), (2000, 0), (4000, 0)
    made = Town()
    made.pattern(spur, stops_m=(0, 2400, 4800))
    made.trip("T", EIGHT, timepoints=[1])
    at_stop = EIGHT + 480 + late_s
    fixes = drive(EIGHT + late_s, *spur[:3], (2000, 280), 60, *spur[3:])
    fixes = [fix for fix in fixes if not at_stop - 70 < fix[0] < at_stop + 30]
    backend = played(made.open(), reported(fixes, "T"))
    assert [fine.kind for fine in backend.fines()] == kinds


def test_a_layover_short_of_the_last_stop_is_not_lateness():
    fixes = drive(EIGHT, (0, 0), (5850, 0), 600, (6000, 0))
    assert played(town().open(), reported(fixes, "T")).fines() == []


def test_a_trip_after_midnight_belongs_to_the_day_before():
    made = Town(days=2)
    made.pattern()
    start = MIDNIGHT + 28 * 3600 + 600
    made.trip("T", start)
    (fine,) = played(made.open(), reported(drive(start + 420, *STRAIGHT), "T")).fines()
    assert (fine.kind, fine.service_date) == ("late", "2026-03-02")


def test_a_trip_id_that_is_left_on_does_not_make_later_trips_late():
    made = town()
    made.pattern(STRAIGHT[::-1], direction=1)
    made.trip("back", EIGHT + 1500, 1)
    made.trip("again", EIGHT + 3000)
    fixes = drive(EIGHT, (0, 0), (6000, 0), 300, (0, 0), 300, (6000, 0))
    backend = played(made.open(), reported(fixes, "T"), until=EIGHT + 7200)
    assert backend.fines() == []
    found = [(run.trip, run.match) for run in runs(backend)]
    assert found == [("T", "reported"), ("back", "inferred"), ("again", "inferred")]


def test_a_run_far_from_its_trips_times_is_not_assessed():
    backend = played(town().open(), reported(drive(EIGHT - 1500, *STRAIGHT), "T"))
    assert backend.fines() == []
    assert not_assessed(backend, "trip_id_in_doubt") == 1


@pytest.mark.parametrize(("delays_s", "fines"), [((0, 420), 0), ((-180, 0), 0), ((420, 600), 1)])
def test_two_buses_on_one_trip_are_one_service(delays_s, fines):
    buses = [
        reported(drive(EIGHT + delay_s, *STRAIGHT), "T", bus=bus)
        for bus, delay_s in enumerate(delays_s, 1)
    ]
    backend = played(town().open(), *buses)
    assert [fine.vehicle for fine in backend.fines()] == ["bus1"] * fines
    assert len(runs(backend)) == 2
    (line,) = backend.notices(notices.ServiceDayNotice)[0].lines
    assert line.delivered_m == line.planned_m


def test_a_line_only_run_is_fined_only_against_the_one_trip_it_can_be():
    late = reported(drive(EIGHT, *HELD_UP), line="L")
    (fine,) = played(town().open(), late).fines()
    assert (fine.kind, fine.trip) == ("late", "T")

    frequent = town()
    frequent.trip("before", EIGHT - 600)
    backend = played(frequent.open(), late)
    assert backend.fines() == []
    assert not_assessed(backend, "trip_ambiguous") == 1


@pytest.mark.parametrize("behind_s", [240, 420, 600])
def test_a_bunched_bus_with_no_trip_id_is_not_early_for_the_next_trip(behind_s):
    frequent = town()
    frequent.trip("next", EIGHT + 720)
    ahead = reported(drive(EIGHT, *STRAIGHT), line="L")
    behind = reported(drive(EIGHT + behind_s, *STRAIGHT), line="L", bus=2)
    assert played(frequent.open(), ahead, behind).fines() == []


def test_each_fine_names_the_versions_in_force_when_its_trip_began():
    summer, winter = Town(days=2), Town(days=2)
    for made, start in ((summer, EIGHT), (winter, EIGHT + 420)):
        made.pattern()
        made.trip("T", start)
    backend = summer.open()
    winter.publish(backend, effective_from=MIDNIGHT + 86_400)
    backend.command(admin.SetRules(Rules(tariff=Tariff(early_cents=7, late_cents=8)), EIGHT + 900))
    days = [reported(drive(start, *STRAIGHT), "T") for start in (EIGHT + 420, EIGHT + 86_400)]
    found = [
        (fine.kind, fine.timetable_version, fine.rules_version, fine.amount_cents)
        for fine in played(backend, *days).fines()
    ]
    assert found == [("late", 1, 0, 50_00), ("early", 2, 1, 7)]


def test_a_new_timetable_in_the_middle_of_a_trip_does_not_fine_it_twice():
    backend = town().open()
    town().publish(backend, effective_from=EIGHT + 1020)
    played(backend, reported(drive(EIGHT + 420, *STRAIGHT), "T"))
    assert [(fine.kind, fine.timetable_version) for fine in backend.fines()] == [("late", 1)]


def test_a_run_that_changes_its_trip_id_is_timed_only_under_that_id_and_not_fined():
    made = town()
    made.trip("next", EIGHT + 600)
    fixes = drive(EIGHT + 600, *STRAIGHT)
    backend = played(made.open(), reported(fixes[:84], "T"), reported(fixes[84:], "next"))
    (run,) = runs(backend)
    assert [time is not None for time in run.scheduled_arrival_s] == [True] * 3 + [False] * 2
    assert backend.fines() == []
    assert not_assessed(backend, "trip_id_in_doubt") == 1
