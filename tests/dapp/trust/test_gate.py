"""The gate, its latch, and step-up by real signatures."""

import pytest

from busproof.wire import admin, attestations, reports
from busproof.wire.position_notices import ChallengeNotice, TrustNotice
from busproof.wire.position_rules import GateRules
from tests.dapp.trust.town import backend, listed, reports_of
from tests.harness import GATEWAY, GENESIS, MIDNIGHT, STRANGER, key_for, place

DEPLOYMENT = GENESIS.deployment


class Street:
    """A bus creeps past four witnesses, which fail to hear it in minute 1."""

    def __init__(self, keyed=True, **gate):
        self.back = back = backend(gate=GateRules(**gate))
        (self.bus,) = back.enrol("bus", keyed=keyed)
        self.keyed, self.minute = keyed, 0
        lat_e5, lon_e5 = place(0)
        for name in "wxyz":
            back.enrol(name, operator=None, keyed=True, kind="fixed", lat_e5=lat_e5, lon_e5=lon_e5)
        back.enrol("mate", keyed=True)
        back.enrol("rival", operator="B", keyed=True)
        back.enrol("keyless", operator="B")
        self.run(1)
        self.run(1, heard=False)
        self.run(2)

    def run(self, minutes, heard=True, east_m=0, trip="T1"):
        back = self.back
        for minute in range(self.minute, self.minute + minutes):
            seconds = range(minute * 60, minute * 60 + 60, 10)
            rows = {"bus": [(s, east_m + s % 20, 0, []) for s in seconds]}
            rows |= {name: [(s, 0, 0, [self.bus] * heard) for s in seconds] for name in "wxyz"}
            for name, own in rows.items():
                (report,) = reports_of(back.numbers[name], own, trip_id=trip)
                signed = self.keyed or name != "bus"
                record = reports.encode_report(report)
                if signed:
                    record = reports.sign_report(report, DEPLOYMENT, key_for(name))
                (batch,) = reports.encode_batches(report.minute, [record], signed=signed)
                assert back.send(
                    batch, GATEWAY, max(back.now, MIDNIGHT + minute * 60 + 65)
                ).accepted
        self.minute += minutes

    @property
    def challenge(self):
        return self.back.inspect("vehicle/bus")["challenge"]

    @property
    def gate(self):
        return self.back.inspect("vehicle/bus")["trust"]["gate"]

    def attest(self, name, key=None, east_m=0, **changed):
        lat_e5, lon_e5 = place(east_m)
        fields = {"witness": self.back.numbers[name], "device": self.bus, "time": self.back.now}
        fields |= {
            "nonce": bytes.fromhex(self.challenge["nonce"]),
            "lat_e5": lat_e5,
            "lon_e5": lon_e5,
        }
        return attestations.attest(DEPLOYMENT, key_for(key or name), **fields | changed)

    def answer(self, *extra, by="w", key="bus", east_m=10, **changed):
        entries = [*map(self.attest, by), *extra]
        nonce = bytes.fromhex(self.challenge["nonce"])
        answer = attestations.Answer(self.bus, nonce, self.back.now, *place(east_m), entries)
        answer = answer._replace(**changed)
        if key is None:
            return attestations.encode_answer(answer)
        return attestations.sign_answer(answer, DEPLOYMENT, key_for(key))

    def send(self, payload, sender=STRANGER, after_s=0):
        return self.back.send(payload, sender, self.back.now + after_s)


def test_doubt_is_latched_for_the_trip_and_no_longer():
    street = Street()
    street.run(3)
    street.run(3, trip="T2")
    assert listed(street.back, "bus", "gates") == ["proceed", *["step_up"] * 6, "proceed"]
    assert listed(street.back, "bus") == ["confirmed", *["unrated"] * 6, "confirmed"]
    changes = [change.trust for n in street.back.notices(TrustNotice) for change in n.changes]
    assert [trust.gate for trust in changes] == ["step_up", "proceed"]
    assert changes[0].signals_permille["witnesses"] < 200
    assert set(changes[0].signals_permille) == {
        "movement",
        "temporal",
        "scatter",
        "witnesses",
        "credibility",
    }


@pytest.mark.parametrize(
    ("gate", "gates", "challenged"),
    [
        ({"latch": False}, ["step_up", "proceed"], True),
        ({"mode": "binary"}, ["deny", "deny"], False),
        ({"step_up": False}, ["step_up", "step_up"], False),
        ({"signals": "two"}, ["step_up", "step_up"], True),
        ({"proceed_permille": 400}, ["proceed", "proceed"], False),
    ],
)
def test_the_switches(gate, gates, challenged):
    street = Street(**gate)
    street.run(1)
    assert listed(street.back, "bus", "gates")[1:] == gates
    assert bool(street.challenge) == challenged


