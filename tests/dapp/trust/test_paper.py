"""The `paper` rule set against a plain reading of section 8.2."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from busproof.epochs.epoch import Epoch
from busproof.position_checks import PositionChecks
from busproof.wire.position_notices import VERDICTS
from tests.dapp.trust.town import backend, listed, reports_of

# Spots 70 m apart, so that no distance is near the range of 100 m.
_VEHICLE = st.tuples(st.integers(0, 3), st.sets(st.integers(1, 9)))


def _oracle(vehicles, accused):
    here = vehicles[accused - 1][0]
    others = {k: vehicle for k, vehicle in enumerate(vehicles, 1) if k != accused}
    in_range = {k for k, (spot, _) in others.items() if math.fabs(spot - here) * 70 <= 100}
    saw = {k for k, (_, heard) in others.items() if accused in heard}
    favourable, negative = len(in_range & saw), len(in_range ^ saw)
    if favourable + negative <= 4 or favourable == negative:
        return "unrated"
    return "confirmed" if favourable > negative else "rejected"


@given(st.lists(_VEHICLE, min_size=5, max_size=9))
def test_the_vote_is_that_of_the_paper(vehicles):
    back = backend(rule_set="paper")
    numbers = back.enrol(*map(str, range(1, len(vehicles) + 1)))
    back.play(
        report
        for number, (spot, heard) in zip(numbers, vehicles, strict=True)
        for report in reports_of(number, [(0, spot * 70, 0, sorted(heard))])
    )
    back.wait(200)
    expected = {str(number): _oracle(vehicles, number) for number in numbers}
    assert {name: listed(back, name)[0] for name in expected} == expected
    assert {fine.vehicle for fine in back.fines()} == {
        k for k, v in expected.items() if v == "rejected"
    }


def _journey(positions_m, speed_cm_s=0, witnessed=True, **rules):
    """One fix a minute. Five witnesses confirm the first."""
    back = backend(rule_set="paper", **rules)
    bus, *witnesses = back.enrol("bus", *"vwxyz")
    played = [*reports_of(bus, [(60 * k, m, 0, [], speed_cm_s) for k, m in enumerate(positions_m)])]
    for number in witnesses * witnessed:
        played += reports_of(number, [(0, 10, 0, [bus, *witnesses])])
    back.play(played)
    back.wait(200)
    return back


@pytest.mark.parametrize(("speed_cm_s", "reachable_m"), [(0, 5058), (1000, 5658)])
def test_the_bound_is_speed_plus_half_the_acceleration(speed_cm_s, reachable_m):
    assert listed(_journey([0, reachable_m - 5], speed_cm_s), "bus") == ["confirmed", "plausible"]
    (fine,) = _journey([0, reachable_m + 5], speed_cm_s).fines()
    assert (fine.kind, fine.evidence.reachable_m) == ("impossible_move", reachable_m)


def test_a_rejected_position_anchors_nothing():
    assert listed(_journey([0, 9000, 100]), "bus") == ["confirmed", "rejected", "plausible"]


@pytest.mark.parametrize(("update", "last"), [(True, "rejected"), (False, "plausible")])
def test_update_decides_whether_a_displacement_anchors_the_next(update, last):
    verdicts = listed(_journey([0, 100, 9000], update=update), "bus")
    assert verdicts == ["confirmed", "plausible", last]


def test_without_a_lateration_a_displacement_can_refute_but_not_prove():
    verdicts = listed(_journey([0, 100, 9000], witnessed=False), "bus")
    assert verdicts == ["unrated", "unrated", "rejected"]


def test_consecutive_rejections_are_one_fine():
    back = _journey([0, 30_000, 60_000, 90_000])
    assert listed(back, "bus").count("rejected") == 3 and len(back.fines()) == 1


@pytest.mark.parametrize(("rule_set", "verdict"), [("paper", "unrated"), ("field", "confirmed")])
def test_only_the_paper_spares_a_vehicle_that_is_fined_already(rule_set, verdict, monkeypatch):
    judge = PositionChecks.judge
    verdicts = []

    def with_first_fined(self, epoch: Epoch, _, *rest):
        verdicts.append(judge(self, epoch, np.array([1]), *rest))
        return verdicts[-1]

    monkeypatch.setattr(PositionChecks, "judge", with_first_fined)
    back = backend(rule_set=rule_set)
    numbers = back.enrol(*"abcdef")
    back.play(r for number in numbers for r in reports_of(number, [(0, number, 0, numbers)]))
    back.wait(200)
    assert [VERDICTS[k] for k in verdicts[0][:2]] == [verdict, "confirmed"]
