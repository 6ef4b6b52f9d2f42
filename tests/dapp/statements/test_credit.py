"""What proven service earns, and what is forgiven."""

from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from busproof.statements.matching import best_in_order
from busproof.wire import admin
from busproof.wire.rules import TimetableRules
from busproof.wire.statement_notices import Statement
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
from tests.harness import MIDNIGHT
from tests.town import EIGHT, STRAIGHT, drive, played, reported

NINE, TEN = EIGHT + 3600, EIGHT + 7200


def about(metres):
    return pytest.approx(metres, abs=5)


@pytest.mark.parametrize(
    ("delay_s", "ground", "lost"),
    [
        (-50, "on_time", 0),
        (290, "on_time", 0),
        (420, "late", 1500),
        (1200, "late", 3000),
        (-300, "early", 3000),
    ],
)
def test_punctuality_scales_the_credit(delay_s, ground, lost):
    backend = summed(town_of().open(rules()), run(EIGHT + delay_s))
    assert (grounds(backend), lost_m(backend)) == ([[ground]], about(lost))
    assert trips(backend)[0].deviation_s == pytest.approx(delay_s if lost else 0, abs=6)
    assert statement(backend).figures.on_time_permille() == (0 if lost else 1000)


def test_times_that_were_not_promised_cost_nothing():
    backend = summed(town_of(timepoints=[]).open(rules()), run(EIGHT + 900))
    assert (grounds(backend), lost_m(backend)) == ([["untimed"]], 0)


def test_a_bus_may_hurry_between_timepoints_and_wait_at_the_next():
    town = town_of(timepoints=[0, 2, 4])
    hurried = run(EIGHT, (0, 0), (3000, 0), 200, (6000, 0), pace_m_s=7.5)
    assert lost_m(summed(town.open(rules()), hurried)) == 0


def test_an_offence_is_published_with_its_evidence_and_priced_by_the_statement_alone():
    backend = summed(town_of().open(rules()), reported(drive(EIGHT + 420, *STRAIGHT), "T0"))
    (fine,) = backend.fines()
    assert (fine.kind, fine.amount_cents, fine.evidence.limit_s) == ("late", 0, 300)
    assert backend.inspect(f"fine/{fine.id}")["code"] == "not_found"
    quiet = town_of().open(rules(publish_unpriced=False))
    assert summed(quiet, reported(drive(EIGHT + 420, *STRAIGHT), "T0")).fines() == []


@pytest.mark.parametrize(
    ("minutes", "excess_s"), [((0, 12, 15, 30, 38, 52, 60), 51), ((0, 12, 15, 38, 52, 60), 171)]
)
@pytest.mark.parametrize("timed", [False, True])
def test_excess_wait_counts_proven_buses_only(minutes, excess_s, timed):
    """Due every 10 min, these wait 0.85 min too long; without the 08:30, 2.85 min."""
    town = (
        town_of(*range(EIGHT, NINE + 1, 600)) if timed else town_of(every=[(EIGHT, NINE + 1, 600)])
    )
    backend = town.open(rules(frequent_headway_s=600 * timed), buses=7)
    summed(backend, *(run(EIGHT + minute * 60, bus=n) for n, minute in enumerate(minutes, 1)))
    figures = statement(backend).figures
    assert (figures.excess_wait_s(), figures.proven_m) == (
        excess_s,
        pytest.approx(6000 * len(minutes), abs=30),
    )
    assert figures.earned_m / figures.proven_m == pytest.approx(1 - excess_s / 600, abs=0.006)


def test_a_regular_frequent_service_loses_nothing_however_it_is_phased():
    backend = town_of(every=[(EIGHT, NINE, 600)]).open(rules(), buses=6)
    assert lost_m(summed(backend, *(run(EIGHT + 400 + n * 600, bus=n + 1) for n in range(6)))) == 0


def test_a_waiver_excuses_its_own_time_and_line():
    town = town_of(EIGHT, NINE)
    town.trip("U", EIGHT, town.pattern([(0, 900), (6000, 900)], line="M"))
    backend = town.open(rules())
    assert backend.command(admin.Waive("flood", EIGHT, EIGHT + 1300, "Flood", ("L",))).accepted
    assert grounds(summed(backend)) == [["waived"], ["not_seen"], ["not_seen"]]


def test_a_waiver_of_lateness_pays_a_late_bus_in_full_and_excuses_no_absence():
    backend = town_of(EIGHT, NINE).open(rules())
    backend.command(admin.Waive("snow", EIGHT, TEN, "Snow", kinds=("late",)))
    assert lost_m(summed(backend, run(EIGHT + 900))) == about(6000)


@pytest.mark.parametrize(("excused", "ground"), [(True, "not_watched"), (False, "not_seen")])
def test_time_without_ticks_is_excused(excused, ground):
    backend = played(town_of().open(rules(excuse_unticked=excused)))
    assert grounds(backend) == [[ground]]


