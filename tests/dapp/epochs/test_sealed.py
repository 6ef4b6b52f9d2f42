"""Each assumption of docs/security.md, tried by attack on a back-end of the test's own."""

import random
from hashlib import blake2b

import pytest

from busproof.app import App
from busproof.wire import admin, notices, seals
from busproof.wire.compact import encode_compact
from busproof.wire.reports import Fix, Report, encode_batches, sign_report
from busproof.wire.rules import Rules
from busproof.wire.seals import KeyChain
from tests.harness import GATEWAY, GENESIS, MIDNIGHT, STRANGER, Backend, key_for, place

FIRST = MIDNIGHT // 60
DEPLOYMENT = GENESIS.deployment
RIVAL = "0x" + "7b" * 20
TRUE, FORGED = 2, 1  # The number of fixes tells which report was judged.


def end_of(minute):
    return (FIRST + minute + 1) * 60


class Bus:
    """Minutes count from midnight. Its first report, signed, has gone in."""

    def __init__(self, rules=None):
        self.backend = Backend(rules=rules)
        (self.number,) = self.backend.enrol("bus", keyed=True)
        assert self.backend.command(admin.Enrol(gateways=(admin.Gateway(RIVAL),))).accepted
        self.start(0)
        assert self.sign(0).accepted

    def start(self, minute):
        seed = random.Random(minute).randbytes(16)
        self.chain = KeyChain(DEPLOYMENT, self.number, FIRST + minute, 200, seed)

    def report(self, minute, fixes=TRUE):
        return Report(self.number, FIRST + minute, [Fix(n, *place(n)) for n in range(fixes)])

    def record(self, minute, fixes=TRUE):
        return self.chain.seal(self.report(minute, fixes), {})

    def seal(self, minute, record=None, sender=GATEWAY, at=None):
        (payload,) = encode_compact(FIRST + minute, [record or self.record(minute)], sealed=True)
        return self._send(payload, sender, at or end_of(minute) + 5)

    def sign(self, minute, record=None, sender=GATEWAY, at=None, name="bus"):
        record = record or self.record(minute)
        signed = seals.sign_sealed(record, FIRST + minute, DEPLOYMENT, key_for(name))
        (payload,) = encode_batches(FIRST + minute, [signed], signed=True, sealed=True)
        return self._send(payload, sender, at or end_of(minute) + 5)

    def disclose(self, minute, key=None, at=None):
        keys = {self.number: key or self.chain.key(FIRST + minute)}
        (payload,) = seals.encode_keys(FIRST + minute, keys)
        return self._send(payload, STRANGER, at or end_of(minute + 3) + 5)

    def _send(self, payload, sender, at):
        return self.backend.send(payload, sender, max(at, self.backend.now))

    def judged(self, wait_minutes=12):
        """For each minute so far, the fixes that were judged, or else why there were none."""
        for _ in range(wait_minutes):
            self.backend.wait(60)
        return {
            notice.time // 60 - FIRST: notice.fixes or "unauthenticated"
            for notice in self.backend.notices(notices.EpochNotice)
            if notice.fixes or "unauthenticated" in notice.not_assessed
        }


@pytest.fixture
def bus():
    return Bus()


def test_a_minute_is_judged_as_soon_as_its_key_has_come(bus):
    for minute in range(1, 7):
        assert bus.seal(minute).accepted
        bus.backend.command(admin.Tick())
        assert list(bus.judged(0)) == list(range(minute - 2))
    assert bus.backend.inspect("epochs")["backlog"] is False


def test_a_disclosed_key_seals_nothing():
    bus = Bus(Rules(grace_s=600))  # The minute is still open to signatures.
    assert bus.disclose(1).accepted
    assert bus.seal(1, bus.record(1, FORGED)).code == "late"
    # Nor does it serve for a later minute, whose own key then comes.
    message = bus.record(5, FORGED)[: -seals.TRAILER_BYTES]
    for sender, minute in ((GATEWAY, 1), (RIVAL, 5)):
        seal = seals.seal_of(DEPLOYMENT, FIRST + minute, 1, bus.chain.key(FIRST + 1), message)
        assert bus.seal(5, message + seal + bytes(16), sender).accepted
    assert bus.disclose(5).accepted
    assert bus.judged() == {0: TRUE, 5: "unauthenticated"}


