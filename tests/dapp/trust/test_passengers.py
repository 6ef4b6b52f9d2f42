"""Private passengers: what is refused, what a testimony weighs, and what it clears."""

import random

import pytest
from msgspec import UNSET

from busproof.wire import admin, testimony
from busproof.wire.position_notices import ChallengeNotice
from busproof.wire.position_rules import GateRules, PassengerRules
from busproof.wire.seals import DISCLOSURE_MINUTES
from busproof.wire.testimony import PERIOD_S
from tests.dapp.trust.riders import RIDERS, in_cell, ring_of, signed, standing, tags_of
from tests.dapp.trust.town import backend, fined, listed
from tests.harness import GATEWAY, GENESIS, MIDNIGHT, STRANGER, key_for, place
from tests.sealing import sealing_of

FIRST = MIDNIGHT // 60
OTHERS = [f"other{k}" for k in range(8)]


class Ride:
    """The bus claims to be at 0. The city's witnesses stand 2 km to the east."""

    def __init__(self, stops=2, phones=0, **rules):
        self.back = back = backend(**rules)
        self.bus, self.other_bus = back.enrol("bus", "other bus", keyed=True)
        at = dict(zip(("lat_e5", "lon_e5"), place(2000), strict=True))
        names = [f"stop{k}" for k in range(stops)]
        self.stops = back.enrol(*names, operator=None, keyed=True, kind="fixed", **at)
        names = [f"phone{k}" for k in range(phones)]
        self.phones = back.enrol(*names, operator=None, keyed=True, kind="phone")
        assert back.command(admin.Enrol(ring=ring_of(RIDERS))).accepted
        self.sealing, self.minute = sealing_of(back, range(FIRST, FIRST + 60)), FIRST

    def said(self, east_m, second=20, bus=None, **fields):
        bus = bus or self.bus
        return in_cell(bus, self.sealing.chains[bus], self.minute * 60 + second, east_m, **fields)

    def relay(self, payload, sender=GATEWAY):
        return self.back.send(payload, sender, max(self.back.now, self.minute * 60 + 30)).code

    def testify(self, names, east_m, **fields):
        said = self.said(east_m, **fields)
        return [self.relay(signed(said, name, GENESIS.deployment)) for name in names]

    def run(self, minutes=1, hearing=(), claim_m=0, **fix):
        for minute in range(self.minute, self.minute + minutes):
            made = [standing(self.bus, minute, claim_m, **fix)]
            for number in self.stops + self.phones:
                friends = [other for other in self.stops + self.phones if other != number]
                made += [standing(number, minute, 2000, friends + [self.bus] * (number in hearing))]
            records = zip((report.device for report in made), self.sealing.seal(made), strict=True)
            for payload in self.sealing.inputs(minute, dict(records)):
                assert self.back.send(payload, GATEWAY, minute * 60 + 65).accepted
            self.back.command(admin.Tick(), at=minute * 60 + 65)
        self.minute += minutes

    def finish(self):
        self.run(DISCLOSURE_MINUTES + 1)
        return fined(self.back)


def accused(riders, heard_by="stops", east_m=2000, **options):
    fields = options.pop("fields", {})
    ride = Ride(**options)
    hearing = getattr(ride, heard_by) if heard_by else ()
    assert not any(ride.testify(riders[:2], east_m, **fields))
    ride.run(2, hearing)
    assert not any(ride.testify(riders[2:], east_m, **fields))
    ride.run(1, hearing)
    return ride


def test_passengers_and_two_witnesses_convict_a_liar_that_neither_could():
    ride = Ride()
    assert not any(ride.testify(RIDERS[:5], 2000))
    ride.run(3, ride.stops)
    assert ride.finish() == {"bus"}
    (fine,) = ride.back.fines()
    private = [vote for vote in fine.evidence.votes if vote.kind == "passenger"]
    assert len({vote.witness for vote in private}) == 5
    assert sum(vote.weight_permille for vote in private) <= 270 * 5
    assert not accused([]).finish()
    assert not accused(RIDERS, heard_by=None).finish()


def test_passengers_share_the_cap_of_the_public_phones():
    assert not accused(RIDERS, heard_by="phones", phones=6).finish()


