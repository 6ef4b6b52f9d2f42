"""From a receiver's sentences to a notice that Cartesi's contracts accept."""

import os
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from msgspec.structs import replace

from busproof.wire import admin, attestations, notices, reports, timetable
from busproof.wire.position_notices import ChallengeNotice
from busproof.wire.position_rules import GateRules, PositionRules
from busproof.wire.rules import Rules
from busproof_tools.chain.keys import dev_account
from busproof_tools.device.keys import create_key, public_key
from busproof_tools.device.outbox import Outbox
from busproof_tools.device.radio import Attest
from busproof_tools.device.runner import Wiring, run_device
from busproof_tools.gateway.client import GatewayClient
from tests.chain_fixtures import CHAINS, PATIENCE_S, VERSIONS, running_stack, wait_for
from tests.harness import MIDNIGHT, key_for, place
from tests.tools.device.receiver import nmea
from tests.tools.gateway.rig import GRACE_S, TOKEN, City, command, counts, finished, keyed
from tests.town import EIGHT, Town, drive


@pytest.mark.parametrize(
    ("chain", "rollups"), [*((chain, "1.5") for chain in CHAINS), ("anvil", "2")]
)
def test_a_late_bus_is_fined_and_the_contract_accepts_the_notice(chain, rollups, tmp_path):
    status, key, _ = finished("device", "keygen", tmp_path / "bus.key")
    assert status == 0
    town = Town()
    town.pattern()
    town.trip("T", EIGHT)
    # It stands for eight minutes between its second and third stop.
    fixes = drive(EIGHT, (0, 0), (2000, 0), 480, (6000, 0), 100)

    with running_stack(chain, MIDNIGHT - 3600, rollups=rollups, claim_every_s=None) as stack:
        city = City(stack, devices=[admin.Device("bus", operator="A", key=key.strip())])
        assert all(stack.send(part).accepted for part in timetable.encode(town.table, "UTC"))
        with city.gateway(tmp_path / "gateway", background=True) as gateway:
            arguments = ["--key", tmp_path / "bus.key", "--data", tmp_path / "device"]
            arguments += ["--gateway", gateway.url, "--nmea", "-", "--trip", "T"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            with command("device", "run", *arguments, **pipes) as device:
                for minutes in range(5, 35, 5):
                    end = EIGHT + minutes * 60
                    stack.set_time(end)
                    device.stdin.writelines(nmea(*fix) for fix in fixes if 0 < end - fix[0] <= 300)
                    device.stdin.flush()
                    wait_for(lambda n=minutes: counts(gateway).get("reports_delivered", 0) >= n - 1)
                said, _ = device.communicate(timeout=PATIENCE_S)
            assert device.returncode == 0
            assert "Reports: 0 waiting, 30 sent." in said
            assert city.settle(gateway)["reports_delivered"] == 30
        stack.set_time(EIGHT + 3600)
        stack.send(admin.Tick())
        stack.node.claim()

        found = [(notices.decode(n.payload), n) for n in stack.client.notices(proofs=True)]
        ((fine, notice),) = [pair for pair in found if isinstance(pair[0], notices.Fine)]
        assert (fine.kind, fine.vehicle, fine.trip, fine.operator) == ("late", "bus", "T", "A")
        assert notices.encode(fine) == notice.payload
        assert stack.rollup.validate_notice(notice.payload, notice.proof)
        altered = notices.encode(replace(fine, amount_cents=1))
        assert not stack.rollup.validate_notice(altered, notice.proof)


@pytest.fixture(scope="module", params=VERSIONS)
def city(request):
    # With this threshold any doubt at all brings a challenge.
    gate = GateRules(proceed_permille=1000, step_up_permille=0, challenge_s=1800)
    rules = Rules(grace_s=GRACE_S, clock_ahead_s=120, positions=PositionRules(gate=gate))
    lat_e5, lon_e5 = place(40)
    stop = keyed("stop", None, kind="fixed", lat_e5=lat_e5, lon_e5=lon_e5)
    with running_stack("anvil", MIDNIGHT, rollups=request.param, claim_every_s=None) as stack:
        yield City(stack, rules, [keyed("rival", "B"), stop])


def challenge(city, name):
    """Have the back-end challenge this vehicle, and return the challenge and the next minute."""
    minute, number = city.fresh_minute(), city.numbers[name]
    fixes = [reports.Fix(s, *place(s), accuracy_m=200) for s in range(0, 60, 10)]
    report, signed = reports.Report(number, minute, fixes, "T", heard={}), name.startswith("s")
    sign = reports.sign_report(report, city.deployment, key_for(name))
    record = sign if signed else reports.encode_report(report)
    city.stack.send(next(reports.encode_batches(minute, [record], signed=signed)), city.account)
    later = city.fresh_minute() + 2
    city.stack.send(admin.Tick())
    city.stack.set_time(later * 60)
    (issued,) = challenges(city, name, "open")
    return issued, later * 60


def challenges(city, name, status):
    listed = [entry for notice in city.notices(ChallengeNotice) for entry in notice.challenges]
    return [entry for entry in listed if (entry.vehicle, entry.status) == (name, status)]


class Air:
    """Devices on named pipes, each of which hears all that the others broadcast."""

    def __init__(self, folder, url, names, stack):
        self._ends, stop = {}, threading.Event()
        pool = stack.enter_context(ThreadPoolExecutor(len(names)))
        for name in names:
            paths = [folder / f"{name}.{end}" for end in ("nmea", "in", "out")]
            for path in paths:
                os.mkfifo(path)
            self._ends[name] = [os.open(path, os.O_RDWR | os.O_NONBLOCK) for path in paths]
            outbox = Outbox(folder / name / "outbox.sqlite")
            wiring = Wiring(*paths, trip_id="T", send_every_s=0.1, challenges_every_s=0.1)
            pool.submit(self._run, key_for(name), outbox, GatewayClient(url), wiring, stop)
        stack.callback(stop.set)

    @staticmethod
    def _run(key, outbox, *rest):
        with closing(outbox):
            run_device(key, outbox, *rest)

    def fix(self, time):
        for offset_m, (receiver, _, _) in enumerate(self._ends.values()):
            os.write(receiver, nmea(time, offset_m * 10).encode())

    def carry(self, extra=b""):
        for name, (_, _, out) in self._ends.items():
            try:
                said = os.read(out, 65_536)
            except BlockingIOError:
                continue
            for other, (_, heard, _) in self._ends.items():
                if other != name:
                    os.write(heard, extra + said)


def test_a_challenged_bus_clears_itself_with_the_witnesses_that_hear_it(city, tmp_path):
    issued, start = challenge(city, "s1")
    nonce = bytes.fromhex(issued.nonce)
    with city.gateway(tmp_path / "gateway", background=True) as gateway, ExitStack() as stack:
        # s2 has the bus's own operator and s3 signs as another: either would spoil the answer.
        air = Air(tmp_path, gateway.url, ["s1", "s2", "rival", "stop"], stack)
        for time in range(start, start + 1500, 10):
            city.stack.set_time(max(time, city.chain.time() + 1))
            air.fix(time)
            statement = {"device": 1, "nonce": nonce, "time": time, "lat_e5": 0, "lon_e5": 10_00000}
            forged = attestations.attest(
                city.deployment, key_for("s3"), witness=city.numbers["rival"], **statement
            )
            for _ in range(5):
                air.carry(Attest(1, nonce, forged).line())
                threading.Event().wait(0.1)
            if counts(gateway).get("answers_stored"):
                break
        wait_for(lambda: "answers_waiting:sending" not in counts(gateway))
    with city.gateway(tmp_path / "gateway") as gateway:
        assert city.settle(gateway)["answers_delivered"] == 1
    (cleared,) = challenges(city, "s1", "cleared")
    assert cleared.witnesses == ["rival", "stop"]


def answer(city, issued, time, witnesses=("rival", "stop")):
    nonce, (lat_e5, lon_e5) = bytes.fromhex(issued.nonce), place(30)
    statement = {"nonce": nonce, "time": time, "lat_e5": lat_e5, "lon_e5": lon_e5}
    statement["device"] = issued.device
    given = [
        attestations.attest(city.deployment, key_for(n), witness=city.numbers[n], **statement)
        for n in witnesses
    ]
    return attestations.Answer(attestations=given, **statement)


def test_the_gateway_pays_only_for_a_few_answers_and_only_from_the_vehicle(city, tmp_path):
    issued, time = challenge(city, "s5")
    with city.gateway(tmp_path) as gateway:
        client = GatewayClient(gateway.url)
        assert client.challenges(5).challenges == [issued]
        assert client.challenges(6).challenges == []

        def refusal(answer, signer="s5"):
            payload = attestations.sign_answer(answer, city.deployment, key_for(signer))
            return next((entry.code for entry in client.submit_answer(payload).refused), None)

        assert refusal(answer(city, issued, time), "s6") == "bad_signature"
        assert refusal(answer(city, issued, time)._replace(nonce=bytes(16))) == "not_found"
        weak = [answer(city, issued, time + n, ("s6", "stop")) for n in (0, 0, 1, 2, 3)]
        assert [refusal(entry) for entry in weak] == [None, None, None, None, "limit_reached"]
        assert city.settle(gateway)["answers_dropped:not_independent"] == 3


def test_a_vehicle_without_a_key_answers_with_its_operators_token(city, tmp_path):
    issued, time = challenge(city, "v1")
    payload = attestations.encode_answer(answer(city, issued, time))
    with city.gateway(tmp_path) as gateway:
        assert GatewayClient(gateway.url).submit_answer(payload).refused[0].code == "unauthorised"
        assert GatewayClient(gateway.url, TOKEN).submit_answer(payload).stored == 1
        assert city.settle(gateway)["answers_delivered"] == 1
    assert challenges(city, "v1", "cleared")


def test_a_device_sends_its_own_input_without_a_gateway(city, tmp_path):
    device = admin.Device("own", operator="B", key=public_key(create_key(tmp_path / "key")))
    number = city.stack.send(admin.Enrol(devices=(device,))).data["devices"]["own"]
    minute, account = city.fresh_minute(), dev_account(8)
    status, said, errors = finished(
        *("device", "run", "--direct", "--key", tmp_path / "key", "--data", tmp_path),
        *("--nmea", "-"),
        environment=city.stack.environment | {"BUSPROOF_PRIVATE_KEY": account.key.hex()},
        stdin="".join(nmea(minute * 60 + second, second) for second in range(60)),
    )
    assert (status, said.splitlines()[-1]) == (0, "Reports: 0 waiting, 1 sent."), errors
    *_, last = city.stack.rollup.inputs(0)
    assert (last.sender, city.devices_on_chain(minute)) == (account.address.lower(), [number])
    city.stack.node.sync()
    assert city.stack.client.input(last.index).status == "ACCEPTED"
