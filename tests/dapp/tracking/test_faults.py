"""One fault in an operator's data draws no fines, and is said once."""

import pytest

from busproof.wire import admin, notices
from busproof.wire.rules import Rules, TimetableRules
from tests.dapp.offences.test_off_route import not_assessed
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

BUSES, HOUR = 8, 3600


def network(starts):
    """A line for each bus, with a trip at each of these times."""
    made = Town()
    for bus in range(1, BUSES + 1):
        pattern = made.pattern([(0, 3000 * bus), (6000, 3000 * bus)], line=f"L{bus}")
        for start in starts:
            made.trip(f"{bus}@{start}", start, pattern)
    backend = made.open(buses=BUSES)
    backend.now = min(starts) - 2 * HOUR
    return backend


def run(bus, start, delay_s=0):
    fixes = drive(start + delay_s, *[(east, 3000 * bus) for east, _ in STRAIGHT], step_s=60)
    return reported(fixes, f"{bus}@{start}", bus=bus)


def fleet(start, delay_s=0, buses=range(1, BUSES + 1)):
    return [report for bus in buses for report in run(bus, start, delay_s)]


def faults(backend):
    return backend.inspect("faults")["faults"]


@pytest.mark.parametrize("offset_s", [HOUR, -HOUR, 3 * HOUR])
def test_a_fleet_whose_clock_is_off_is_not_fined_until_it_is_right_again(offset_s):
    later = EIGHT + 8 * HOUR
    backend = network([EIGHT, EIGHT + 1800, later])
    off = fleet(EIGHT, offset_s - 120) + fleet(EIGHT + 1800, offset_s - 120)
    played(backend, off, fleet(later), run(1, later, 480))
    assert [(fine.kind, fine.trip) for fine in backend.fines()] == [("late", f"1@{later}")]
    (fault,) = [fault for fault in faults(backend) if fault["kind"] == "clock"]
    assert (fault["operator"], fault["offset_s"]) == ("A", offset_s)
    span = EIGHT + offset_s, EIGHT + offset_s + 3000
    assert (fault["start"], fault["end"]) == pytest.approx(span, abs=400)
    assert not_assessed(backend, "clock_fault") == 1


def test_a_storm_and_one_very_late_bus_are_no_clock_fault():
    backend = played(network([EIGHT]), fleet(EIGHT, 1500, range(2, 9)), run(1, EIGHT, 2100))
    assert len(backend.fines("late")) == BUSES


@pytest.mark.parametrize("asked", [True, False])
def test_a_fault_gets_a_notice_only_if_the_rules_ask(asked):
    backend = network([EIGHT])
    backend.command(admin.SetRules(Rules(timetable=TimetableRules(publish_faults=asked))))
    told = played(backend, fleet(EIGHT, HOUR)).notices(notices.FeedFaultNotice)
    assert [(fault.kind, fault.offset_s) for fault in told] == [("clock", HOUR)] * asked


def test_one_operators_clock_excuses_no_other():
    backend = network([EIGHT, EIGHT + HOUR])
    backend.command(admin.Enrol(operators=(admin.Operator("B", lines=("L1",)),)))
    backend.enrol("bus1", operator="B")
    played(backend, fleet(EIGHT, HOUR - 120, range(2, 9)), run(1, EIGHT + HOUR, 480))
    assert [(fine.kind, fine.operator) for fine in backend.fines()] == [("late", "B")]


STARTS = [EIGHT + 1500 * n for n in range(5)]


def day_without(gone, extra=()):
    """`gone` holds the buses that are not in the feed for the second and third trips."""
    ran = [
        run(bus, start)
        for start in STARTS
        for bus in range(1, BUSES + 1)
        if not (bus in gone and start in STARTS[1:3]) and (bus, start) != (8, STARTS[4])
    ]
    return played(network(STARTS), *ran, *extra, until=STARTS[4] + HOUR)


@pytest.mark.parametrize("lost", [7, 8])
def test_a_feed_that_loses_most_buses_misses_no_trip_but_one_dropped_in_full_view(lost):
    backend = day_without(range(1, lost + 1))
    assert [fine.trip for fine in backend.fines()] == [f"8@{STARTS[4]}"]
    (fault,) = faults(backend)
    assert (fault["operator"], fault["kind"]) == ("A", "outage")
    assert (fault["start"], fault["end"]) == pytest.approx((STARTS[1], STARTS[3]), abs=360)
    assert not_assessed(backend, "feed_outage") == 1


def test_a_few_absent_buses_are_the_finding():
    backend = day_without({1, 2, 3})
    assert (len(backend.fines("missed_trip")), faults(backend)) == (7, [])


def test_a_fleet_that_reports_from_its_garage_is_no_outage():
    parked = [
        reported(drive(STARTS[1], (-5000, 0), 2800, step_s=60), bus=bus) for bus in range(1, 9)
    ]
    backend = day_without(range(1, 9), parked)
    assert (len(backend.fines("missed_trip")), faults(backend)) == (17, [])
