"""A device on real files, pipes and terminals, sending to the real back-end."""

import json
import os
import pty
import select
import stat
import threading
import tty
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import cycle

import msgspec
import pytest

from busproof.wire import batch
from busproof.wire.codes import Code, Rejection
from busproof.wire.replies import Enrolled
from busproof.wire.reports import key_of
from busproof_tools.device import radio
from busproof_tools.device.keys import create_key, public_key, read_key
from busproof_tools.device.outbox import Outbox
from busproof_tools.device.recorder import Recorder
from busproof_tools.device.runner import Wiring, drain, run_device
from busproof_tools.device.unit import Unit
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway import api
from tests.chain_fixtures import wait_for
from tests.harness import GENESIS, MIDNIGHT, STRANGER, Backend, key_for, place
from tests.tools.device.receiver import nmea

START = MIDNIGHT + 3600
TAG = GENESIS.deployment.hex()[:8]


class Relay:
    """An uplink that hands each report straight to the back-end."""

    def __init__(self, now=START + 125):
        self.backend, self.sent, self.is_down = Backend(now=now), [], False
        self.backend.enrol("bus", keyed=True)
        self.backend.enrol("stop", operator=None, keyed=True, kind="fixed", lat_e5=7, lon_e5=8)

    def _reach(self):
        if self.is_down:
            raise api.Unavailable("no signal")

    def device(self, key):
        self._reach()
        for entry in self.backend.inspect("devices/1")["devices"]:
            if entry["device"]["key"] == key:
                return api.DeviceReply(GENESIS.deployment.hex(), msgspec.convert(entry, Enrolled))
        raise Rejection(Code.UNKNOWN_DEVICE, "")

    def challenges(self, _):
        return api.ChallengesReply(2, [])

    def submit_reports(self, payload):
        self._reach()
        if not (result := self.backend.send(payload, STRANGER)).accepted:
            return api.Receipt(refused=[api.Refused(0, result.code)])
        self.sent.append(batch.decode(batch.split(payload))[0])
        self.sent.sort(key=lambda report: report.fix_time.tolist())
        return api.Receipt(stored=1)


@pytest.fixture
def relay():
    return Relay()


def run(folder, relay, name="bus", stop=None, **wiring):
    stopped = threading.Event()
    stopped.set()
    with closing(Outbox(folder / "outbox.sqlite")) as outbox:
        wiring = Wiring(send_every_s=0.05, **wiring)
        tally = run_device(key_for(name), outbox, relay, wiring, stop or threading.Event())
        drain(outbox, relay, lambda: 0, stopped)
        return tally, outbox.outcomes, outbox.waiting()


@contextmanager
def in_background(folder, relay, **wiring):
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        worker = pool.submit(run, folder, relay, stop=stop, **wiring)
        try:
            yield
        finally:
            stop.set()
        worker.result()


def log(folder, seconds=range(120), start=START):
    path = folder / "gps.nmea"
    path.write_text("".join(nmea(start + second, second * 5) for second in seconds))
    return path


def test_a_log_and_its_sightings_give_one_signed_report_a_minute(tmp_path, relay):
    heard = [(0, 7), (9, 7), (15, 8), (21, 3), (30, 1), (59, 9), (100, 7)]
    lines = [(second, f"IDLE {START + second}") for second in range(0, 120, 5)]
    lines += [(second, f"HERE {device}@{TAG} {START + second}") for second, device in heard]
    lines += [(40, f"HERE 4@0badc0de {START + 40}")]
    (tmp_path / "radio").write_text("".join(f"{line}\r\n" for _, line in sorted(lines)))
    tally, outcomes, _ = run(
        tmp_path, relay, nmea=log(tmp_path), radio=tmp_path / "radio", trip_id="T", line_id="L"
    )
    assert (tally.read, outcomes) == (120, {"sent": 2})
    first, second = relay.sent
    assert first.fix_time.tolist() == list(range(START, START + 60, 10))
    assert (first.fix_lat_e5[1], first.fix_lon_e5[1]) == place(50)
    assert (first.fix_speed_cm_s[0], first.fix_heading_deg[0], first.fix_accuracy_m[0]) == (
        500,
        90,
        5,
    )
    assert (first.trip_key[0], first.line_key[0]) == (key_of("T"), key_of("L"))
    # 8 was heard between two fixes, 1 is the device's own echo, and 4 is another city's.
    assert (first.heard_device.tolist(), first.heard_mask.tolist()) == ([3, 7], [0b100, 0b11])
    assert (second.heard_device.tolist(), second.heard_mask.tolist()) == ([7, 9], [0b10000, 1])


