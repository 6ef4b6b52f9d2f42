"""One input for many fines, and a statement appealed in part."""

import pytest

from busproof.wire import admin, settlement
from busproof.wire.ledger_notices import StatusNotice
from tests.dapp.ledger.court import ADDRESS_A, ADDRESS_B, DAY, Court
from tests.dapp.statements.contracts import rules, statement, summed, town_of


def test_one_input_appeals_and_one_rules_on_many():
    court = Court()
    ids = tuple(court.fine().id for _ in range(300))
    assert court.command(admin.Appeal(ids, "strike"), ADDRESS_A).accepted
    assert court.command(admin.Ruling(ids[:100], "uphold", "ran")).accepted
    assert court.command(admin.Ruling(ids[100:], "cancel", "agreed")).accepted
    court.wait(2 * DAY)
    assert [(s.fines, s.amount_cents) for s in court.charges()] == [(100, 100 * 200_00)]


def test_a_list_is_taken_whole_or_not_at_all():
    court = Court()
    own, other = court.fine().id, court.fine(operator="B").id
    for ids, code in [
        ((own, other), "unauthorised"),
        ((own, "0" * 16), "not_found"),
        ((own, own), "duplicate"),
    ]:
        assert court.command(admin.Appeal(ids, "strike"), ADDRESS_A).code == code
    assert court.command(admin.Ruling((own, other), "uphold", "no")).code == "conflict"
    assert court.changes() == []


@pytest.fixture
def deducted():
    backend = summed(town_of().open(rules()))
    return backend, statement(backend)


def paid(backend):
    backend.wait(40 * DAY)
    found = [settlement.decode(p) for p in backend.payloads if not p.startswith(b"{")]
    assert found[-1].pending_cents == 0
    return sum(each.amount_cents for each in found)


def test_a_statement_that_nobody_appeals_is_settled(deducted):
    backend, stated = deducted
    assert backend.inspect(f"fine/{stated.id}")["status"] == "open"
    assert paid(backend) == stated.deduction_cents > 0


def test_each_part_of_a_statement_has_its_own_fate(deducted):
    backend, stated = deducted
    parts = tuple(admin.Part(f"trip {n}", 1000 * n) for n in (1, 2, 3, 4))
    assert backend.command(admin.Appeal(stated.id, "flood", parts), ADDRESS_A).accepted
    (notice,) = backend.notices(StatusNotice)
    assert [(c.part_of, c.subject, c.amount_cents) for c in notice.changes] == [
        (stated.id, part.subject, part.amount_cents) for part in parts
    ]
    upheld, cancelled, reduced, _unanswered = (change.fine for change in notice.changes)
    assert backend.command(admin.Ruling(upheld, "uphold", "no flood there")).accepted
    assert backend.command(admin.Ruling(cancelled, "cancel", "agreed")).accepted
    assert backend.command(admin.Ruling(reduced, "uphold", "in part", 500)).accepted
    assert paid(backend) == stated.deduction_cents - 2000 - 2500 - 4000


def test_no_appeal_or_ruling_moves_more_than_is_open(deducted):
    backend, stated = deducted
    whole = admin.Part("all", stated.deduction_cents)
    assert (
        backend.command(admin.Appeal(stated.id, "x", (whole, whole)), ADDRESS_A).code == "conflict"
    )
    assert backend.command(admin.Appeal(stated.id, "x", (whole,)), ADDRESS_B).code == "unauthorised"
    assert backend.command(admin.Appeal(stated.id, "x"), ADDRESS_A).accepted
    too_much = admin.Ruling(stated.id, "uphold", "x", stated.deduction_cents + 1)
    assert backend.command(too_much).code == "conflict"


def test_a_fine_cannot_be_divided():
    court = Court()
    appeal = admin.Appeal(court.fine().id, "x", (admin.Part("half", 100_00),))
    assert court.command(appeal, ADDRESS_A).code == "conflict"
