"""The gateway sends format 2 without signatures, and no acknowledged report goes unproven."""

import pytest

from busproof.wire import admin, batch, reports, seals
from busproof.wire.contract_rules import Contract
from busproof.wire.envelope import Kind, kind_of
from busproof.wire.notices import EpochNotice
from busproof.wire.rules import Rules
from busproof_tools.device.keys import create_key, public_key
from busproof_tools.gateway.client import GatewayClient
from tests.chain_fixtures import running_stack, wait_for
from tests.harness import MIDNIGHT, key_for, place
from tests.tools.device.test_device import log
from tests.tools.gateway.rig import TOKEN, City, call, counts, finished

SEALED, SIGNED, LATE = Kind.SEALED_BATCH, Kind.SIGNED_SEALED_BATCH, Kind.LATE_SIGNED_SEALED_BATCH


@pytest.fixture(scope="module")
def city():
    with running_stack("anvil", MIDNIGHT, claim_every_s=None) as stack:
        yield City(stack, Rules(grace_s=600))


class Fleet:
    """Minutes count from its first. Nothing moves but by `play`."""

    def __init__(self, city, gateway):
        self.city, self.gateway, self.first = city, gateway, city.fresh_minute()
        self.since, self.chains = city.stack.rollup.input_count(), {}

    def post(self, minute, *devices):
        minute, records = self.first + minute, []
        for n in devices:
            seed = bytes([n]) + minute.to_bytes(15, "little")
            chain = self.chains.get(n) or seals.KeyChain(self.city.deployment, n, minute, 99, seed)
            self.chains[n] = chain
            record = chain.seal(reports.Report(n, minute, [reports.Fix(0, *place(n))]), {})
            records.append(
                seals.sign_sealed(record, minute, self.city.deployment, key_for(f"s{n}"))
            )
        for payload in reports.encode_batches(minute, records, signed=True, sealed=True):
            assert GatewayClient(self.gateway.url).submit_reports(payload).stored == len(devices)

    def reach(self, minute, after_s=5):
        if (time := (self.first + minute + 1) * 60 + after_s) > self.city.chain.time():
            self.city.stack.set_time(time)

    def settle(self):
        """Until every input has an outcome."""

        def is_settled():
            self.gateway.step()
            return not any("_waiting" in n and "sealed" not in n for n in counts(self.gateway))

        wait_for(is_settled)

    def play(self, minutes, *devices):
        for minute in minutes:
            self.reach(minute)
            self.gateway.step()
            self.post(minute, *devices)
            self.settle()

    def tick(self, minutes):
        for minute in minutes:
            self.reach(minute)
            self.city.stack.send(admin.Tick())

    def sent(self, device):
        """The minute and the kind of each input that held a report of this device."""
        payloads = (item.payload for item in self.city.stack.rollup.inputs(0))
        mine = [p for p in list(payloads)[self.since :] if kind_of(p) in (SEALED, SIGNED, LATE)]
        found = [(batch.split(payload), payload[1]) for payload in mine]
        return [(f.minute - self.first, kind) for f, kind in found if device in f.devices()]

    def judged(self):
        """By minute, the reports that were used."""
        self.city.stack.set_time(self.city.chain.time() + 700)
        for _ in range(3):
            self.city.stack.set_time(self.city.chain.time() + 60)
            self.city.stack.send(admin.Tick())
        found = self.city.notices(EpochNotice)
        return {n.time // 60 - self.first: n.reports for n in found if n.time >= self.first * 60}

    def outcomes(self):
        return {n: value for n, value in counts(self.gateway).items() if n.startswith("reports")}


def test_signatures_go_only_at_a_start_a_restart_and_a_power_cut(city, tmp_path):
    with city.gateway(tmp_path) as gateway:
        fleet = Fleet(city, gateway)
        fleet.play(range(3), 1, 2, 3)
        del fleet.chains[2]
        fleet.play([3, 4], 1, 2)
        fleet.play([5], 2)  # A report of 1 is lost.
    with city.gateway(tmp_path) as fleet.gateway:
        fleet.play([6, 7], 1, 2)
        assert fleet.sent(1) == [(0, SIGNED), *((m, SEALED) for m in (1, 2, 3, 4, 6, 7))]
        assert [m for m, kind in fleet.sent(2) if kind == SIGNED] == [0, 3, 1, 2]
        assert fleet.sent(3) == [(0, SIGNED), (1, SEALED), (2, SEALED), (1, SIGNED), (2, SIGNED)]
        assert fleet.outcomes()["reports_waiting:sealed"] == 5
        fleet.play([10, 11, 12])
        assert fleet.outcomes() == {"reports_stored": 18, "reports_delivered": 18}
    assert fleet.judged() == {0: 3, 1: 3, 2: 3, 3: 2, 4: 2, 5: 1, 6: 2, 7: 2}


def test_a_sealed_input_that_misses_its_deadline_goes_again_signed(city, tmp_path):
    with city.gateway(tmp_path) as gateway:
        fleet = Fleet(city, gateway)
        fleet.play([0], 4)
        fleet.reach(1)
        gateway.step()
        fleet.post(1, 4)
        city.chain.rpc("evm_setAutomine", False)
        try:
            gateway.step()
            city.chain.rpc("evm_mine", (fleet.first + 2) * 60 + 120)
        finally:
            city.chain.rpc("evm_setAutomine", True)
        fleet.settle()
        assert fleet.sent(4) == [(0, SIGNED), (1, SEALED), (1, SIGNED)]
        assert fleet.outcomes() == {"reports_stored": 2, "reports_delivered": 2}
    assert fleet.judged() == {0: 1, 1: 1}


def test_a_signature_goes_as_soon_as_the_input_with_its_key_has_expired(city, tmp_path):
    with city.gateway(tmp_path) as gateway:
        fleet = Fleet(city, gateway)
        fleet.play(range(2), 4)
        fleet.reach(1 + seals.DISCLOSURE_MINUTES)
        gateway.step()
        fleet.post(1 + seals.DISCLOSURE_MINUTES, 4)
        city.chain.rpc("evm_setAutomine", False)
        try:
            gateway.step()
            city.chain.rpc("anvil_dropAllTransactions")
            fleet.reach(15)
        finally:
            city.chain.rpc("evm_setAutomine", True)
        gateway.intake._clock.read()
        for _ in range(2):  # The chain's clock stands still meanwhile.
            fleet.settle()
        assert [kind for minute, kind in fleet.sent(4) if minute == 1] == [SEALED, SIGNED]
    assert fleet.judged() == {0: 1, 1: 1}


@pytest.mark.parametrize("is_chain_alive", [False, True])
def test_a_key_that_comes_after_an_outage_is_counted_as_the_back_end_took_it(
    city, tmp_path, is_chain_alive
):
    with city.gateway(tmp_path) as gateway:
        fleet = Fleet(city, gateway)
        fleet.play(range(2), 5)
        fleet.tick(range(4, 12) if is_chain_alive else ())
        fleet.reach(12)
        gateway.intake._clock.read()
        fleet.post(12, 5)
        fleet.settle()
        assert fleet.sent(5)[-1] == (12, SEALED)
        lost = {"reports_dropped:unauthenticated": 1} if is_chain_alive else {}
        fleet.play([17])
        assert fleet.outcomes() == {"reports_stored": 3, "reports_delivered": 3 - len(lost), **lost}
    assert fleet.judged() == {0: 1, 1: 1 - len(lost), 12: 1}


def test_the_device_command_reports_in_format_2(city, tmp_path):
    key = create_key(tmp_path / "bus.key")
    device = admin.Device("real", operator="A", key=public_key(key))
    number = city.stack.send(admin.Enrol(devices=(device,))).data["devices"]["real"]
    with city.gateway(tmp_path) as gateway:
        fleet = Fleet(city, gateway)
        fleet.reach(1)
        gateway.step()
        gps = log(tmp_path, start=fleet.first * 60)
        options = "--key", tmp_path / "bus.key", "--nmea", gps, "--data", tmp_path / "device"
        status, out, _ = finished(
            "device", "run", "--format", 2, *options, "--gateway", gateway.url
        )
        fleet.settle()
        assert (status, "2 sent" in out) == (0, True)
        assert sorted(fleet.sent(number)) == [(0, SIGNED), (1, SIGNED)]
    assert fleet.judged() == {0: 1, 1: 1}


def test_vouched_reports_go_compact_when_asked(city, tmp_path):
    minute = city.fresh_minute()
    fix = {"vehicle_id": "v1", "timestamp": minute * 60, "latitude": 0.1, "longitude": 10}
    with city.gateway(tmp_path, linger_s=0, format=2) as gateway:
        assert call(f"{gateway.url}/v1/fixes", json=fix, token=TOKEN).json()["stored"] == 1
        assert city.settle(gateway)["reports_delivered"] == 1
    *_, last = city.stack.rollup.inputs(0)
    assert last.payload[1] == Kind.COMPACT_VOUCHED_BATCH
    assert batch.decode(batch.split(last.payload))[0].fix_lat_e5.tolist() == [10_000]


def test_what_was_proven_too_late_goes_as_a_late_report_under_a_contract(city, tmp_path):
    assert city.stack.send(admin.SetRules(Rules(contract=Contract()))).accepted
    with city.gateway(tmp_path, late_gather_s=0) as gateway:
        fleet = Fleet(city, gateway)
        fleet.play(range(2), 6)
        fleet.tick(range(4, 10))
        fleet.play([10])
        assert fleet.sent(6) == [(0, SIGNED), (1, SEALED), (1, SIGNED), (1, LATE)]
        assert fleet.outcomes()["reports_delivered_late"] == 1