@pytest.mark.parametrize(
    ("alive_s", "fails", "heard"),
    [(range(0, 60, 5), False, {}), (range(0, 60, 5), True, None), (range(30, 60), False, None)],
)
def test_only_a_radio_that_worked_all_minute_says_that_it_heard_nobody(alive_s, fails, heard):
    recorder = Recorder(1, b"ours", 10)
    for second in range(60):
        recorder.add(Position("", START + second, 1, 1))
        if second in alive_s:
            recorder.hear(radio.Beacon(None), START + second)
    if fails:
        recorder.lose_radio()
    assert recorder.finish().heard == heard


def test_reports_wait_on_disk_through_an_outage_and_a_restart(tmp_path, relay, caplog):
    run(tmp_path, relay, nmea=log(tmp_path, range(60)))
    relay.is_down = True
    assert run(tmp_path, relay, nmea=log(tmp_path, range(-600, -540)))[2] == 1
    assert run(tmp_path, relay, nmea=log(tmp_path, range(60, 120)))[2] == 2
    relay.is_down = False
    _, outcomes, waiting = run(tmp_path, relay, nmea=log(tmp_path, [120]))
    assert (outcomes, waiting, len(relay.sent)) == ({"sent": 2, "late": 1}, 0, 3)
    assert "The report for 2026-03-02T00:50Z is given up: late" in caplog.text


def test_a_serial_receiver_with_noise_and_a_duty_file(tmp_path, relay):
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    duty = tmp_path / "duty"
    duty.write_text("\ufefftrip = T1\r\nline=L\r\n")
    port = tmp_path / "gps"
    port.symlink_to(os.ttyname(theirs))
    noise = b"\xff\x00$GPRMC,cut\r\n" + b"x" * 3000 + b"\n"

    seconds = cycle(range(0, 120, 10))

    def report_with_fixes():
        second = next(seconds)
        os.write(ours, noise + nmea(START + second, None if second == 50 else second).encode())
        return next((report for report in relay.sent if len(report.fix_time)), None)

    # Opening a port discards what it holds, so the receiver goes on until a report comes.
    with in_background(tmp_path, relay, nmea=port, duty=duty):
        report = wait_for(report_with_fixes)
    assert (report.trip_key[0], report.heard_count[0]) == (key_of("T1"), -1)
    assert START + 50 not in report.fix_time
    duty.unlink()
    run(tmp_path, relay, nmea=log(tmp_path, [120]), duty=duty)
    assert relay.sent[-1].trip_key.tolist() == [0]
    os.close(ours)
    os.close(theirs)


def test_a_fixed_witness_needs_no_receiver_and_speaks_on_a_serial_radio(tmp_path, relay):
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    port, said = tmp_path / "radio", bytearray()
    port.symlink_to(os.ttyname(theirs))

    def attestation():
        os.write(ours, radio.Ask(1, b"n" * 16).line())
        if select.select([ours], [], [], 0.2)[0]:
            said.extend(os.read(ours, 4096))
        messages = map(radio.parse, bytes(said).splitlines())
        return next((m.attestation for m in messages if isinstance(m, radio.Attest)), None)

    with in_background(tmp_path, relay, name="stop", radio=port):
        given = wait_for(attestation)
    assert (given.witness, given.lat_e5, given.lon_e5) == (2, 7, 8)
    assert f"HERE 2@{TAG}\n".encode() in said
    os.close(ours)
    os.close(theirs)


