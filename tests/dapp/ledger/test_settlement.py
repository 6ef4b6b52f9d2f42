from collections import Counter
from pathlib import Path

import eth_abi
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from busproof.ledger import ledger
from busproof.wire import admin, settlement
from busproof.wire.settlement import Settlement, digest_of, operator_key
from tests.dapp.ledger.court import ADDRESS_A, ADDRESS_B, DAY, HOUR, RULES, Court
from tests.harness import MIDNIGHT

FIRST_DAY = MIDNIGHT // DAY
SAMPLE = Settlement(
    operator_key("A"),
    ADDRESS_A,
    FIRST_DAY,
    "BRL",
    250_00,
    2,
    digest_of(["a" * 16, "b" * 16]),
    50_00,
)
ABI = "(bytes32,uint256,bytes32,address,uint64,bytes3,uint256,uint256,bytes32,uint256)"


@pytest.mark.parametrize("address", [ADDRESS_A, None])
def test_the_encoding_is_the_abi(address):
    sample = replace(SAMPLE, address=address)
    values = [b"busproof settlement", 1, sample.operator_key, address or bytes(20), FIRST_DAY]
    values += [b"BRL", 250_00, 2, sample.fines_digest, 50_00]
    assert settlement.encode(sample) == eth_abi.encode([ABI], [values])
    assert settlement.decode(settlement.encode(sample)) == sample


def test_version_one_still_opens():
    text = (Path(__file__).parents[2] / "golden/settlement-v1/notice.hex").read_text()
    assert settlement.decode(bytes.fromhex(text)) == SAMPLE


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda payload: b"{" + payload[1:], "not a settlement"),
        (lambda payload: payload[:63] + b"\2" + payload[64:], "newer busproof"),
        (lambda payload: payload[:-1], "malformed"),
        (lambda payload: payload + b"\0", "malformed"),
        (lambda payload: payload[:96] + b"\1" + payload[97:], "malformed"),
    ],
)
def test_anything_else_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        settlement.decode(change(settlement.encode(SAMPLE)))


def test_each_operator_gets_one_settlement_when_the_day_has_ended():
    court = Court()
    of_a, of_b = [court.fine(), court.fine("late")], court.fine(operator="B")
    court.command(admin.Tick(), at=MIDNIGHT + 3 * DAY - 1)
    assert [(s.fines, s.pending_cents) for s in court.settlements()] == [(0, 250_00), (0, 200_00)]
    court.wait(1)
    court.wait(5 * DAY)
    digest = digest_of(c.fine for c in court.changes() if c.fine in (of_a[0].id, of_a[1].id))
    day = FIRST_DAY + 2
    assert court.settlements()[2:] == [
        Settlement(operator_key("A"), ADDRESS_A, day, "USD", 250_00, 2, digest, 0),
        Settlement(operator_key("B"), ADDRESS_B, day, "USD", 200_00, 1, digest_of([of_b.id]), 0),
    ]


def test_a_cancelled_fine_is_released_and_never_charged():
    court = Court()
    fine = court.fine()
    court.wait(DAY)
    court.rule(fine, "cancel")
    court.wait(DAY)
    court.wait(9 * DAY)
    assert [(s.amount_cents, s.pending_cents) for s in court.settlements()] == [(0, 200_00), (0, 0)]


@pytest.mark.parametrize("address", [None, "0x" + "ab" * 20])
def test_a_settlement_names_the_operator_whatever_its_address(address):
    court = Court()
    court.fine()
    court.command(admin.Enrol(operators=(admin.Operator("A", address=address),)))
    court.wait(3 * DAY)
    (charge,) = court.charges()
    assert (charge.operator_key, charge.address) == (operator_key("A"), address)


def test_two_currencies_never_add_up():
    court = Court()
    court.fine()
    court.command(admin.SetRules(replace(RULES, currency="BRL")))
    court.fine("late")
    court.wait(3 * DAY)
    assert [(s.currency, s.amount_cents) for s in court.charges()] == [
        ("BRL", 50_00),
        ("USD", 200_00),
    ]


ACTIONS = st.sampled_from(["fine", "fine", "appeal", "uphold", "cancel", "waive", "tick"])
WAITS = st.sampled_from([0, 0, 1, 12 * HOUR - 1, 12 * HOUR, 2 * DAY, 3 * DAY])


@given(st.lists(st.tuples(ACTIONS, WAITS, st.integers(0, 99)), min_size=20, max_size=60))
def test_anyone_can_work_out_the_settlements_from_the_other_notices(steps):
    court = Court()
    fines = [court.fine()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ledger, "FINES_PER_INPUT", 2)
        for action, wait, number in steps:
            fine = fines[-1 - number % min(len(fines), 6)]
            court.now += wait
            if action == "fine":
                court.wait(0)
                fines += filter(None, [court.fine(operator=name) for name in "ABA"])
            elif action == "appeal":
                court.appeal(fine, ADDRESS_A if fine.operator == "A" else ADDRESS_B)
            elif action == "waive":
                court.waive(str(number), start=fine.start, end=fine.end)
            elif action == "tick":
                court.wait(0)
            else:
                court.rule(fine, action)
        for _ in range(10):
            court.wait(DAY)
    for _ in range(len(steps)):
        court.wait(DAY)

    closing = [change for change in court.changes() if change.status != "appealed"]
    assert Counter(change.fine for change in closing) == Counter(fine.id for fine in fines)
    by_id, expected = {fine.id: fine for fine in fines}, {}
    for change in closing:
        if change.status == "final":
            key = operator_key(by_id[change.fine].operator), change.time // DAY
            expected.setdefault(key, []).append(change.fine)
    assert {(s.operator_key, s.day): (s.amount_cents, s.fines_digest) for s in court.charges()} == {
        key: (200_00 * len(ids), digest_of(ids)) for key, ids in expected.items()
    }
    keys = [(s.operator_key, s.day) for s in court.settlements()]
    assert len(keys) == len(set(keys))
    assert not any({s.operator_key: s.pending_cents for s in court.settlements()}.values())
