"""Private passengers, from their phones through the real gateway and chain to `explain`."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace
from nacl.signing import SigningKey

from busproof.wire import admin, notices, rings, testimony
from busproof.wire.position_notices import ChallengeNotice
from busproof.wire.position_rules import FIELD, GateRules
from busproof.wire.rules import Rules
from busproof.wire.seals import DISCLOSURE_MINUTES
from busproof_tools.device.keys import create_key
from busproof_tools.device.phone import Phone
from busproof_tools.device.radio import TAG_BYTES, Ask, Beacon
from busproof_tools.device.runner import Wiring, run_phone
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway.client import GatewayClient
from busproof_tools.sim.sealing import Sealing
from tests.chain_fixtures import running_stack, wait_for
from tests.dapp.trust.riders import RIDERS, in_cell, standing
from tests.harness import MIDNIGHT, key_for, place
from tests.tools.device.receiver import nmea
from tests.tools.gateway.rig import City, counts, finished, keyed

STOPS_M, HONEST_M = 2000, 9000
LIAR, HONEST = 1, 2


class Street:
    """The liar claims to be at 0, and stands by two fixed witnesses. The other bus is alone."""

    def __init__(self, stack, folder):
        at = dict(zip(("lat_e5", "lon_e5"), place(STOPS_M), strict=True))
        stops = [keyed(name, None, kind="fixed", **at) for name in ("east", "west")]
        positions = replace(FIELD, gate=GateRules(proceed_permille=950, challenge_s=1800))
        self.city = City(stack, Rules(clock_ahead_s=120, positions=positions), stops)
        self.stack, self.folder = stack, folder
        self.stops = [self.city.numbers[stop.id] for stop in stops]
        self.keys = [create_key(folder / "phone.key"), *map(key_for, RIDERS[1:])]
        self.ring = sorted(bytes(key.verify_key) for key in self.keys)
        self.minute = self.city.fresh_minute() + 2
        device_keys = list(map(key_for, self.city.numbers))
        minutes = range(self.minute, self.minute + 60)
        self.sealing = Sealing(self.city.deployment, device_keys, minutes)

    def beacon(self, device, time):
        whose = self.city.deployment[:TAG_BYTES]
        return Beacon(device, time, whose, self.sealing.chains[device].tag(time))

    def go_to(self, time):
        self.stack.set_time(max(time, self.city.chain.time() + 1))

    def run(self, minutes, **fix):
        for minute in range(self.minute, self.minute + minutes):
            made = [standing(LIAR, minute, 0), standing(HONEST, minute, HONEST_M, **fix)]
            for stop, other in zip(self.stops, self.stops[::-1], strict=True):
                made.append(standing(stop, minute, STOPS_M, [LIAR, other]))
            records = zip((report.device for report in made), self.sealing.seal(made), strict=True)
            self.go_to(minute * 60 + 61)
            for payload in self.sealing.inputs(minute, dict(records)):
                self.stack.rollup.send_input(self.city.account, payload)
            self.stack.send(admin.Tick())
        self.minute += minutes

    def ride(self, key, client, east_m, devices, ask=None):
        phone, start = Phone(key, client.passengers()), self.minute * 60
        for time in range(start, start + 8):
            phone.take_position(Position("", time, *place(east_m)))
            for message in filter(None, [ask, *(self.beacon(each, time) for each in devices)]):
                phone.take_message(message)
        phone.send(client)
        return phone.outcomes

    def signed(self, said, key, ring=None):
        return testimony.sign(said, self.city.deployment, ring or self.ring, key, os.urandom(32))


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    with running_stack("anvil", MIDNIGHT, claim_every_s=None) as stack:
        street = Street(stack, folder := tmp_path_factory.mktemp("street"))
        rows = [f"a name,{key.hex()}" for key in street.ring[::-1]]
        (folder / "ring.csv").write_text("\n".join(["name,key", *rows]))
        words = "city", "enrol", "passengers", 1, "--keys", folder / "ring.csv"
        status, said, errors = finished(*words, environment=stack.environment)
        assert status == 0 and "hides among 8" in said, errors
        yield street


def live_phone(street, key, client, ask, is_done):
    """A phone on pipes, which hears the same seconds again and again until it has spoken."""
    paths = [street.folder / name for name in ("nmea", "radio")]
    for path in paths:
        os.mkfifo(path)
    receiver, radio = (os.open(path, os.O_RDWR) for path in paths)
    stop, seconds = threading.Event(), range(street.minute * 60, street.minute * 60 + 8)

    def has_spoken():
        for time in seconds:
            os.write(receiver, nmea(time, HONEST_M).encode())
            stop.wait(0.03)
            os.write(radio, ask.line() + street.beacon(HONEST, time).line())
            stop.wait(0.03)
        return is_done()

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run_phone, key, client, Wiring(*paths, send_every_s=0.1), stop)
        try:
            wait_for(has_spoken)
        finally:
            stop.set()
        return running.result()


def test_passengers_convict_a_liar_and_clear_a_challenge(street, tmp_path):
    city, keys = street.city, street.keys
    street.run(1, accuracy_m=0)
    street.run(DISCLOSURE_MINUTES + 3)
    assert not city.notices(notices.Fine)  # Two witnesses are too few.
    issued = [c for n in city.notices(ChallengeNotice) for c in n.challenges if c.device == HONEST]
    ask, start = Ask(HONEST, bytes.fromhex(issued[0].nonce)), street.minute * 60

    (tmp_path / "nmea").write_text("".join(nmea(start + s, STOPS_M) for s in range(8)))
    heard = (street.beacon(LIAR, start + s).line() for s in range(8))
    (tmp_path / "radio").write_bytes(b"".join(heard))
    with city.gateway(tmp_path / "gateway") as gateway:
        gateway.step()
        client = GatewayClient(gateway.url)
        status, said, errors = finished(
            *("device", "run", "--private", "--key", street.folder / "phone.key"),
            *("--nmea", tmp_path / "nmea", "--radio", tmp_path / "radio", "--gateway", gateway.url),
        )
        assert (status, said) == (0, "Testimonies: 1 sent.\n"), errors
        assert street.ride(keys[1], client, STOPS_M, [LIAR, street.stops[0]]) == {"sent": 1}
        for key in keys[2:4]:
            assert street.ride(key, client, HONEST_M, [HONEST], ask) == {"sent": 1}
        live_phone(street, keys[4], client, ask, lambda: counts(gateway)["passengers_stored"] > 4)
        assert city.settle(gateway)["passengers_delivered"] == 5
    street.run(DISCLOSURE_MINUTES + 1)

    last = [c for n in city.notices(ChallengeNotice) for c in n.challenges if c.device == HONEST][
        -1
    ]
    assert (last.status, len(set(last.witnesses))) == ("cleared", 3)
    (fine,) = city.notices(notices.Fine)
    assert (fine.vehicle, fine.kind) == ("s1", "false_position")
    words = "explain", fine.id, "--json", tmp_path / "evidence.json"
    status, said, errors = finished(*words, environment=street.stack.environment)
    assert status == 0 and said.count("one of the 8 of ring 1") == 2, errors
    assert "a fixed witness's beacon" in said and "a cell of" in said
    for entry in json.loads((tmp_path / "evidence.json").read_text())["passengers"]:
        told, signature = testimony.decode(bytes.fromhex(entry["testimony"]))
        ring = list(map(bytes.fromhex, entry["ring"]["keys"]))
        assert rings.is_signed(told.body(), told.event(city.deployment), ring, signature)
    for item in street.stack.rollup.inputs(0):
        assert not any(key in item.payload for key in street.ring) and b"a name" not in item.payload


def test_the_gateway_pays_for_no_testimony_that_the_chain_would_refuse(street, tmp_path):
    street.minute = street.city.fresh_minute()
    said = in_cell(HONEST, street.sealing.chains[HONEST], street.minute * 60, HONEST_M)
    good, outsider = street.signed(said, street.keys[7]), SigningKey.generate()
    its_own_ring = [bytes(outsider.verify_key), *street.ring[1:]]
    bad = {
        "forged": (said._replace(cell_row=5).body() + good[len(said.body()) :], "bad_signature"),
        "no member's": (street.signed(said, outsider, its_own_ring), "bad_signature"),
        "unasked": (
            street.signed(said._replace(nonce=b"1" * 16), street.keys[7]),
            "not_found",
        ),
    }
    doubled = street.signed(said._replace(cell_row=5), street.keys[7])
    with street.city.gateway(tmp_path) as gateway:
        gateway.step()
        client = GatewayClient(gateway.url)
        for payload, code in bad.values():
            assert client.submit_testimony(payload).refused[0].code == code
            assert street.stack.send(payload, street.city.account).code == code
        assert client.submit_testimony(good).stored == client.submit_testimony(good).repeated == 1
        assert client.submit_testimony(doubled).refused[0].code == "duplicate"
        assert street.city.settle(gateway)["passengers_delivered"] == 1
        with pytest.raises(UnusableInput, match="in no ring"):
            Phone(outsider, client.passengers())
    for payload in (good, doubled):
        assert street.stack.send(payload, street.city.account).code == "duplicate"


def test_enrolling_a_phone_in_public_warns(street):
    key = bytes(key_for("phone").verify_key).hex()
    words = "city", "enrol", "phone", "mine", "--public-key", key
    status, _, errors = finished(*words, environment=street.stack.environment)
    assert status == 0 and "on a public chain, for ever" in errors