def test_the_deadline_leaves_a_minute_before_disclosure(bus):
    assert seals.disclosed_from(FIRST + 1) - seals.sealed_until(FIRST + 1) == 60
    assert bus.seal(1, at=end_of(1) + 119).accepted
    assert bus.seal(2, at=end_of(2) + 120).code == "late"


def test_no_bit_of_a_report_can_be_altered():
    """Each of 36 gateways sends the record with another byte changed, its sighting's tag too."""
    bus = Bus()
    report = bus.report(1, 1)._replace(heard={9: 1})
    record = bus.chain.seal(report, {9: 0xABCDEF})
    places = [2, *range(6, len(record) - seals.KEY_BYTES)]
    gateways = [f"0x{at + 1:040x}" for at in places]
    bus.backend.command(admin.Enrol(gateways=tuple(map(admin.Gateway, gateways))))
    for at, gateway in zip(places, gateways, strict=True):
        altered = record[:at] + bytes([record[at] ^ 1 << at % 8]) + record[at + 1 :]
        assert bus.seal(1, altered, gateway).accepted == (at != 2)  # That one names no device.
    assert len(places) == 36 and bus.disclose(1).accepted
    assert bus.judged() == {0: TRUE, 1: "unauthenticated"}


def test_a_report_cannot_be_replayed(bus):
    (other,) = bus.backend.enrol("other", keyed=True)
    record = bus.record(1)
    assert bus.seal(1, record).accepted
    assert bus.seal(1, record).code == "duplicate"
    assert bus.seal(1, record, RIVAL).accepted  # It counts once.
    assert bus.seal(2, record).accepted
    assert bus.seal(3, record[:2] + bytes([other]) + record[3:]).accepted
    elsewhere = KeyChain(bytes(16), bus.number, FIRST, 200, random.Random(0).randbytes(16))
    assert bus.seal(4, elsewhere.seal(bus.report(4), {})).accepted
    assert bus.disclose(4).accepted
    assert bus.judged() == {0: TRUE, 1: TRUE} | dict.fromkeys((2, 3, 4), "unauthenticated")


def test_a_gateway_cannot_start_a_chain_of_its_own(bus):
    honest = bus.chain
    bus.start(1)
    assert bus.sign(1, name="gateway").code == "bad_signature"
    assert all(bus.seal(minute, bus.record(minute, FORGED)).accepted for minute in range(1, 6))
    assert bus.disclose(5).code == "bad_signature"
    assert bus.disclose(5, honest.key(FIRST + 5)).accepted
    assert bus.judged() == {0: TRUE} | dict.fromkeys(range(1, 6), "unauthenticated")


def test_a_gateway_cannot_pass_a_report_off_as_format_1(bus):
    """That would make the bus's beacons forgeable again."""
    signed = seals.sign_sealed(bus.record(1), FIRST + 1, DEPLOYMENT, key_for("bus"))
    stripped = signed[: -seals.TRAILER_BYTES - 64] + signed[-64:]
    (payload,) = encode_batches(FIRST + 1, [stripped], signed=True)
    assert bus.backend.send(payload, GATEWAY, end_of(1)).code == "bad_signature"


def test_a_key_that_comes_out_early_authenticates_nothing(bus):
    """A clock ten minutes fast has leaked the keys up to minute 7, and someone has noticed."""
    assert bus.seal(10, at=end_of(0) + 10).code == "future"
    assert bus.disclose(7, at=end_of(0) + 10).accepted
    for minute in range(1, 9):
        assert bus.seal(minute, bus.record(minute, FORGED if minute <= 7 else TRUE)).accepted
    assert bus.disclose(8).accepted
    assert bus.judged() == {0: TRUE, 8: TRUE} | dict.fromkeys(range(1, 8), "unauthenticated")


