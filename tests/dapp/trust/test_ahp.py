"""Fuzzy AHP against the figures printed by Lv et al., and against plain floating point."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from busproof.arithmetic.columns import ints
from busproof.trust import ahp
from busproof.wire import admin
from busproof.wire.position_rules import CredibilityRules, GateRules, PositionRules
from busproof.wire.rules import Rules
from tests.dapp.trust.town import Town, backend
from tests.harness import Backend

# Recovered by inverting equation 16 on the printed matrices.
NODE = ints((250, 370, 190, 140, 880))
TRACK = ints((220, 650, 110, 220, 160, 340, 660))
CONSISTENT = (
    (1, 2, 3, -2, 6),
    (-2, 1, 1, -3, 4),
    (-3, 1, 1, -4, 3),
    (2, 3, 4, 1, 9),
    (-6, -4, -3, -9, 1),
)
CIRCULAR = ((1, 9, -9, 1, 1), (-9, 1, 9, 1, 1), (9, -9, 1, 1, 1), (1, 1, 1, 1, 1), (1, 1, 1, 1, 1))


def _credibility(node, track):
    main, *weights = ahp.PAPER_WEIGHTS
    levels = [
        ahp.evaluate(ints(x)[:, None], w) for x, w in zip((node, track), weights, strict=True)
    ]
    return int(ahp.blend(np.array(levels), main)[0])


def test_the_worked_example_gives_the_printed_figures():
    main, node, track = (weights / 1000 for weights in ahp.PAPER_WEIGHTS)
    r1, r2 = ahp.memberships(NODE) / 2**20, ahp.memberships(TRACK) / 2**20
    assert r1[0] == pytest.approx([0.333, 0.5, 1, 1], abs=1e-3)
    assert track @ r2 == pytest.approx([0.557, 0.700, 0.770, 0.744], abs=1e-3)
    grades = main @ np.array((node @ r1, track @ r2))
    grades /= grades.sum()
    assert grades == pytest.approx([0.156, 0.203, 0.297, 0.345], abs=2e-3)
    assert round(grades @ [0.25, 0.5, 0.75, 1], 2) == 0.71
    assert grades @ [1, 0.75, 0.5, 0.25] == pytest.approx(0.542, abs=1e-3)


def test_the_scale_runs_the_right_way():
    assert _credibility([0] * 5, [0] * 7) == 250
    assert _credibility([1000] * 5, [1000] * 7) == 1000
    assert 500 < _credibility(NODE, TRACK) < 560


_SCORES = st.lists(st.integers(0, 1000), min_size=12, max_size=12)


@given(_SCORES, _SCORES)
def test_better_inputs_never_lower_credibility(scores, others):
    better = list(map(max, scores, others))
    assert _credibility(better[:5], better[5:]) >= _credibility(scores[:5], scores[5:])


def test_no_single_step_lowers_a_criterion():
    assert (np.diff(ahp.evaluate(np.arange(1001)[None], ints([1]))) >= 0).all()


def test_the_membership_functions_follow_the_equations():
    x = np.arange(1001)
    assert ahp.rising(x, 20) == pytest.approx(np.arctan(x / 20) * 2000 / math.pi, abs=1.5)
    assert ahp.falling(x) == pytest.approx(1000 / (1 + (x / 100) ** 2), abs=1)
    expected = np.minimum(np.log10(x + 1) / math.log10(601), 1) * 1000
    assert ahp.seasoned(x, 600) == pytest.approx(expected, abs=1.5)


def test_a_matrix_gives_the_geometric_means_of_its_rows():
    weights = ahp.weights_of(
        CredibilityRules(main_matrix=((1, 2), (-2, 1)), node_matrix=CONSISTENT)
    )
    matrix = np.array([[n if n > 0 else -1 / n for n in row] for row in CONSISTENT])
    means = matrix.prod(axis=1) ** (1 / 5)
    assert weights.main.tolist() == [667, 333]
    assert weights.node == pytest.approx(means / means.sum() * 1000, abs=0.51)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"credibility": CredibilityRules(node_matrix=CIRCULAR)}, "consistency ratio"),
        ({"credibility": CredibilityRules(track_matrix=CONSISTENT)}, "7 rows"),
        ({"credibility": CredibilityRules(main_matrix=((1, 2), (2, 1)))}, "mirror"),
        ({"credibility": CredibilityRules(main_matrix=((1, 0), (0, 1)))}, "none of them 0"),
        ({"gate": GateRules(step_up_permille=800)}, "step_up_permille"),
    ],
)
def test_unusable_rules_are_refused(rules, cause):
    result = Backend().command(admin.SetRules(Rules(positions=PositionRules(**rules))))
    assert result.code == "invalid_rules" and cause in result.detail


def test_history_shows_in_credibility():
    town = Town(1)
    town.lie(town.buses[:1])
    town.buses[1].deaf = True
    back = town.play(backend(credibility=CredibilityRules(node_matrix=CONSISTENT)))
    liar, deaf, honest = (back.inspect(f"vehicle/bus{k}")["trust"] for k in range(3))
    assert liar["track_credibility_permille"] < honest["track_credibility_permille"]
    assert deaf["node_credibility_permille"] < honest["node_credibility_permille"]
