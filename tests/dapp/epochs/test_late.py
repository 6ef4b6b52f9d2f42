import pytest

from busproof.statements import late_reports
from busproof.wire import admin
from busproof.wire.contract_rules import Contract
from busproof.wire.late import as_late
from busproof.wire.reports import encode_report
from busproof.wire.rules import Rules
from tests.dapp.epochs.test_reports import MINUTE, judged, packed, report, signed
from tests.harness import GATEWAY, STRANGER, Backend

END = MINUTE * 60 + 60
DAY_S = 86_400


def opened(rules):
    backend = Backend(rules=rules)
    backend.enrol("one", "two", keyed=True)
    backend.enrol("plain")
    return backend


@pytest.mark.parametrize(
    ("days", "sender", "after_s", "code"),
    [
        (1, GATEWAY, 119, "future"),
        (1, GATEWAY, 120, None),
        (1, GATEWAY, DAY_S, None),
        (1, GATEWAY, DAY_S + 1, "late"),
        (1, STRANGER, 600, "unauthorised"),
        (0, GATEWAY, 600, "late"),
        (None, GATEWAY, 600, "late"),
    ],
)
def test_a_late_batch_is_taken_from_a_gateway_within_the_contracts_days(
    days, sender, after_s, code
):
    backend = opened(None if days is None else Rules(contract=Contract(late_report_days=days)))
    for payload in packed(signed("one", 1)), packed(encode_report(report(3)), is_signed=False):
        result = backend.send(as_late(payload), sender, END + after_s)
        assert (result.accepted, result.code) == (code is None, code)
    assert judged(backend) == 0


def test_a_late_batch_with_no_room_is_refused_whole(monkeypatch):
    monkeypatch.setattr(late_reports, "WAITING_MAX", 2)
    backend = opened(Rules(contract=Contract()))
    both = as_late(packed(signed("one", 1), signed("two", 2)))
    assert backend.send(as_late(packed(signed("one", 1))), GATEWAY, END + 600).accepted
    assert backend.send(both, GATEWAY).code == "limit_reached"
    backend.wait(3600)
    assert backend.send(both, GATEWAY).accepted


def test_late_reports_are_authenticated_as_timely_ones_are():
    backend = opened(Rules(contract=Contract()))
    records = signed("one", 1), signed("one", 2), signed("one", 1)
    result = backend.send(as_late(packed(*records)), GATEWAY, END + 600)
    assert [(d.row, d.code) for d in result.dropped] == [(1, "bad_signature"), (2, "duplicate")]
    unsigned = packed(encode_report(report(2)), is_signed=False)
    assert backend.send(as_late(unsigned), GATEWAY).code == "signature_required"
    backend.command(admin.Revoke(("two",)))
    assert backend.send(as_late(packed(signed("two", 2))), GATEWAY).code == "revoked"
