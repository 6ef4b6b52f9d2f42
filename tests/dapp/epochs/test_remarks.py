import pytest

from busproof.wire import admin
from busproof.wire.remarks import Mark, Remark, encode_remarks
from tests.dapp.offences.test_off_route import runs, town
from tests.harness import GATEWAY, MIDNIGHT, STRANGER, Backend
from tests.town import EIGHT, STRAIGHT, drive, played, reported

MINUTE = MIDNIGHT // 60


def send(backend, *devices, sender=GATEWAY, minute=MINUTE, marks=Mark.OUT_OF_SERVICE):
    (payload,) = encode_remarks(minute, [Remark(device, marks) for device in devices])
    return backend.send(payload, sender)


def test_a_gateway_remarks_once_on_each_device_of_its_operators():
    backend = Backend()
    backend.command(admin.Enrol(operators=(admin.Operator("C"),)))
    backend.enrol("ours", keyed=True)
    backend.enrol("theirs", operator="C")
    result = send(backend, 1, 2, 3, 0, 1)
    codes = [dropped.code for dropped in result.dropped]
    assert result.accepted
    assert codes == ["unauthorised", "unknown_device", "unknown_device", "duplicate"]
    assert (send(backend, 1).accepted, send(backend, 1).code) == (False, "duplicate")


@pytest.mark.parametrize(
    ("how", "code"),
    [
        ({"sender": STRANGER}, "unauthorised"),
        ({"minute": MINUTE - 9}, "late"),
        ({"minute": MINUTE + 9}, "future"),
        ({"marks": 128}, "malformed"),
    ],
)
def test_remarks_that_are_refused_whole(how, code):
    backend = Backend()
    backend.enrol("bus")
    assert send(backend, 1, **how).code == code


def test_a_remark_with_no_report_beside_it_is_forgotten():
    backend = town().open()
    backend.now = EIGHT
    assert send(backend, 1, minute=EIGHT // 60 - 1).accepted
    assert send(backend, 2, minute=EIGHT // 60).accepted
    played(backend, reported(drive(EIGHT, *STRAIGHT), "T"))
    assert [(run.start - EIGHT < 10, run.on_time) for run in runs(backend)] == [(True, 5)]
    assert backend.inspect("epochs")["open"] == []
