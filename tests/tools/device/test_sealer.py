"""A device in format 2: what it says on the radio, what it seals, and when it discloses a key."""

import time
from contextlib import closing

import pytest

from busproof.wire import batch, seals
from busproof.wire.notices import EpochNotice
from busproof_tools.device import radio
from busproof_tools.device.outbox import Outbox
from busproof_tools.device.sealer import Sealer
from busproof_tools.device.unit import Unit
from busproof_tools.feeds.positions import Position
from tests.harness import GENESIS, STRANGER, key_for, place
from tests.tools.device.test_device import START, Relay, log, run

FIRST = START // 60


class Street:
    """A bus and a stop that hear each other. `steady_s` is the true time; a receiver may lie."""

    def __init__(self, folder):
        self.relay, self.steady_s, self.said, self.sent = Relay(now=START), 0, [], []
        self.outbox = Outbox(folder / "outbox.sqlite")
        self.units = {name: self.start(name) for name in ("bus", "stop")}

    def start(self, name):
        identity = self.relay.device(bytes(key_for(name).verify_key).hex())
        sealer = Sealer(GENESIS.deployment, identity.enrolled.number, lambda: self.steady_s)
        return Unit(
            identity,
            key_for(name),
            self.outbox,
            interval_s=10,
            duty=lambda: ("", "L"),
            say=lambda message: self.said.append(message.line()),
            sealer=sealer,
        )

    def run(self, seconds, ahead_s=0, on_air=lambda lines: lines):
        for _ in range(seconds):
            self.said.clear()
            for name, unit in self.units.items():
                shown = START + self.steady_s + ahead_s * (name == "bus")
                unit.take_position(Position("", shown, *place(0)))
            for line in on_air(list(self.said)):
                for unit in self.units.values():
                    unit.take_message(radio.parse(line))
            self.collect()
            self.steady_s += 1

    def collect(self):
        for (payload,) in self.outbox.run("DELETE FROM reports RETURNING payload"):
            self.sent.append((START + self.steady_s, batch.split(payload)))
            self.relay.backend.send(payload, STRANGER, START + self.steady_s)

    def of_bus(self):
        return [(at, f) for at, f in self.sent if batch.device_of(f.record(0)) == 1]

    def disclosures(self):
        """The true time at which each of the bus's keys left it, by the key's minute."""
        return {
            frames.minute - seals.DISCLOSURE_MINUTES: at
            for at, frames in self.of_bus()
            if frames.sealed and seals.key_in(frames.unsigned(0)) != seals.NO_KEY
        }

    def heard_by_the_stop(self, minute):
        """The mask that the back-end lets stand for the bus."""
        reports = self.relay.backend.app._state.epochs.take(FIRST + minute).reports
        return reports.heard_mask[reports.heard_device == 1].tolist()


@pytest.fixture
def street(tmp_path):
    street = Street(tmp_path)
    with closing(street.outbox):
        yield street


def test_two_devices_prove_that_they_heard_each_other(street):
    street.run(241, on_air=lambda lines: [] if street.steady_s == 20 else lines)
    assert street.heard_by_the_stop(0) == [0b111011]
    here, tag = street.said[:2]
    assert here == b"HERE 1@" + GENESIS.deployment[:4].hex().encode() + b"\n"
    assert radio.parse(tag).line() == tag and tag.split()[2] == b"%d" % (START + 240)
    assert street.disclosures() == {m: seals.disclosed_from(m) for m in range(FIRST - 3, FIRST + 1)}


def test_a_tag_that_was_recorded_and_played_back_is_not_reported(street):
    tape = []

    def delayed(lines):
        tape.append(lines)
        return tape[-3] if len(tape) > 2 else []

    street.run(241, on_air=delayed)
    assert street.heard_by_the_stop(0) == []


@pytest.mark.parametrize("ahead_s", [16, 61, 600, 30 * 86_400])
def test_a_clock_that_is_pushed_forward_discloses_nothing_early(street, ahead_s, caplog):
    street.run(100)
    street.run(400, ahead_s)
    assert not any(line.startswith(b"TAG 1@") for line in street.said)
    assert not street.of_bus()[-1][1].sealed and caplog.text.count("has jumped") == 1
    street.run(130)
    assert street.of_bus()[-1][1].sealed
    assert all(at >= seals.disclosed_from(minute) for minute, at in street.disclosures().items())


def test_a_clock_that_is_nudged_again_and_again_gains_no_more_than_one_nudge(street):
    for nudges in range(20):
        street.run(30, nudges * 5)
    early_s = [seals.disclosed_from(minute) - at for minute, at in street.disclosures().items()]
    assert 0 < max(early_s) <= 15


def test_a_receiver_that_does_not_know_the_time_yet_is_not_held_against_it():
    sealer = Sealer(GENESIS.deployment, 1, lambda: 0)
    assert sealer.follow(315_964_800, has_fix=False) is None
    assert sealer.follow(START, has_fix=True) is not None


def test_a_stop_in_mid_minute_discloses_no_key_and_a_restart_starts_a_new_chain(street):
    street.run(270)
    street.units["bus"].finish_minute()
    street.collect()
    assert street.of_bus()[-1][1].minute == FIRST + 4 and FIRST + 1 not in street.disclosures()
    before = street.said[1]
    street.units["bus"], street.steady_s = street.start("bus"), 269
    street.run(1)
    assert street.said[1].split()[:3] == before.split()[:3] and street.said[1] != before
    street.run(720)
    judged = street.relay.backend.notices(EpochNotice)
    assert [notice.reports for notice in judged][:12] == [2] * 12


@pytest.mark.parametrize(("start", "kind"), [(START, 10), (int(time.time()) // 60 * 60 + 600, 1)])
def test_a_recording_is_sealed_only_if_it_is_of_the_past(tmp_path, start, kind):
    relay, kinds = Relay(now=start + 125), []
    submit = relay.submit_reports
    relay.submit_reports = lambda payload: kinds.append(payload[1]) or submit(payload)
    _, outcomes, _ = run(tmp_path, relay, nmea=log(tmp_path, start=start), format=2)
    assert outcomes == {"sent": 2} and kinds == [kind] * 2