def test_tags_that_come_when_the_keys_are_out_prove_nothing():
    bus = Bus(Rules(grace_s=600))
    (other,) = bus.backend.enrol("other", keyed=True)
    chain = KeyChain(DEPLOYMENT, other, FIRST, 9, bytes(16))
    for minute, delay_s in ((1, 119), (2, 120)):
        assert bus.seal(minute).accepted
        report = bus.report(minute)._replace(device=other, heard={bus.number: 1})
        record = chain.seal(report, {bus.number: bus.chain.tag((FIRST + minute) * 60)})
        late = {"name": "other", "at": end_of(minute) + delay_s}
        assert bus.sign(minute, record, **late).accepted
    assert bus.disclose(2).accepted
    epochs = bus.backend.app._state.epochs
    assert [epochs.take(FIRST + minute).reports.heard_mask.item() for minute in (1, 2)] == [1, 0]


def test_a_report_is_not_sealed_while_its_minute_runs(bus):
    assert bus.seal(1, at=end_of(1) - 32).code == "future"
    assert bus.seal(1, at=end_of(1) - 31).accepted  # A clock may be 30 s ahead of the block.


def test_a_restart_loses_nothing_once_the_gateway_sends_the_signatures(bus):
    old = {minute: bus.record(minute) for minute in (1, 2, 3)}
    assert all(bus.seal(minute).accepted for minute in old)
    bus.start(4)
    assert bus.sign(4).accepted
    for minute in (5, 6, 7, 8):
        assert bus.seal(minute).accepted
        if minute - 5 in old:
            assert bus.sign(minute - 5, old[minute - 5]).accepted
    assert bus.sign(3, old[3]).code in ("late", "duplicate") and bus.disclose(8).accepted
    assert bus.judged() == dict.fromkeys(range(9), TRUE)


def test_a_late_signature_proves_only_the_bytes_that_came_in_time(bus):
    """Or a device could rewrite its report, having read everybody else's."""
    assert bus.seal(1).accepted
    assert bus.sign(1, bus.record(1, FORGED), at=end_of(1) + 200).code == "late"
    assert bus.sign(1, sender=STRANGER, name="other").code == "bad_signature"
    assert bus.sign(1, sender=STRANGER).accepted
    assert bus.judged() == {0: TRUE, 1: TRUE}


def test_lost_reports_lose_no_other(bus):
    for minute in (1, 2, 3, 8, 9):
        assert bus.seal(minute).accepted
        bus.backend.command(admin.Tick())
    assert bus.disclose(9).accepted
    assert bus.judged() == dict.fromkeys((0, 1, 2, 3, 8, 9), TRUE)


def test_an_outage_of_the_chain_does_not_use_up_the_wait(bus):
    assert bus.seal(1).accepted
    bus.backend.wait(86_400)
    bus.backend.wait(60)
    assert bus.disclose(1).accepted
    assert bus.judged() == {0: TRUE, 1: TRUE}


def test_a_key_that_never_comes_holds_judging_up_for_six_minutes_at_most(bus):
    assert bus.seal(1).accepted
    bus.backend.now = end_of(1) + 120
    assert 1 not in bus.judged(5)
    assert bus.judged(1) == {0: TRUE, 1: "unauthenticated"}
    assert bus.backend.now == end_of(1) + 480 and bus.sign(1).code == "late"


@pytest.mark.parametrize(("block_age_s", "is_forged"), [(0, False), (60, False), (61, True)])
def test_a_reorganisation_must_go_back_over_a_minute_to_forge(bus, block_age_s, is_forged):
    """The forger has seen the key of minute 1, and rewrites the chain from some block on."""
    learnt_at = seals.disclosed_from(FIRST + 1)
    assert bus.seal(1).accepted and bus.disclose(1, at=learnt_at).accepted
    kept, bus.backend.app = bus.backend.inputs[:-2], App(GENESIS)
    bus.backend.payloads, bus.backend.now = [], 0
    for item in kept:
        bus.backend.send(item.payload, item.sender, item.timestamp)
    assert bus.seal(1, bus.record(1, FORGED), at=learnt_at - block_age_s).accepted == is_forged
    assert bus.disclose(1, at=learnt_at).accepted
    assert bus.judged().get(1) == (FORGED if is_forged else None)


