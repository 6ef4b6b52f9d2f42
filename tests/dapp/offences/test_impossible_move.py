"""The `field` displacement proof: what real feeds do is no fine, and a teleport that lasts is."""

import random

import pytest

from busproof.wire import admin
from busproof.wire.position_notices import ChallengeNotice, TrustNotice
from busproof.wire.types import Area
from tests.dapp.trust.town import backend, listed, reports_of
from tests.harness import MIDNIGHT, Backend, place

HALF_HOUR = 1800


def _play(points, back=None):
    """Points are (second, east_m)."""
    back = back or backend()
    (bus,) = back.enrol("bus")
    rows = [(second, east_m, 0, None) for second, east_m in sorted(dict(points).items())]
    back.play(reports_of(bus, rows))
    back.wait(200)
    return back


def _drive(where, every_s=30, seconds=HALF_HOUR):
    return [(s, where(s)) for s in range(7, seconds, every_s) if where(s) is not None]


def _jitter(_):
    rng = random.Random(1)
    return [(max(s + rng.randint(-40, 40), 0), 15 * s) for s in range(0, HALF_HOUR, 30)]


def _burst(_):
    """Ten minutes of fixes arrive within a minute, stamped as they arrive."""
    live = [(s, 25 * s) for s in range(0, HALF_HOUR, 30) if not 600 <= s <= 1260]
    return live + [(1200 + 6 * k, 25 * (600 + 60 * k)) for k in range(10)]


def _feed(where):
    return lambda every_s: _drive(where, every_s)


GLITCHES = {
    "a coach on a motorway": _feed(lambda s: 36 * s),
    "timestamp jitter": _jitter,
    "a lone spike": _feed(lambda s: 10 * s + 20_000 * (600 <= s < 610 or s == 607)),
    "an excursion": _feed(lambda s: 10 * s + 8000 * (600 <= s < 750)),
    "an excursion to one point": _feed(lambda s: -9000 if 600 <= s < 1200 else 10 * s),
    "an excursion that builds up": _feed(lambda s: 10 * s + 60 * (s - 600) * (600 <= s < 700)),
    "a frozen fix": _feed(lambda s: 30 * (610 if 610 <= s < 1200 else s)),
    "a short freeze": _feed(lambda s: 33 * (605 if 605 <= s < 720 else s)),
    "a freeze with noise": _feed(lambda s: 6100 * 3 + s % 23 if 610 <= s < 1200 else 30 * s),
    "a feed that falls behind": _feed(
        lambda s: 25 * (s - 400 if 1000 <= s < 1120 else min(s, 600) if s < 1000 else s)
    ),
    "a burst of buffered fixes": _burst,
    "a cold start": _feed(lambda s: -15_000 if s < 400 else 10 * s),
    "a cold start that wanders": _feed(lambda s: -15_000 + 9 * s if s < 110 else 10 * s),
    "a tunnel": _feed(lambda s: None if 600 <= s < 1000 else 20 * s + 4000 * (1000 <= s < 1070)),
    "a long gap": _feed(lambda s: None if 400 <= s < 1200 else 30 * s),
    "two units, turn about": _feed(lambda s: 10 * s + 9000 * (s > 400 and s // 60 % 2)),
    "two units, in spells": _feed(lambda s: 10 * s + 9000 * (s > 400 and s // 120 % 2)),
    "two units, until one stops": _feed(
        lambda s: 10 * s + 9000 * (s > 900 or (s > 400 and s // 60 % 2))
    ),
}


@pytest.mark.parametrize("every_s", [10, 30, 60])
@pytest.mark.parametrize("glitch", GLITCHES)
def test_a_glitch_is_neither_fined_nor_rejected(glitch, every_s):
    back = _play(GLITCHES[glitch](every_s))
    assert not back.fines()
    assert "rejected" not in listed(back, "bus")


@pytest.mark.parametrize(("every_s", "jump_m"), [(10, 2500), (30, 4000), (60, 5000), (120, 20_000)])
def test_a_teleport_that_lasts_is_fined_once(every_s, jump_m):
    back = _play(_drive(lambda s: 10 * s + jump_m * (s >= 600), every_s))
    (fine,) = back.fines()
    move = fine.evidence
    assert fine.kind == "impossible_move"
    assert (fine.start, fine.end) == (MIDNIGHT + 607 - every_s, MIDNIGHT + 607)
    assert move.distance_m == pytest.approx(jump_m + 10 * every_s, rel=0.01)
    assert move.reachable_m < move.distance_m
    assert move.track[0].time < fine.start and move.track[-1].time >= fine.end + 180
    assert listed(back, "bus").count("rejected") == 1
    assert listed(back, "bus", "gates")[-1] == "deny"


def test_a_teleport_there_and_back_is_one_episode():
    assert len(_play(_drive(lambda s: 10 * s + 9000 * (600 <= s < 1200))).fines()) == 1


def test_a_spike_buys_no_immunity():
    assert _play(_drive(lambda s: 10 * s + 9000 * (s == 307 or s >= 900))).fines()


def test_small_hops_do_not_hide_a_speed_that_no_bus_has():
    back = _play(_drive(lambda s: 10 * s + 70 * max(s - 600, 0), every_s=10))
    (fine,) = back.fines()
    assert fine.evidence.distance_m > fine.evidence.reachable_m


def test_a_jump_into_a_zone_is_not_fined():
    back = backend()
    back.command(admin.Enrol(zones=(admin.Zone("yard", Area(*place(15_000), 300)),)))
    assert not _play(_drive(lambda s: 10 * s + 9000 * (s >= 600)), back).fines()


def test_glitches_in_a_fleet_without_radios_publish_nothing():
    back = Backend()
    played = []
    for k, number in enumerate(back.enrol(*map(str, range(200)))):
        points = _drive(lambda s, k=k: 10 * s + 9000 * (s == 127 + k % 5 * 30), seconds=420)
        played += reports_of(number, [(s, east_m, k, None) for s, east_m in points])
    back.play(played)
    back.wait(200)
    assert not back.notices(TrustNotice | ChallengeNotice)
    assert back.inspect("vehicle/7")["trust"]["gate"] != "proceed"
