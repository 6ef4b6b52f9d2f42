"""A sender with no role cannot make the back-end work much, or remember anything.

Work is counted, not timed: `python -m benchmarks strangers` gives the time.
"""

import sys
import tracemalloc
from collections import Counter

import pytest

from benchmarks.strangers import STRANGER, costly_inputs, in_service
from busproof.wire import reports
from busproof.wire.envelope import Input
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation
from tests.fuzz.targets import snapshot


@pytest.fixture(scope="module")
def city():
    simulation = Simulation(Scenario(vehicles=60, minutes=10))
    app, now = in_service(simulation)
    return app, now, simulation, costly_inputs(app, simulation, now)


def calls_made(action):
    calls = Counter()
    sys.setprofile(lambda frame, event, _: event == "call" and calls.update([frame.f_code.co_name]))
    try:
        action()
    finally:
        sys.setprofile(None)
    return calls


def test_work_and_memory_are_bounded_for_every_kind_of_input(city):
    app, now, _, payloads = city
    checks = {}
    for name, payload in payloads.items():
        item = Input(10_000, STRANGER, 10_000, now, payload)
        calls = calls_made(lambda item=item: app.advance(item))
        checks[name] = calls["crypto_sign_open"]
        assert calls.total() < 1000, name
        tracemalloc.start()
        outcome = app.advance(item)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < 500_000, name
        assert not outcome.accepted and sum(map(len, outcome.reports)) < 2000, name
    assert max(checks.values()) == checks["forged reports"] == reports.STRANGER_REPORTS_MAX


def test_the_state_stays_the_same_whoever_sends_and_whenever(city):
    app, now, _, payloads = city
    before = snapshot(app)
    for number in range(60):
        for payload in payloads.values():
            item = Input(10_000, f"0x{number:040x}", 10_000, now + number**3, payload)
            assert not app.advance(item).notices
    assert snapshot(app) == before


def test_a_genuine_report_is_taken_from_a_stranger_only_once(city):
    app, now, simulation, _ = city
    current = simulation.next_minute()
    (batch,) = reports.encode_batches(current.minute, current.records[:16], signed=True)
    item = Input(10_000, STRANGER, 10_000, now + 60, batch)
    empty = snapshot(app)
    assert app.advance(item).accepted
    once = snapshot(app)
    assert not app.advance(item).accepted
    assert snapshot(app) == once != empty