def test_a_testimony_with_tags_that_the_bus_never_sent_weighs_nothing():
    assert not accused(RIDERS, fields={"tags": bytes(9)}).finish()


@pytest.mark.parametrize("is_genuine", [True, False])
def test_a_fixed_witness_gives_the_place_only_by_its_own_tags(is_genuine):
    ride = Ride()
    chain = ride.sealing.chains[ride.stops[0] if is_genuine else ride.other_bus]
    anchor = {"anchor": ride.stops[0], "anchor_tags": tags_of(chain, MIDNIGHT + 20)}
    assert not any(ride.testify(RIDERS[:5], 0, cell_row=0, cell_column=0, **anchor))
    ride.run(3, ride.stops)
    assert bool(ride.finish()) == is_genuine


def test_voices_of_two_periods_do_not_add_up():
    ride = Ride()
    ride.minute += PERIOD_S // 60 - 1
    for _ in range(2):
        assert not any(ride.testify(RIDERS[:1], 2000))
        ride.run(1, ride.stops)
    ride.run(2, ride.stops)
    assert not ride.finish()


@pytest.mark.parametrize("borne_out", [False, True])
def test_an_accusation_is_forgotten_once_other_devices_bear_the_bus_out(borne_out):
    """The bus claims to be 500 m from the witnesses, before and after a minute beside them."""
    ride = Ride()
    assert not any(ride.testify(RIDERS[:5], 4000))
    ride.run(1, claim_m=1500)
    ride.run(1, ride.stops * borne_out, claim_m=2000 if borne_out else 1500)
    ride.run(1, claim_m=1500)
    ride.run(3, ride.stops, claim_m=1500)
    assert bool(ride.finish()) != borne_out


def test_a_case_that_nobody_adds_to_runs_out():
    ride = accused([])
    ride.run(35)
    assert not ride.finish()


def test_passengers_confirm_a_minute_but_cannot_shield_a_liar():
    ride = accused(RIDERS[:4], heard_by=None, east_m=0)
    ride.finish()
    assert listed(ride.back, "bus")[:3] == ["confirmed", "plausible", "confirmed"]
    assert accused(RIDERS, east_m=0, stops=4).finish() == {"bus"}


def test_forged_replayed_doubled_and_foreign_testimonies_are_refused():
    ride, deployment = Ride(), GENESIS.deployment
    said = ride.said(2000)
    good = signed(said, "rider0", deployment)
    body, impostors = len(said.body()), ["outsider", *RIDERS[1:]]
    assert ride.relay(said._replace(cell_row=7).body() + good[body:]) == "bad_signature"
    assert ride.relay(signed(said, "outsider", deployment, impostors)) == "bad_signature"
    assert ride.relay(signed(said, "rider0", bytes(16))) == "bad_signature"
    assert ride.relay(good[:-32]) == "bad_signature"
    assert ride.relay(signed(said._replace(ring=2), "rider0", deployment)) == "unknown_device"
    assert ride.relay(good, STRANGER) == "unauthorised"
    assert ride.relay(good) is None
    assert ride.relay(good) == "duplicate"
    ride.run()
    assert ride.testify(["rider0"], 0) == ["duplicate"]
    assert ride.back.command(admin.Enrol(ring=ring_of([*OTHERS, "rider0"], 2))).accepted
    in_another_ring = signed(ride.said(0, ring=2), "rider0", deployment, [*OTHERS, "rider0"])
    assert ride.relay(in_another_ring) == "duplicate"
    assert ride.testify(["rider0"], 0, bus=ride.other_bus) == [None]
    ride.run(2)
    assert ride.relay(signed(said, "rider1", deployment)) == "late"
    assert ride.back.command(admin.Revoke(rings=(1,))).accepted
    assert ride.testify(["rider1"], 0) == ["unknown_device"]


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"device": 3}, "unknown_device"),
        ({"anchor": 2, "cell_row": 0, "cell_column": 0}, "unknown_device"),
        ({"anchor": 3}, "malformed"),
        ({"cell_row": 45_000}, "malformed"),
        ({"time": MIDNIGHT + 58}, "malformed"),
        ({"time": MIDNIGHT + 120}, "future"),
        ({"nonce": b"\1" * 16}, "not_found"),
    ],
)
def test_a_testimony_that_makes_no_sense_is_refused(change, code):
    ride = Ride()
    assert ride.relay(signed(ride.said(0)._replace(**change), "rider0", GENESIS.deployment)) == code


