"""A doubt excuses no more trips than could have been driven."""

import pytest

from busproof.wire.remarks import Mark, Remark
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

STARTS = [EIGHT + 600 * n for n in range(12)]  # Each takes 20 minutes.
SPAN_S = 7800


def missed(*groups, **how):
    made = Town()
    made.pattern()
    for n, start in enumerate(STARTS):
        made.trip(str(n), start)
    backend = made.open(buses=12)
    backend.now = EIGHT - 600
    backend.play([], until=min(r.minute for group in groups for r in group) * 60)
    played(backend, *groups, until=EIGHT + SPAN_S + 3600, **how)
    return [int(fine.trip) for fine in backend.fines("missed_trip")]


def parked(east_m, wanders_m, start=EIGHT - 300, seconds=SPAN_S + 300, step_s=60):
    times = range(start, start + seconds, step_s)
    return [(time, east_m + wanders_m * (n % 2), 0) for n, time in enumerate(times)]


ELSEWHERE = {
    "parked in mid-route": parked(1200, 5),
    "parked, with one position": parked(1200, 0),
    "parked, and seldom heard": parked(1200, 5, step_s=240),
    "driving across town": drive(EIGHT, (0, 9000), (39_000, 9000), step_s=60),
}


@pytest.mark.parametrize("case", ELSEWHERE)
def test_a_bus_that_names_the_line_excuses_nothing_while_it_is_elsewhere(case):
    assert missed(reported(ELSEWHERE[case], line="L")) == list(range(12))


def test_nor_does_one_that_stands_and_names_each_trip():
    fixes = parked(0, 5, EIGHT, SPAN_S)
    names = [reported(fixes[10 * n :], str(n)) for n in range(12)]
    assert missed(*names) == list(range(12))


def test_a_trip_that_was_named_and_then_cancelled_is_missed():
    no_fix = [(time, None, None) for time, _, _ in parked(0, 0, seconds=1800)]

    def cancelled(report):
        return Remark(1, Mark.OUT_OF_SERVICE) if report.minute * 60 >= EIGHT else None

    assert 0 not in missed(reported(no_fix, "0"))
    assert 0 in missed(reported(no_fix, "0"), remarks=cancelled)


@pytest.mark.parametrize(("buses", "fines"), [(1, 5), (2, 0)])
def test_a_bus_with_no_fix_excuses_one_trip_at_a_time(buses, fines):
    """From 07:55 to 10:10, one bus has time for seven."""
    no_fix = [(time, None, None) for time, _, _ in parked(0, 0)]
    assert len(missed(*(reported(no_fix, line="L", bus=n + 1) for n in range(buses)))) == fines


def test_a_run_between_two_departures_excuses_one():
    assert set(range(12)) - set(missed(reported(drive(STARTS[4] + 420, *STRAIGHT), line="L"))) == {
        4
    }


@pytest.mark.parametrize("delay_s", [0, 240, 420, 540])
def test_buses_with_no_trip_ids_that_all_ran_miss_nothing_however_late(delay_s):
    runs = [drive(start + delay_s, *STRAIGHT, step_s=60) for start in STARTS]
    assert missed(*(reported(fixes, line="L", bus=n + 1) for n, fixes in enumerate(runs))) == []


def test_a_bus_that_names_its_trip_and_leaves_an_hour_late_has_not_missed_it():
    waits = parked(0, 5, EIGHT, 3900)
    assert 0 not in missed(reported(waits + drive(EIGHT + 3900, *STRAIGHT), "0"))
