from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from busproof.app import App
from busproof.ledger.ledger import Ledger
from busproof.tracking import runs as run_checks
from busproof.wire import admin, notices
from busproof.wire.compact import encode_compact
from busproof.wire.reports import Fix, Report, encode_batches, encode_report
from tests.dapp.offences.test_absence import NINE, TEN, first_trip, two_trips
from tests.dapp.offences.test_off_route import DETOUR, not_assessed, runs
from tests.harness import CITY, GATEWAY, GENESIS, MIDNIGHT, STRANGER, Backend, place
from tests.town import EIGHT, STRAIGHT, drive, played, reported


@cache
def a_morning():
    backend = played(two_trips().open(), reported(drive(EIGHT + 400, *DETOUR), "T"), until=TEN)
    assert sorted(fine.kind for fine in backend.fines()) == ["late", "missed_trip", "off_route"]
    return backend


@st.composite
def intrusions(draw):
    """A place in the log, and a damaged or misdirected copy of a real input to put there."""
    inputs = a_morning().inputs
    payload = bytearray(draw(st.sampled_from(inputs[:50])).payload)
    payload[draw(st.integers(0, len(payload) - 1))] ^= draw(st.integers(0, 255))
    payload = bytes(payload[: draw(st.none() | st.integers(0, len(payload)))])
    sender = draw(st.sampled_from([CITY, GATEWAY, STRANGER]))
    return draw(st.integers(0, len(inputs) - 1)), sender, payload, draw(st.sampled_from([0, 9999]))


@settings(max_examples=25)
@given(st.lists(intrusions(), min_size=8, max_size=20))
def test_a_rejected_input_changes_no_later_notice(intruders):
    """An accepted intruder is a real change, so the run starts again without it."""
    while (accepted := replay_with(intruders)) is not None:
        intruders.remove(accepted)


def replay_with(intruders):
    app, published = App(GENESIS), []
    for item in a_morning().inputs:
        for intruder in intruders:
            index, sender, payload, later_s = intruder
            if index == item.index:
                time = item.timestamp + later_s
                outcome = app.advance(replace(item, sender=sender, payload=payload, timestamp=time))
                if outcome.accepted:
                    return intruder
                assert outcome.notices == []
                assert b"internal_fault" not in outcome.reports[0]
        published += app.advance(item).notices
        app.inspect(b"vehicle/bus1")
    assert published == a_morning().payloads
    return None


def test_a_fault_while_judging_costs_one_epoch_and_no_wrong_fine(monkeypatch):
    backend = two_trips().open()
    backend.faults_expected = True
    with monkeypatch.context() as patch:
        patch.setattr(run_checks, "passages_of", lambda *_: 1 // 0)
        backend.play(first_trip(), until=EIGHT + 1800)
    played(backend, reported(drive(NINE + 420, *STRAIGHT), "U"), until=TEN)
    assert sum(not epoch.assessed for epoch in backend.notices(notices.EpochNotice)) == 1
    assert [(fine.kind, fine.trip) for fine in backend.fines()] == [("late", "U")]


def test_a_fault_in_the_ledger_stops_neither_the_judging_nor_later_commands(monkeypatch):
    backend = two_trips().open()
    backend.faults_expected = True
    waiver = admin.Waive("fair", TEN, TEN + 60, "A fair")
    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "advance", lambda *_: 1 // 0)
        patch.setattr(Ledger, "apply", lambda *_: 1 // 0)
        backend.play(reported(drive(EIGHT + 420, *STRAIGHT), "T"), until=NINE)
        assert backend.faults == ["ZeroDivisionError in the ledger"]
        result = backend.command(waiver)
        assert (result.accepted, result.code) == (False, "internal_fault")
    assert [fine.kind for fine in backend.fines()] == ["late"]
    assert backend.command(waiver).accepted


def test_a_quiet_minute_costs_at_most_one_small_notice():
    backend = two_trips().open()
    backend.play([], until=EIGHT)
    before = len(backend.payloads)
    backend.play(first_trip()[:15])
    assert len(backend.payloads) - before == 13  # Two minutes are still in their grace period.
    assert max(map(len, backend.payloads[before:])) < 250


@pytest.mark.parametrize(("report_format", "goes_on"), [(1, False), (2, True)])
def test_a_large_minute_leaves_its_input_more_work_only_in_format_2(report_format, goes_on):
    """Each input that judges costs the node a hashing of all that it wrote."""
    backend = Backend()
    devices = [n for lot in range(10) for n in backend.enrol(*(f"{lot}-{i}" for i in range(450)))]
    first = MIDNIGHT // 60
    for minute, senders in ((first, devices), (first + 1, devices[:1000])):
        records = [encode_report(Report(n, minute, [Fix(0, *place(n * 50))])) for n in senders]
        payloads = encode_batches(minute, records, signed=False)
        if report_format == 2:
            payloads = encode_compact(minute, records, sealed=False)
        for payload in payloads:
            assert backend.send(payload, GATEWAY, MIDNIGHT + 125).accepted
    backend.command(admin.Tick(), at=MIDNIGHT + 600)
    judged = [notice.reports for notice in backend.notices(notices.EpochNotice)]
    assert judged == [4500, 1000][: 1 + goes_on]


def test_the_backlog_of_an_outage_is_spread_over_inputs():
    buses = 400
    backend = two_trips().open(buses=buses)
    for report in first_trip()[:10]:
        records = (encode_report(report._replace(device=bus + 1)) for bus in range(buses))
        for payload in encode_batches(report.minute, records, signed=False):
            backend.send(payload, GATEWAY, report.minute * 60 + 65)
    backend.command(admin.Tick(), at=backend.now + 400 * 86_400)
    assert 0 < len(runs(backend)) < buses
    assert backend.inspect("epochs")["backlog"]
    backend.wait(0)
    assert len(runs(backend)) == buses
    assert backend.fines() == []
    assert not_assessed(backend, "not_watched") == 1