def test_it_attests_only_from_a_current_fix_and_a_quiet_receiver_ends_the_minute(
    tmp_path, relay, monkeypatch
):
    said, clock = [], [0]
    monkeypatch.setattr("busproof_tools.device.unit.monotonic", lambda: clock[0])
    key = key_for("bus")

    def attests(device=5):
        said.clear()
        unit.take_message(radio.Ask(device, b"n" * 16))
        return bool(said)

    with closing(Outbox(tmp_path / "outbox.sqlite")) as outbox:
        identity = relay.device(public_key(key))
        unit = Unit(identity, key, outbox, interval_s=10, duty=lambda: ("", ""), say=said.append)
        assert not attests()
        unit.take_position(Position("", START + 40, None, None))
        assert not attests()
        unit.take_position(Position("", START + 41, 5, 5))
        assert [attests(), attests(), attests(1), attests(6)] == [True, False, False, True]
        clock[0] = 10
        unit.pass_time()
        assert (attests(7), outbox.waiting()) == (False, 0)
        clock[0] = 22
        unit.pass_time()
        assert outbox.waiting() == 1


def test_a_real_receiver_log_becomes_well_formed_reports(tmp_path, relay, shared_data):
    with closing(Outbox(tmp_path / "outbox.sqlite")) as outbox:
        key = key_for("bus")
        outbox.keep_identity(public_key(key), msgspec.json.encode(relay.device(public_key(key))))
        relay.is_down = True
        wiring = Wiring(nmea=shared_data / "nmea" / "NmeaSampleData.txt")
        run_device(key, outbox, relay, wiring, threading.Event())
        payloads = [row[0] for row in outbox.run("SELECT payload FROM reports")]
    decoded = [batch.decode(batch.split(payload)) for payload in payloads]
    assert len(decoded) > 2
    assert all(valid.all() for _, valid in decoded)
    assert max(len(report.fix_time) for report, _ in decoded) == 6


@pytest.mark.parametrize(
    ("name", "wiring", "message"),
    [
        ("stranger", {"nmea": "gps.nmea"}, "has not enrolled the key"),
        ("bus", {}, "needs --nmea"),
        ("bus", {"nmea": "missing"}, "not a file, a pipe or a serial device"),
        ("bus", {"nmea": "text"}, "no dated fixes"),
        ("bus", {"nmea": "gps.nmea", "radio": "text"}, "expected HERE NUMBER@TAG TIME"),
    ],
)
def test_what_cannot_work_is_named(tmp_path, relay, name, wiring, message):
    log(tmp_path)
    (tmp_path / "text").write_text("HERE 5\n")
    with pytest.raises(UnusableInput, match=message):
        run(tmp_path, relay, name, **{role: tmp_path / file for role, file in wiring.items()})


@pytest.mark.parametrize(
    "line", [b"", b"HERE 1", b"HERE 0@00000000", b"HERE 1048576@00000000", b"ASK 1 00", b"\xff\xfe"]
)
def test_noise_on_the_radio_is_no_message(line):
    assert radio.parse(line) is None


def test_a_key_file_is_private_and_never_overwritten(tmp_path):
    path = tmp_path / "bus.key"
    key = create_key(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with pytest.raises(UnusableInput, match="never overwritten"):
        create_key(path)
    assert read_key(path) == key
    path.chmod(0o640)
    with pytest.raises(UnusableInput, match="chmod 600"):
        read_key(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"v": 2}, "newer"), ({"secret_key": "00" * 32}, "damaged"), ({"format": 1}, "not a key")],
)
def test_a_key_file_that_cannot_be_used_is_named_without_its_secret(tmp_path, change, message):
    path = tmp_path / "bus.key"
    secret = bytes(create_key(path)).hex()
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(UnusableInput, match=message) as raised:
        read_key(path)
    assert secret not in str(raised.value)