def test_nothing_is_deducted_while_part_of_the_fleet_is_not_connected():
    terms = replace(rules(), timetable=TimetableRules(judge_absence=False))
    assert summed(town_of().open(terms)).notices(Statement) == []


@pytest.mark.parametrize(
    ("terms", "lost"),
    [
        ({}, 10_500),
        ({"allowance_permille": 100}, 8100),
        ({"on_time_percent": 75}, 7500),
        ({"on_time_percent": 50}, 6000),
        ({"cap_percent": 25}, 6000),
        ({"line_floor_percent": 80}, 24_000),
        ({"line_floor_percent": 75}, 10_500),
    ],
)
def test_the_terms_of_a_period(terms, lost):
    """Of four trips, one is on time, one 7 and one 12 minutes late, and one is not run."""
    backend = town_of(*range(EIGHT, EIGHT + 4 * 2700, 2700)).open(rules(**terms))
    runs = [run(EIGHT + n * 2700 + delay_s, bus=n + 1) for n, delay_s in enumerate((0, 420, 720))]
    assert lost_m(summed(backend, *runs)) == pytest.approx(lost, abs=15)
    assert statement(backend).capped == ("cap_percent" in terms)
    assert 400 < statement(backend).coverage_permille < 750


@pytest.mark.parametrize(
    ("period", "spans"),
    [
        ("week", [("03-02", "03-08", 7), ("03-09", "03-15", 2)]),
        ("four_weeks", [("02-16", "03-15", 9)]),
        ("month", [("03-01", "03-31", 9)]),
    ],
)
def test_days_are_summed_by_period(period, spans):
    backend = town_of(days=9).open(rules(period=period, excuse_unticked=False))
    for _ in range(33):
        backend.wait(86_400)
    found = backend.notices(Statement)
    assert [(s.first_date[5:], s.last_date[5:], s.figures.trips_planned) for s in found] == spans


def test_a_period_closes_early_when_the_contract_ends():
    backend = town_of(EIGHT, NINE, days=3).open(rules(period="month", end=NINE + 600))
    assert statement(summed(backend)).figures.trips_planned == 1


def test_trips_after_midnight_belong_to_their_service_day():
    backend = town_of(MIDNIGHT + 86_000, days=2).open(rules(excuse_unticked=False))
    played(backend, run(MIDNIGHT + 86_000)).wait(86_400)
    assert [s.deduction_cents > 0 for s in backend.notices(Statement)] == [False, True]


@given(st.lists(st.dictionaries(st.integers(0, 4), st.integers(1, 9), max_size=3), max_size=4))
def test_no_other_choice_in_order_is_worth_more(slots):
    offers = [(s, d, worth) for s, own in enumerate(slots) for d, worth in sorted(own.items())]
    first = [sum(map(len, slots[:s])) for s in range(len(slots) + 1)]

    def in_order(choice):
        return all(a[0] < b[0] and a[1] < b[1] for a, b in combinations(choice, 2))

    chosen = sorted(
        offers[c] for c in best_in_order(first, [o[1] for o in offers], [o[2] for o in offers])
    )
    choices = [c for n in range(5) for c in combinations(offers, n) if in_order(c)]
    assert in_order(chosen)
    assert sum(o[2] for o in chosen) == max(sum(o[2] for o in choice) for choice in choices)


def test_the_last_trip_of_a_recording_keeps_its_own_bus():
    backend = town_of(EIGHT, EIGHT + 1500).open(rules(end=EIGHT + 2760))
    assert grounds(summed(backend, run(EIGHT + 1500))) == [["not_seen"], ["on_time"]]


def test_a_waived_trip_does_not_spend_the_next_days_bus():
    town = town_of(MIDNIGHT + 85_800, days=2)
    town.trip("U", MIDNIGHT + 300, town.pattern(line="M"))
    backend = town.open(rules(excuse_unticked=False, start=EIGHT, end=EIGHT + 86_400))
    backend.command(admin.Waive("works", EIGHT, EIGHT + 86_400, "Works", ("L",)))
    played(backend, run(MIDNIGHT + 86_700)).wait(86_400)
    assert [s.deduction_cents for s in backend.notices(Statement)] == [0, 0]


def test_a_slow_bus_that_enters_a_link_while_the_chain_is_down_loses_nothing():
    backend = town_of(times_s=[0, 600, 1200, 1800, 2400]).open(rules())
    seen = [report for report in run(pace_m_s=2.5) if report.minute * 60 >= EIGHT + 1020]
    assert lost_m(played(backend, seen, until=TEN)) == 0


def test_a_line_below_its_floor_is_still_paid_for_what_was_waived():
    backend = town_of(EIGHT, NINE).open(rules(line_floor_percent=80))
    backend.command(admin.Waive("flood", EIGHT, EIGHT + 1300, "Flood"))
    assert lost_m(summed(backend, run())) == about(6000)
