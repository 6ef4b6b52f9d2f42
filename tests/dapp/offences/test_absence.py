import pytest

from busproof.wire import admin, notices
from busproof.wire.rules import Rules, TimetableRules
from tests.dapp.offences.test_off_route import not_assessed, runs, town
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

NINE, TEN, ELEVEN = (EIGHT + hours * 3600 for hours in (1, 2, 3))


def two_trips():
    made = town()
    made.trip("U", NINE)
    return made


def first_trip(**names):
    return reported(drive(EIGHT, *STRAIGHT), **names or {"trip": "T"})


@pytest.mark.parametrize("names", [{"trip": "T"}, {"line": "L"}])
def test_a_trip_that_nobody_ran_is_fined_on_its_operator(names):
    (fine,) = played(two_trips().open(), first_trip(**names), until=TEN).fines()
    assert (fine.kind, fine.operator, fine.vehicle, fine.trip) == ("missed_trip", "A", None, "U")
    assert (fine.start, fine.end) == (NINE, NINE + 1200)


def test_a_listed_line_goes_before_the_agency():
    backend = two_trips().open()
    backend.command(admin.Enrol(operators=(admin.Operator("B", lines=("L",)),)))
    assert [fine.operator for fine in played(backend, first_trip(), until=TEN).fines()] == ["B"]


def test_absence_needs_ticks_throughout():
    backend = two_trips().open()
    backend.play(first_trip(), until=NINE + 300)
    backend.now = NINE + 600
    played(backend, until=TEN)
    assert backend.fines() == []
    assert not_assessed(backend, "not_watched") == 1


def test_absence_is_not_judged_on_part_of_a_fleet():
    rules = Rules(timetable=TimetableRules(judge_absence=False))
    backend = played(two_trips().open(rules), first_trip(), until=TEN)
    assert backend.fines() == []
    assert not_assessed(backend, "partial_recording") == 1


NO_FIX = [(time, None, None) for time, _, _ in drive(NINE, *STRAIGHT)]
COULD_HAVE_RUN_IT = {
    "an id from another feed revision": reported(drive(NINE, *STRAIGHT), "U-2", "L", bus=2),
    "no names at all": reported(drive(NINE, *STRAIGHT), bus=2),
    "another line's name": reported(drive(NINE, *STRAIGHT), line="M", bus=2),
    "the trip but no fix": reported(NO_FIX, "U", bus=2),
    "the line but no fix": reported(NO_FIX, line="L", bus=2),
    "the line, on other streets": reported(drive(NINE, (0, 900), (6000, 900)), line="L", bus=2),
    "the earlier trip's id": reported(drive(NINE, *STRAIGHT), "T", bus=2),
}


@pytest.mark.parametrize("case", COULD_HAVE_RUN_IT)
def test_no_missed_trip_where_a_vehicle_could_have_run_it(case):
    made = two_trips()
    made.pattern([(0, 9000), (6000, 9000)], line="M")
    backend = played(made.open(), first_trip(), COULD_HAVE_RUN_IT[case], until=ELEVEN)
    assert backend.fines("missed_trip") == []


def test_a_bus_parked_at_the_terminal_excuses_nothing():
    parked = reported(drive(EIGHT + 1300, (6000, 0), 5000), line="L")
    backend = played(two_trips().open(), first_trip(), parked, until=TEN)
    assert [fine.trip for fine in backend.fines("missed_trip")] == ["U"]


def test_trips_before_the_timetable_took_effect_are_not_missed():
    backend = Town().open()
    two_trips().publish(backend, effective_from=EIGHT + 60)
    assert [fine.trip for fine in played(backend, until=TEN).fines()] == ["U"]


def every_ten_minutes():
    made = Town()
    made.pattern()
    made.trip("F", EIGHT, every=[(EIGHT, NINE + 2400, 600)])
    return made


def departures(*slots):
    """Of the ten departures, the ones that run."""
    return [reported(drive(EIGHT + 600 * n, *STRAIGHT), line="L", bus=n + 1) for n in slots]


def day_with(*groups, until=ELEVEN):
    backend = every_ten_minutes().open(buses=11)
    backend.play([], until=EIGHT)
    return played(backend, *groups, until=until)


def test_a_full_frequency_service_is_delivered_and_never_late():
    backend = day_with(*departures(*range(10)))
    assert backend.fines() == []
    assert {(run.trip, run.complete) for run in runs(backend)} == {(None, True)}
    (line,) = backend.notices(notices.ServiceDayNotice)[0].lines
    assert (line.planned_m, line.delivered_m, line.not_assessed) == (60_000, 60_000, None)


def test_a_gap_of_twice_the_headway_is_allowed_and_a_longer_one_is_fined_once():
    (fine,) = day_with(*departures(0, 2, 3, 4, 7, 8, 9)).fines()
    assert (fine.kind, fine.operator, fine.evidence.limit_s) == ("headway_gap", "A", 1200)
    assert (fine.start, fine.end) == pytest.approx((EIGHT + 2400, EIGHT + 4200), abs=15)


def test_a_bus_first_seen_along_the_way_still_fills_its_gap():
    half_seen = [report for report in departures(5)[0] if report.minute * 60 >= EIGHT + 3900]
    assert day_with(*departures(0, 1, 2, 3, 4, 7, 8, 9), half_seen).fines() == []


def test_a_gap_with_an_untracked_bus_is_not_assessed():
    backend = day_with(*departures(0, 1, 2, 3, 4, 7, 8, 9), reported(NO_FIX, line="L", bus=11))
    assert backend.fines() == []
    assert not_assessed(backend, "gap_in_doubt") == 1


@pytest.mark.parametrize(
    ("ran", "amounts"), [(6, []), (5, [500_00]), (4, [500_00]), (3, [1000_00])]
)
def test_shortfall_bands(ran, amounts):
    fines = day_with(*departures(*range(ran))).fines("service_shortfall")
    assert [fine.amount_cents for fine in fines] == amounts
    assert all(fine.evidence.delivered_m == ran * 6000 for fine in fines)


def test_what_was_not_watched_counts_as_delivered():
    backend = day_with(*departures(0, 1, 2), until=EIGHT + 2400)
    assert backend.fines() == []
    assert backend.notices(notices.ServiceDayNotice)[0].lines[0].not_assessed == "not_watched"


def test_one_drive_along_overlapping_patterns_is_one_run():
    made = Town()
    for length_m in (3000, 6000, 6000):
        pattern = made.pattern([(0, 0), (length_m, 0)], (0, length_m))
        made.trip(f"F{pattern}", EIGHT, pattern, every=[(EIGHT, NINE, 3600)])
    backend = played(made.open(), first_trip(line="L"))
    assert [round(run.distance_m, -2) for run in runs(backend)] == [6000]


def test_a_trip_with_no_promised_time_cannot_be_missed():
    made = town()
    made.trip("template", NINE, timepoints=[])
    assert played(made.open(), first_trip(), until=TEN).fines() == []
