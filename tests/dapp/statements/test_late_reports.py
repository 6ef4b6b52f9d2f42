"""Stored reports prove service, and do nothing else."""

import pytest

from busproof.statements import late_reports
from busproof.wire import admin, notices
from busproof.wire.late import as_late
from busproof.wire.reports import Fix, Report, encode_batches, encode_report
from busproof.wire.statement_notices import Statement
from busproof.wire.types import Area
from tests.dapp.statements.contracts import grounds, lost_m, rules, run, statement, town_of
from tests.harness import GATEWAY, place
from tests.town import EIGHT, STRAIGHT, drive, played, reported

NINE = EIGHT + 3600


def parted(reports, start, end):
    stored = [report for report in reports if start <= report.minute * 60 < end]
    return [report for report in reports if report not in stored], stored


def upload(backend, reports):
    payloads = (next(encode_batches(r.minute, [encode_report(r)], signed=False)) for r in reports)
    return [backend.send(as_late(payload), GATEWAY) for payload in payloads]


def day(backend, live, *uploads):
    backend.now = EIGHT - 900
    backend.play([], until=min((r.minute * 60 for r in live), default=EIGHT))
    backend.play(live, until=NINE)
    for stored in uploads:
        assert all(result.accepted for result in upload(backend, stored))
        backend.play([], until=backend.now + 1200)
    return played(backend)


def not_assessed(backend, reason):
    return sum(epoch.not_assessed.get(reason, 0) for epoch in backend.notices(notices.EpochNotice))


@pytest.mark.parametrize("step_s", [10, 60])
@pytest.mark.parametrize("silent", [(180, 840), (300, 720), (-600, 600), (600, 2000), (-600, 2000)])
def test_a_silence_that_is_filled_later_costs_nothing(silent, step_s):
    live, stored = parted(run(step_s=step_s), EIGHT + silent[0], EIGHT + silent[1])
    backend = day(town_of().open(rules(late_report_percent=100)), live, stored)
    figures = statement(backend).figures
    assert (lost_m(backend), figures.unproven_m) == (0, 0)
    assert figures.reported_late_m >= 2000


def test_an_upload_in_two_parts_loses_nothing_and_a_repeat_proves_no_more():
    backend = town_of(EIGHT, EIGHT + 60).open(rules(late_report_percent=100))
    day(backend, [], run()[:12], run()[12:], run())
    assert statement(backend).figures.proven_m == pytest.approx(6000, abs=3)
    assert not_assessed(backend, "late_report_in_no_silence") == len(run())


def test_they_prove_only_a_share_of_the_period():
    backend = day(town_of().open(rules(late_report_percent=25)), [], run())
    assert (statement(backend).late_over_cap_m, lost_m(backend)) == pytest.approx(
        (4500, 4500), abs=5
    )


def test_they_cannot_replace_what_was_sent():
    parked = reported(drive(EIGHT - 300, (0, 0), 1800))
    backend = day(town_of().open(rules(late_report_percent=100)), parked, run())
    assert grounds(backend) == [["not_seen"]]


def test_they_do_not_double_a_drive_that_was_bridged():
    live = [report for report in run() if report.minute % 3 == 0]
    backend = town_of(EIGHT, EIGHT + 60).open(rules(late_report_percent=100))
    day(backend, live, [report for report in run() if report not in live])
    assert statement(backend).figures.proven_m <= 6003


def test_they_are_never_evidence_against_anyone():
    backend = town_of().open(rules(late_report_percent=100))
    leap = drive(EIGHT - 900, (0, 30_000), (4400, 30_000)) + drive(EIGHT + 420, *STRAIGHT)
    day(backend, [], reported(leap, "T0"))
    assert [fine.kind for fine in backend.fines() if fine.vehicle] == []


@pytest.mark.parametrize(("heard_at", "proven"), [((3000, 0), True), ((3000, 9000), False)])
def test_they_cannot_contradict_the_witnesses(heard_at, proven):
    backend = town_of().open(rules(late_report_percent=100))
    lat_e5, lon_e5 = place(*heard_at)
    (witness,) = backend.enrol("post", kind="fixed", lat_e5=lat_e5, lon_e5=lon_e5)
    heard = [
        Report(witness, EIGHT // 60 + minute, [Fix(0, lat_e5, lon_e5)], heard={1: 1})
        for minute in (9, 10)
    ]
    assert (lost_m(day(backend, heard, run())) == 0) == proven
    assert bool(not_assessed(backend, "late_report_contradicted")) != proven


def test_the_day_waits_for_them_and_no_longer():
    backend = town_of().open(rules(excuse_unticked=False, late_report_percent=100))
    backend.wait(EIGHT + 2 * 86_400 - 600 - backend.now)
    assert backend.notices(Statement) == []
    assert all(result.accepted for result in upload(backend, run()))
    backend.wait(3 * 3600)
    assert lost_m(backend) == 0
    assert {result.code for result in upload(backend, run())} == {"late"}


def test_a_full_queue_refuses_them_for_now(monkeypatch):
    monkeypatch.setattr(late_reports, "WAITING_MAX", 2)
    backend = town_of().open(rules())
    backend.wait(NINE - backend.now)
    assert [result.code for result in upload(backend, run()[:3])] == [None, None, "limit_reached"]
    backend.wait(1200)
    assert upload(backend, run()[2:3])[0].accepted


def test_sending_them_after_the_chain_was_down_costs_nothing():
    backend = town_of().open(rules())
    backend.wait(NINE - backend.now)
    assert all(result.accepted for result in upload(backend, run()))
    assert lost_m(played(backend)) == 0


def test_they_do_not_double_a_drive_through_a_tunnel():
    backend = town_of(EIGHT, EIGHT + 60).open(rules(late_report_percent=100))
    backend.command(admin.Enrol(zones=(admin.Zone("hill", Area(*place(3000), 1200), "tunnel"),)))
    day(backend, *parted(run(), EIGHT + 360, EIGHT + 840))
    assert statement(backend).figures.proven_m == pytest.approx(6000, abs=3)


def test_a_parked_bus_proves_nothing_by_them():
    parked = reported(drive(EIGHT, (3000, 0), 1200))
    backend = town_of().open(rules(late_report_percent=100))
    assert grounds(day(backend, *parted(parked, EIGHT + 360, EIGHT + 720))) == [["not_seen"]]
