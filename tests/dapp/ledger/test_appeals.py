import pytest
from msgspec.structs import replace

from busproof.ledger import ledger
from busproof.ledger.book import MEMORY_S
from busproof.wire import admin
from busproof.wire.rules import AppealRules, Tariff
from tests.dapp.ledger.court import ADDRESS_A, ADDRESS_B, DAY, HOUR, RULES, Court
from tests.harness import CITY, STRANGER


@pytest.fixture
def court():
    return Court()


def test_a_fine_without_appeal_is_final_after_the_last_second_of_the_period(court):
    fine = court.fine()
    assert fine.appeal_until == court.now + 2 * DAY
    court.command(admin.Tick(), at=fine.appeal_until)
    assert court.inspect(f"fine/{fine.id}")["status"] == "open"
    court.wait(1)
    assert court.history(fine) == [("final", "not_appealed")]
    assert court.changes()[0].time == fine.appeal_until
    assert court.inspect(f"fine/{fine.id}")["code"] == "not_found"


@pytest.mark.parametrize(
    ("decision", "outcome"), [("uphold", ("final", "upheld")), ("cancel", ("cancelled",) * 2)]
)
def test_the_city_rules_on_an_appeal_once(court, decision, outcome):
    fine = court.fine()
    assert court.appeal(fine, at=fine.appeal_until).accepted
    deadline = court.inspect(f"fine/{fine.id}")["deadline"]
    assert deadline == court.changes()[0].deadline == fine.appeal_until + 3 * DAY
    assert court.rule(fine, decision, at=deadline).accepted
    assert court.rule(fine, "cancel").code == court.appeal(fine).code == "not_found"
    court.wait(10 * DAY)
    assert court.history(fine) == [("appealed", "appealed"), outcome]
    assert [change.reason for change in court.changes()] == ["road closed", "looked into"]
    assert len(court.charges()) == (decision == "uphold")


def test_an_unanswered_appeal_cancels_and_a_late_ruling_cannot_revive_it(court):
    fine = court.fine()
    court.appeal(fine)
    assert court.rule(fine, "uphold", at=court.now + 3 * DAY + 1).code == "not_found"
    court.wait(2 * DAY)
    assert court.history(fine)[-1] == ("cancelled", "unanswered")
    assert court.charges() == []


def test_a_late_appeal_is_refused_though_nothing_has_closed_the_fine_yet(court):
    fine = court.fine()
    assert court.appeal(fine, at=fine.appeal_until + 1).code == "not_found"
    assert court.changes() == []


@pytest.mark.parametrize("sender", [ADDRESS_B, CITY, STRANGER])
def test_only_the_fined_operator_appeals(court, sender):
    fine = court.fine()
    assert court.appeal(fine, sender).code == "unauthorised"
    assert court.appeal(fine).accepted
    assert court.appeal(fine).code == "duplicate"


def test_the_right_to_appeal_follows_the_operators_address(court):
    fine = court.fine()
    court.command(admin.Enrol(operators=(admin.Operator("A", address="0x" + "AB" * 20),)))
    assert court.appeal(fine).code == "unauthorised"
    assert court.appeal(fine, "0x" + "ab" * 20).accepted


def test_the_city_may_cancel_an_open_fine_but_not_cut_the_appeal_period_short(court):
    fine = court.fine()
    assert court.rule(fine, "cancel", sender=ADDRESS_A).code == "unauthorised"
    assert court.rule(fine, "uphold").code == "conflict"
    assert court.rule(fine, "cancel").accepted
    assert court.history(fine) == [("cancelled", "cancelled")]


def test_later_rules_do_not_move_a_fines_deadlines(court):
    fine = court.fine()
    court.command(admin.SetRules(replace(RULES, appeals=AppealRules(60, 90 * DAY))))
    court.appeal(fine, at=court.now + DAY)
    assert court.changes()[0].deadline == court.now + 3 * DAY


@pytest.mark.parametrize("name", ["x", "g" * 16, "0" * 16, "0" * 17, "00 " * 8, "é" * 16])
def test_an_unknown_id_is_not_found(court, name):
    assert court.command(admin.Appeal(name, "why"), ADDRESS_A).code == "not_found"


def test_no_id_is_issued_twice_whatever_became_of_the_first(court):
    finding = court.finding()
    fine = court.ledger.issue(finding, court.judgement)
    assert court.ledger.issue(finding, court.judgement) is None
    court.rule(fine, "cancel")
    assert court.ledger.issue(finding, court.judgement) is None
    court.wait(MEMORY_S + DAY)
    assert court.fine()
    assert court.ledger.issue(finding, court.judgement) is None
    assert court.judgement.not_assessed == {"too_old": 1}


def test_a_kind_without_an_amount_is_not_fined():
    assert Court(replace(RULES, tariff=Tariff(missed_trip_cents=0))).fine() is None


def test_a_full_ledger_says_so_and_recovers(court, monkeypatch):
    monkeypatch.setattr(ledger, "FINES_MAX", 3)
    assert [bool(court.fine()) for _ in range(4)] == [True, True, True, False]
    assert court.judgement.not_assessed == {"ledger_full": 1}
    court.wait(MEMORY_S + DAY)
    assert court.fine()


def test_a_mass_of_deadlines_is_spread_over_inputs_and_settled_once(court):
    fines = [court.fine() for _ in range(2 * ledger.FINES_PER_INPUT + 500)]
    court.wait(3 * DAY)
    closed = {change.fine for change in court.changes()}
    assert len(closed) == ledger.FINES_PER_INPUT
    assert court.charges() == []
    waiting = next(fine for fine in fines if fine.id not in closed)
    assert court.appeal(waiting).code == court.rule(waiting, "cancel").code == "not_found"
    court.wait(0)
    court.wait(0)
    assert sorted(change.fine for change in court.changes()) == sorted(fine.id for fine in fines)
    assert [(s.fines, s.amount_cents) for s in court.charges()] == [(4500, 4500 * 200_00)]
    assert max(map(len, court.payloads)) < 50_000


def test_an_input_with_nothing_due_does_not_touch_the_book(court):
    court.fine()
    court.wait(60)
    statements = []
    court.ledger._book._db.set_trace_callback(statements.append)
    court.wait(HOUR)
    assert statements == []
    court.wait(DAY)
    assert statements


def test_the_state_is_flat_from_day_to_day(court):
    sizes = []
    for day in range(30):
        fines = [court.fine() for _ in range(200)]
        court.appeal(fines[0])
        court.waive(f"day {day}", lines=("other",))
        court.wait(DAY)
        book, accounts = court.ledger._book, court.ledger._accounts
        (pages,) = book._db.execute("PRAGMA page_count").fetchone()
        counts = book.open_count, book.used_count, len(court.ledger.waivers())
        sizes.append((pages, *counts, len(accounts._final), len(accounts._pending)))
    assert sizes[29][1:] == sizes[14][1:]
    assert sizes[29][0] <= sizes[14][0] + 2
