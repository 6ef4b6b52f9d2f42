"""What a successor takes and refuses, and how a statement in progress moves."""

import pytest
from msgspec.structs import replace

from busproof.app import App
from busproof.wire import admin, notices, settlement, timetable
from busproof.wire.envelope import Input
from busproof.wire.statement_notices import Statement
from busproof.wire.succession import ANNOUNCEMENT_ID, Charge, RetiredNotice
from busproof.wire.types import FINE_KINDS
from busproof_client.succession import calling_off
from busproof_tools.inputs import in_parts
from busproof_tools.upgrade.debts import Debts
from tests.dapp.ledger.court import ADDRESS_A, DAY, Court
from tests.dapp.offences.test_absence import TEN, two_trips
from tests.dapp.statements.contracts import rules, run, town_of
from tests.harness import CITY, GATEWAY, GENESIS, MIDNIGHT, STRANGER, Backend
from tests.town import EIGHT

PREDECESSOR = "0x" + "dd" * 20
OPEN = Charge("ab" * 8, "open", MIDNIGHT + DAY, MIDNIGHT, DAY, "A", "USD", 100, "late", "L", 1, 2)


class Successor(Backend):
    """Moving in, with the same operators as any other test back-end."""

    def __init__(self, since, now=None):
        super().__init__(now or since)
        (enrolment,), self.app, self.inputs = self.inputs, App(GENESIS), []
        assert self.command(admin.Succeed(PREDECESSOR, GENESIS.deployment.hex(), since)).accepted
        assert self.send(enrolment.payload).accepted

    def take(self, debts):
        for charges in in_parts(debts.charges()):
            assert self.command(admin.Carry(charges)).accepted
        assert self.command(admin.Carry(periods=tuple(debts.periods or ()))).accepted
        assert self.command(admin.Open()).accepted


def debts_of(payloads):
    debts = Debts()
    for payload in payloads:
        notice = notices.decode(payload)
        debts.add(notice) if notice else debts.settle(settlement.decode(payload))
    return debts


def paid(*backends):
    found = (settlement.decode(p) for b in backends for p in b.payloads if p[:1] != b"{")
    return [replace(each, pending_cents=0) for each in found if each.fines]


def test_no_fine_can_be_written_into_an_application_that_has_run():
    ordinary, opened = Backend(), Successor(MIDNIGHT)
    assert opened.command(admin.Open()).accepted
    for backend in (ordinary, opened):
        for command in (
            admin.Succeed(PREDECESSOR, "00" * 16, MIDNIGHT),
            admin.Carry((OPEN,)),
            admin.Open(),
            admin.SetRules(rules(), 5, version=9),
            admin.Retire(),
        ):
            assert backend.command(command).code == "conflict"
    stranger = admin.encode(admin.Succeed(PREDECESSOR, "00" * 16, MIDNIGHT))
    assert not App(GENESIS).advance(Input(0, STRANGER, 0, MIDNIGHT, stranger)).accepted


@pytest.mark.parametrize(
    ("charges", "code"),
    [
        ((OPEN, OPEN), "duplicate"),
        ((replace(OPEN, operator="Z"),), "not_found"),
        ((replace(OPEN, status="final"),), "future"),
        ((replace(OPEN, amount_cents=-1),), "malformed"),
    ],
)
def test_a_bad_charge_refuses_its_input(charges, code):
    assert Successor(MIDNIGHT).command(admin.Carry(charges)).code == code


def test_nothing_moves_in_early_and_no_report_comes_before_the_opening():
    successor = Successor(MIDNIGHT + 60, MIDNIGHT)
    assert successor.command(admin.Open()).code == "future"
    assert successor.send(b"\x01\x02" + bytes(30), GATEWAY).code == "conflict"


def test_operators_get_the_pause_back_and_the_city_does_not():
    successor, appealed = Successor(MIDNIGHT), replace(OPEN, id="cd" * 8, status="appealed")
    assert successor.command(admin.Carry((OPEN, appealed)), at=MIDNIGHT + 500).accepted
    deadlines = [successor.inspect(f"fine/{each.id}")["deadline"] for each in (OPEN, appealed)]
    assert deadlines == [OPEN.time + 500, OPEN.time]
    assert successor.command(admin.Appeal(OPEN.id, "In the pause"), ADDRESS_A).accepted


def test_two_moves_settle_just_what_staying_would_have():
    court = Court()
    fines = [court.fine() for _ in range(700)]
    court.payloads += map(notices.encode, fines)
    for fine in fines[:4]:
        assert court.appeal(fine).accepted
    court.rule(fines[0], "uphold")
    court.wait(DAY)
    court.rule(fines[1], "uphold")
    court.rule(fines[4], "cancel")
    before, last = paid(court), court
    for _ in range(2):
        debts, last = debts_of(last.payloads), Successor(court.now)
        last.take(debts)
    for backend in (court, last):
        assert backend.command(admin.Ruling(fines[2].id, "uphold", "Yes")).accepted
        for _ in range(4):
            backend.wait(DAY)
    assert before + paid(last) == paid(court)
    assert [each.fines for each in paid(court)] == [1, 2, 695]


def test_trips_in_the_pause_are_held_against_nobody():
    def missed(backend):
        backend.play([], until=TEN + 3600)
        backend.wait(3 * DAY)
        return [fine.trip for fine in backend.fines("missed_trip")]

    successor = Successor(EIGHT - 7200)
    two_trips().publish(successor)
    successor.command(admin.Open(), at=EIGHT - 1800)
    assert (missed(two_trips().open()), missed(successor)) == (["T", "U"], ["U"])


@pytest.mark.parametrize("days_before", [2, 6])
def test_a_statement_in_progress_ends_as_if_the_city_had_stayed(days_before):
    town, terms = town_of(days=7), rules(period="week", allowance_permille=10)
    since = MIDNIGHT + days_before * DAY + 3 * 3600

    def serve(backend, days):
        for day in days:
            start = EIGHT + day * DAY
            backend.now = max(backend.now, start - 1800)
            backend.play([], until=start - 120)
            backend.play(run(start + 400 * (day % 2)) if day % 3 else [], until=start + 5400)

    stayed, old = town.open(terms), town.open(terms)
    serve(stayed, range(7))
    serve(old, range(days_before))
    old.command(admin.Waive(ANNOUNCEMENT_ID, since, since + 99 * DAY, "Moving", kinds=FINE_KINDS))
    assert old.command(admin.Retire()).code == "conflict"
    old.wait(since + 600 - old.now)
    assert old.command(admin.Retire()).accepted
    old.wait(0)
    assert len(old.notices(RetiredNotice)) == 1 and not old.notices(Statement)

    new = Successor(since, old.now)
    assert new.command(admin.SetRules(terms, MIDNIGHT, version=1)).accepted
    new.enrol("bus1")
    for payload in timetable.encode(town.table, "UTC"):
        assert new.send(payload, CITY).accepted
    new.take(debts_of(old.payloads))
    serve(new, range(days_before, 7))
    for backend in (stayed, new):
        backend.wait(4 * DAY)
    (due,), (issued,) = stayed.notices(Statement), new.notices(Statement)
    assert issued == due and due.figures.trips_planned == 7 and due.deduction_cents

    old.command(calling_off())  # Had it come to that instead.
    serve(old, range(days_before, 7))
    old.wait(4 * DAY)
    assert old.notices(Statement) == [due]


def test_the_hand_over_knows_all_that_a_city_can_enrol():
    known = {"v", "operators", "devices", "gateways", "zones", "tickers", "ring"}
    assert set(admin.Enrol.__struct_fields__) == known, "carry it in upgrade/predecessor.py"
