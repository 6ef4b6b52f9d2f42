"""Ticks permit fines for absence, so they may cover only what was really recorded."""

import pytest

from busproof.epochs.clock import Clock
from busproof_tools.audit.coverage import running_minutes
from busproof_tools.audit.playback import tick_minutes


def running(*spells):
    """Each spell is some minutes and the vehicles that have a fix in each."""
    live = {
        (m, str(vehicle)) for minutes, vehicles in spells for m in minutes for vehicle in vehicles
    }
    return running_minutes(sorted(live))


def test_stray_fixes_and_ragged_edges_cover_nothing():
    strays = [([minute], [minute]) for minute in range(20, 90)]
    edges = range(90, 170), range(12)
    assert running(*strays, edges, (range(100, 160), range(100))) == set(range(101, 160))


def test_a_few_buses_do_not_cover_the_gap_between_recordings():
    whole = [*range(60), *range(300, 360)]
    found = running((whole, range(100)), (range(360), range(3)))
    assert found == set(whole) - {0, 300}


def test_a_partial_outage_is_not_covered():
    found = running((range(90), range(30)), ([*range(40), *range(60, 90)], range(100)))
    assert found.isdisjoint(range(40, 60)) and {39, 61} <= found


def test_one_bus_of_a_small_fleet_shows_that_the_recording_ran():
    assert running((range(60), [1]), (range(20), [2, 3, 4])) == set(range(1, 60))


def test_a_feed_polled_every_other_minute_is_covered():
    assert running((range(0, 21, 2), range(10))) == set(range(1, 21))


@pytest.mark.parametrize("grace_s", [30, 64, 65, 66, 120, 125, 126, 600])
def test_ticks_mark_exactly_the_running_minutes(grace_s):
    minutes = {*range(100, 130), *range(131, 160)}
    clock = Clock()
    for minute in tick_minutes(minutes, grace_s):
        clock.advance(minute * 60 + 65, 0)
        clock.tick(grace_s)
    assert set(clock.alive(0, 200 * 60).nonzero()[0].tolist()) == minutes