def test_rules_that_do_not_ask_take_none():
    assert Ride(passengers=UNSET).testify(["rider0"], 0) == ["unauthorised"]


def test_a_minute_costs_no_more_than_its_limit_and_one_ring_gets_half():
    ride = Ride(passengers=PassengerRules(keys_per_minute=64))
    for number in (2, 3):
        assert ride.back.command(admin.Enrol(ring=ring_of(OTHERS, number))).accepted
    assert ride.testify(RIDERS[:5], 0) == [None] * 4 + ["limit_reached"]
    theirs = [(ride.said(0, ring=2 + k % 2), name) for k, name in enumerate(OTHERS[:5])]
    codes = [ride.relay(signed(*each, GENESIS.deployment, OTHERS)) for each in theirs]
    assert codes == [None] * 4 + ["limit_reached"]
    ride.run()
    assert ride.testify(RIDERS[4:5], 0) == [None]


@pytest.mark.parametrize(
    ("ring", "code"),
    [
        (ring_of(RIDERS[:7]), "malformed"),
        (ring_of([*RIDERS, "rider0"]), "duplicate"),
        (ring_of([*RIDERS, "bus"]), "conflict"),
        (admin.Ring(1, (*ring_of(RIDERS).keys, "01" + "00" * 31)), "malformed"),
    ],
)
def test_a_ring_that_would_hide_too_few_is_refused(ring, code):
    ride = Ride()
    assert ride.back.command(admin.Enrol(ring=ring)).code == code
    assert ride.back.inspect("rings/1")["rings"][0]["keys"] == list(ring_of(RIDERS).keys)


@pytest.mark.parametrize(
    ("riders", "fields", "status"),
    [
        (3, {"east_m": 0}, "cleared"),
        (2, {"east_m": 0}, "unanswered"),
        (3, {"east_m": 2000}, "unanswered"),
        (3, {"east_m": 0, "tags": bytes(9)}, "unanswered"),
    ],
)
def test_enough_passengers_at_the_claim_clear_a_challenge(riders, fields, status):
    """The challenge's deadline passes before their minute can be judged."""
    ride = Ride(gate=GateRules(proceed_permille=950, challenge_s=120))
    ride.run(1, accuracy_m=0)
    ride.run(DISCLOSURE_MINUTES + 1)
    nonce = bytes.fromhex(ride.back.inspect("vehicle/bus")["challenge"]["nonce"])
    assert not any(ride.testify(RIDERS[:riders], nonce=nonce, **fields))
    assert ride.testify(RIDERS[:1], nonce=nonce, **fields) == ["duplicate"]
    ride.finish()
    _, closed = [c for notice in ride.back.notices(ChallengeNotice) for c in notice.challenges]
    assert (closed.status, len(set(closed.witnesses))) == (status, 3 * (status == "cleared"))
    assert listed(ride.back, "bus", "gates")[-1] == ("proceed" if closed.witnesses else "step_up")


def test_two_testimonies_of_one_passenger_have_nothing_in_common_but_the_ring():
    ride = Ride()
    one, other = (
        testimony.decode(signed(ride.said(0, bus=bus), "rider0", GENESIS.deployment))[1]
        for bus in (ride.bus, ride.other_bus)
    )
    words = [each[at : at + 32] for each in (one, other) for at in range(0, len(one), 32)]
    assert len({*words, bytes(key_for("rider0").verify_key)}) == len(words) + 1


def test_no_damage_to_a_testimony_is_accepted_or_faults():
    ride, rng = Ride(), random.Random(1)
    good = signed(ride.said(0), "rider0", GENESIS.deployment)
    for at in range(2, len(good), 3):
        flipped = good[:at] + bytes([good[at] ^ 1 << rng.randrange(8)]) + good[at + 1 :]
        assert ride.relay(flipped) and ride.relay(good[:at])
    assert ride.relay(good + b"\0") and ride.relay(good) is None