def test_an_unanswered_challenge_is_no_fine_and_is_put_again_later():
    street = Street()
    street.run(25)
    statuses = [c.status for n in street.back.notices(ChallengeNotice) for c in n.challenges]
    assert statuses == ["open", "unanswered", "open"]
    assert street.gate == "step_up" and not street.back.fines()


@pytest.mark.parametrize("keyed", [True, False])
def test_an_answer_clears_the_latch_once(keyed):
    street = Street(keyed)
    payload = street.answer(street.attest("rival"), key="bus" if keyed else None)
    if not keyed:
        assert street.send(payload).code == "unauthorised"
    assert street.send(payload, STRANGER if keyed else GATEWAY).accepted
    assert (street.challenge["status"], street.challenge["witnesses"]) == (
        "cleared",
        ["w", "rival"],
    )
    assert street.send(payload, GATEWAY).code == "not_found"
    street.run(5)
    assert street.gate == "proceed" and listed(street.back, "bus")[-1] == "confirmed"


BAD_ANSWERS = {
    "too few": ("not_independent", lambda s: s.answer()),
    "own operator": ("not_independent", lambda s: s.answer(s.attest("mate"))),
    "itself": ("not_independent", lambda s: s.answer(s.attest("bus"))),
    "one witness twice": ("duplicate", lambda s: s.answer(by="ww")),
    "forged": ("bad_signature", lambda s: s.answer(s.attest("x", key="bus"))),
    "keyless witness": ("bad_signature", lambda s: s.answer(s.attest("keyless"))),
    "another nonce": ("bad_signature", lambda s: s.answer(s.attest("x", nonce=bytes(16)))),
    "for another bus": ("bad_signature", lambda s: s.answer(s.attest("x", device=2))),
    "unknown witness": ("unknown_device", lambda s: s.answer(s.attest("x", witness=999))),
    "witness far away": ("conflict", lambda s: s.answer(s.attest("rival", east_m=900))),
    "witness at another time": (
        "conflict",
        lambda s: s.answer(s.attest("x", time=s.back.now - 60)),
    ),
    "fixed witnesses moved": (
        "conflict",
        lambda s: s.answer(s.attest("w", east_m=900), s.attest("x", east_m=900), by="", east_m=900),
    ),
    "signed by another": ("bad_signature", lambda s: s.answer(by="wx", key="mate")),
    "unsigned": ("signature_required", lambda s: s.answer(by="wx", key=None)),
    "an old challenge": ("not_found", lambda s: s.answer(by="wx", nonce=bytes(16))),
    "dated ahead": ("future", lambda s: s.answer(by="wx", time=s.back.now + 100)),
    "dated back": ("in_the_past", lambda s: s.answer(by="wx", time=s.back.now - 100)),
    "off the map": ("malformed", lambda s: s.answer(by="wx", lat_e5=91_00000)),
    "cut short": ("truncated", lambda s: s.answer(by="wx")[:-1]),
    "too long": ("malformed", lambda s: s.answer(by="wx") + b"x"),
}


@pytest.mark.parametrize("name", BAD_ANSWERS)
def test_a_bad_answer_clears_nothing_and_spoils_nothing(name):
    street = Street()
    code, make = BAD_ANSWERS[name]
    assert street.send(make(street)).code == code
    assert (street.gate, street.challenge["status"]) == ("step_up", "open")
    assert street.send(street.answer(by="wx")).accepted


def test_a_late_answer_and_a_revoked_witness_are_refused():
    street = Street()
    street.back.command(admin.Revoke(devices=("z",)))
    assert street.send(street.answer(by="wz")).code == "revoked"
    assert street.send(street.answer(by="wx"), after_s=301).code == "late"


def test_a_stranger_s_forgery_costs_one_signature_check(monkeypatch):
    street, checks = Street(), []
    monkeypatch.setattr("busproof.trust.verifier.is_signed", lambda *_: checks.append(1))
    assert street.send(street.answer(by="wxyz", key="mate")).code == "bad_signature"
    assert len(checks) == 1


def test_minutes_from_before_the_answer_do_not_latch_again():
    street = Street()
    street.run(2, heard=False)
    assert street.send(street.answer(by="wx"), after_s=50).accepted
    street.run(4)
    assert street.gate == "proceed"


def test_answering_from_one_place_and_reporting_another_is_denied():
    street = Street()
    street.run(1, heard=False, east_m=700)
    assert street.send(street.answer(by="wx"), after_s=20).accepted
    street.run(3, heard=False, east_m=700)
    assert street.gate == "deny"
