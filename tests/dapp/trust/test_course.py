"""Speeds and headings that disagree with the track lower the gate's score, and do no more."""

import math

import pytest

from busproof.wire.position_rules import GateRules
from tests.dapp.trust.town import backend, listed, reports_of


def drive(speed_m_s, heading, where=lambda s: (15 * s, 0), every_s=10, **rules):
    back = backend(**rules)
    (bus,) = back.enrol("bus")
    speed = None if speed_m_s is None else speed_m_s * 100
    heading_at = heading if callable(heading) else lambda s: heading
    rows = [(s, *where(s), None, speed, heading_at(s)) for s in range(0, 600, every_s)]
    back.play(reports_of(bus, rows))
    back.wait(200)
    assert not back.fines()
    return back.inspect("vehicle/bus")["trust"], set(listed(back, "bus", "gates"))


@pytest.mark.parametrize("heading", range(10, 360, 40))
def test_a_true_course_gets_full_marks(heading):
    east, north = math.sin(math.radians(heading)), math.cos(math.radians(heading))
    trust, _ = drive(15, heading, lambda s: (15 * s * east, 15 * s * north))
    assert (trust["signals_permille"]["course"], trust["score_permille"]) == (1000, 1000)


def test_so_does_a_bus_that_turns_at_every_block():
    def where(s):
        block, gone = divmod(s + 3, 17)
        along = (block + 1) // 2 * 17, block // 2 * 17
        return 8 * (along[0] + gone * (block % 2 == 0)), 8 * (along[1] + gone * (block % 2))

    trust, _ = drive(8, lambda s: 2 if (s + 3) // 17 % 2 else 90, where)
    assert trust["signals_permille"]["course"] == 1000


@pytest.mark.parametrize(
    "lie",
    [(15, 270), (None, 180), (15, None, lambda s: (s / 10, 0)), (2, None, lambda s: (30 * s, 0))],
    ids=["backwards", "sideways", "too short a way", "too long a way"],
)
def test_a_false_course_lowers_the_score_but_holds_up_no_trip(lie):
    trust, gates = drive(*lie)
    assert (trust["signals_permille"]["course"], trust["score_permille"]) == (0, 800)
    assert gates == {"proceed"}


def test_a_strict_gate_steps_up_on_it():
    _, gates = drive(15, 270, gate=GateRules(proceed_permille=900, course=True))
    assert gates == {"step_up"}


@pytest.mark.parametrize(
    "feed",
    [
        {"speed_m_s": 0, "heading": 0},
        {"speed_m_s": None, "heading": None},
        {"speed_m_s": 15, "heading": 270, "every_s": 40},
        {"speed_m_s": 15, "heading": 270, "gate": GateRules()},
    ],
    ids=["zeros", "not stated", "too seldom", "rules that do not ask"],
)
def test_no_signal_where_nothing_can_be_told(feed):
    trust, _ = drive(**feed)
    assert "course" not in trust["signals_permille"] and trust["score_permille"] == 1000