def test_a_flood_of_junk_crowds_nothing_out_and_stays_bounded(bus, monkeypatch):
    chance, hashes = random.Random(0), []
    junk = [bus.record(1, FORGED)[:-24] + chance.randbytes(24) for _ in range(1000)]
    (payload,) = encode_compact(FIRST + 1, junk, sealed=True)
    monkeypatch.setattr(
        seals, "blake2b", lambda message: hashes.append(message) or blake2b(message)
    )
    assert bus.backend.send(payload, STRANGER, end_of(1)).code == "unauthorised"
    assert len(bus.backend.send(payload, RIVAL).dropped) == 999
    assert bus.backend.send(payload, RIVAL).code == "duplicate"
    assert bus.disclose(100_000, bytes(16), at=end_of(1)).code == "bad_signature"
    assert bus.disclose(27, bytes(16), at=end_of(1)).code == "bad_signature"
    (keys,) = seals.encode_keys(FIRST + 1, dict.fromkeys(range(1, 18), bytes(16)))
    assert bus.backend.send(keys, STRANGER).code == "oversized"
    assert len(hashes) == 1 + seals.STEPS_MAX
    monkeypatch.undo()
    assert bus.seal(1).accepted and bus.disclose(1).accepted
    assert bus.judged() == {0: TRUE, 1: TRUE}


def test_a_chain_ends_with_its_enrolled_key(bus):
    device = admin.Device("bus", operator="A", key=bytes(key_for("new").verify_key).hex())
    assert bus.backend.command(admin.Enrol(devices=(device,))).accepted
    assert bus.seal(1).accepted and bus.disclose(1).code == "bad_signature"
    assert bus.judged() == {0: TRUE, 1: "unauthenticated"}


def test_rows_that_cannot_be_anybodys_are_dropped_alone(bus):
    (keyless,) = bus.backend.enrol("keyless")
    (revoked,) = bus.backend.enrol("revoked", keyed=True)
    bus.backend.command(admin.Revoke(("revoked",)))
    made = [bus.chain.seal(bus.report(1)._replace(device=n), {}) for n in (keyless, revoked, 9, 1)]
    (payload,) = encode_compact(FIRST + 1, made, sealed=True)
    codes = [entry.code for entry in bus.backend.send(payload, GATEWAY, end_of(1)).dropped]
    assert codes == ["bad_signature", "revoked", "unknown_device"]


def test_a_device_may_change_format_and_has_one_report_a_minute(bus):
    def format_1(minute):
        record = sign_report(bus.report(minute, 3), DEPLOYMENT, key_for("bus"))
        (payload,) = encode_batches(FIRST + minute, [record], signed=True)
        return bus.backend.send(payload, STRANGER, end_of(minute) + 5)

    assert format_1(0).code == "duplicate"
    assert bus.seal(1).accepted and format_1(1).accepted  # A signature needs no waiting for.
    assert format_1(2).accepted and bus.seal(2).code == "duplicate"
    assert bus.seal(3).accepted and bus.disclose(3).accepted
    assert bus.judged() == {0: TRUE, 1: 3, 2: 3, 3: TRUE}


def test_a_sealed_report_that_breaks_the_format_is_not_judged(bus):
    message = bytearray(bus.record(1)[: -seals.TRAILER_BYTES])
    message[22] = 60  # The first fix's second.
    seal = seals.seal_of(DEPLOYMENT, FIRST + 1, 1, bus.chain.key(FIRST + 1), bytes(message))
    assert bus.seal(1, bytes(message) + seal + bytes(16)).accepted and bus.disclose(1).accepted
    assert bus.judged() == {0: TRUE, 1: "unauthenticated"}
