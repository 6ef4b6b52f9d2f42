"""What the fuzzer feeds, and what counts as a find. It needs no atheris, so tests use it too."""

import copy
import copyreg
import io
import json
import sqlite3
import zlib
from contextlib import suppress
from functools import cache

import msgspec

from busproof.app import App
from busproof.wire import (
    admin,
    attestations,
    batch,
    compact,
    log,
    notices,
    remarks,
    reports,
    seals,
    settlement,
    timetable,
)
from busproof.wire.codes import Rejection
from busproof.wire.envelope import Input, Kind, kind_of, prefix
from busproof.wire.position_rules import GateRules, PositionRules
from busproof.wire.replies import ChallengesReply, Result
from busproof.wire.rules import Rules
from busproof.wire.types import Area
from busproof_tools.sim.scenario import CITY, GATEWAY, Scenario
from busproof_tools.sim.simulation import Simulation

OPERATOR, STRANGER = "0x" + "aa" * 20, "0x" + "55" * 20
_TICK = admin.encode(admin.Tick())
_PAST_MINUTES = 25


class Find(AssertionError):
    pass


def snapshot(app):
    """All that the back-end remembers, as bytes."""
    file = io.BytesIO()
    app.save(file.write)
    return file.getvalue()


def _database(image):
    database = sqlite3.connect(":memory:", check_same_thread=False)
    database.deserialize(image)
    return database


copyreg.pickle(sqlite3.Connection, lambda database: (_database, (database.serialize(),)))


class Subject:
    """A back-end in mid-service, with fines and challenges, whose even devices have no key."""

    def __init__(self, format):
        # So strict a gate keeps challenges open, some of which can be answered.
        rules = Rules(positions=PositionRules(gate=GateRules(proceed_permille=1000)))
        scenario = Scenario(
            vehicles=14,
            minutes=60,
            witnesses=20,
            rules=rules,
            operator_addresses=(OPERATOR,) * 3,
            format=format,
        )
        self.simulation = simulation = Simulation(scenario)
        self._pristine, self.fines = App(scenario.genesis), []
        self.now = simulation.start + _PAST_MINUTES * 60 + 65
        for item in simulation.inputs():
            published = list(map(notices.decode, self._pristine.advance(item).notices))
            self.fines += [notice for notice in published if isinstance(notice, notices.Fine)]
            if item.payload == _TICK and item.timestamp >= self.now - 60:
                break
        keyless = [
            msgspec.structs.replace(d, key=None) for d in simulation.enrolment.devices[1:14:2]
        ]
        enrol = admin.encode(admin.Enrol(devices=tuple(keyless)))
        self._pristine.advance(Input(1000, CITY, 1000, self.now - 60, enrol))
        (reply,) = self._pristine.inspect(b"challenges").reports
        self.coming = [self._batches(simulation.next_minute())]
        self.answers = simulation.answers(
            msgspec.json.decode(reply, type=ChallengesReply).challenges
        )
        self.coming += [self._batches(simulation.next_minute()) for _ in range(2)]
        later = Input(1001, CITY, 1001, self.now + 40 * 86_400, _TICK)
        published = copy.deepcopy(self._pristine).advance(later).notices
        self.settlement = next(notice for notice in published if not notices.decode(notice))
        self.reset()

    def _batches(self, current):
        pairs = list(zip(current.reports, current.records, strict=True))
        vouched = [reports.encode_report(r) for r, _ in pairs if r.device in range(2, 15, 2)]
        signed = [record for r, record in pairs if r.device not in range(2, 15, 2)]
        if self.simulation.scenario.format == 2:
            (upload,) = self.simulation.uploads(current)
            return [
                *compact.encode_compact(current.minute, vouched, sealed=False),
                *compact.encode_compact(current.minute, signed[:-3], sealed=True),
                upload[:6] + b"".join(map(batch.split(upload).record, range(len(pairs))[-3:])),
            ]
        return [
            *reports.encode_batches(current.minute, vouched, signed=False),
            *reports.encode_batches(current.minute, signed, signed=True, reports_max=10),
        ]

    def reset(self):
        self.app = copy.deepcopy(self._pristine)
        self._before = snapshot(self.app)

    def offer(self, sender, *payloads):
        """A refusal must change nothing; what is accepted must be judged without a fault."""
        changed = False
        try:
            for payload in payloads:
                before = snapshot(self.app) if changed else self._before
                accepted = self._advance(sender, self.now, payload)
                changed |= accepted
                if not accepted:
                    self._require_unchanged(before)
                    break
            if changed:
                self._carry_on()
        finally:
            if changed:
                self.reset()
        return changed

    def ask(self, query):
        outcome = self.app.inspect(query)
        if outcome.notices or b'"code":"internal_fault"' in outcome.reports[0]:
            raise Find(f"inspect answered {outcome}")
        self._require_unchanged(self._before)
        return outcome.accepted

    def _carry_on(self):
        for minute, batches in enumerate(self.coming):
            for payload in batches:
                self._advance(GATEWAY, self.now + 60 * minute, payload)
            self._advance(CITY, self.now + 60 * minute, _TICK)
        for minute in range(3, 9) if self.simulation.scenario.format == 2 else ():
            self._advance(CITY, self.now + 60 * minute, _TICK)
        for days in (3, 40):
            self._advance(CITY, self.now + days * 86_400, _TICK)

    def _advance(self, sender, time, payload):
        outcome = self.app.advance(Input(1001, sender, 1001, time, payload))
        results = [msgspec.json.decode(report, type=Result) for report in outcome.reports]
        if faults := [result.detail for result in results if result.code == "internal_fault"]:
            raise Find(f"internal fault: {faults[0]}")
        if not outcome.accepted and (outcome.notices or not results[0].code):
            raise Find(f"a refusal with notices, or without a code: {outcome}")
        for notice in outcome.notices:
            notices.decode(notice)  # What the dashboard cannot read is a find too.
        return outcome.accepted

    def _require_unchanged(self, before):
        if snapshot(self.app) != before:
            self.reset()
            raise Find("the state changed, though nothing was accepted")


@cache
def subject(format=1):
    return Subject(format)


def _parsers(data):
    """The parsers alone, which is far quicker. Each may raise only what it is declared to."""
    with suppress(log.BadLog):
        list(log.read(data.splitlines())[1])
    with suppress(ValueError):
        if settlement.encode(settlement.decode(data)) != data:
            raise Find("a settlement has two encodings")
    try:
        match kind_of(data):
            case Kind.JSON:
                command = admin.decode(data)
                if admin.decode(admin.encode(command)) != command:
                    raise Find("a command changes when it is written and read again")
            case Kind.TIMETABLE_CHUNK:
                timetable.decode_chunk(data)
            case Kind.REMARKS:
                if list(remarks.encode_remarks(*remarks.decode_remarks(data))) != [data]:
                    raise Find("remarks change when they are read and written again")
            case Kind.CHALLENGE_ANSWER:
                if not data.startswith(
                    attestations.encode_answer(attestations.decode_answer(data)[0])
                ):
                    raise Find("an answer changes when it is read and written again")
            case Kind.KEYS:
                if list(seals.encode_keys(*seals.decode_keys(data))) != [data]:
                    raise Find("keys change when they are read and written again")
            case _:
                _read_batch(data)
    except Rejection:
        return False
    return True


def _read_batch(data):
    frames = batch.split(data)
    decoded, well_formed = batch.decode(frames)
    _require_sound(decoded, well_formed)
    if frames.sealed and len(batch.tags_of(frames, decoded)) != len(decoded.heard_mask):
        raise Find("a sighting has no tag")
    if data[1] in (Kind.COMPACT_VOUCHED_BATCH, Kind.SEALED_BATCH):
        records = list(map(frames.record, range(len(frames))))
        again = compact.encode_compact(frames.minute, records, sealed=frames.sealed)
        if [record for each in again for record in batch.split(each).unsigned_records()] != records:
            raise Find("records change when they are written and read again")


def _deflated(data):
    """Compact batches are fuzzed inflated, since no fuzzer finds its way through DEFLATE."""
    is_compact = data[1:2] in (b"\x08", b"\x09")
    return data[:8] + zlib.compress(data[8:], wbits=-15) if is_compact else data


def _inflated(payload):
    is_compact = payload[1] in (Kind.COMPACT_VOUCHED_BATCH, Kind.SEALED_BATCH)
    return payload[:8] + zlib.decompress(payload[8:], -15) if is_compact else payload


def _columns(data):
    return _parsers(_deflated(data))


def _columns_seeds():
    return (seed[1:] for seed in _sealed_seeds())


def _sealed(data):
    """Format 2, to a fleet whose reports wait for their keys. The first byte picks the sender."""
    return subject(2).offer(STRANGER if data[:1] == b"\x01" else GATEWAY, _deflated(data[1:]))


def _sealed_seeds():
    coming = subject(2).coming[0]
    yield from (b"\x00" + _inflated(payload) for payload in coming)
    yield b"\x01" + coming[2]
    frames = batch.split(coming[1])
    keys = {n: seals.key_in(frames.record(row)) for row, n in enumerate(frames.devices()[:4])}
    yield b"\x01" + next(seals.encode_keys(frames.minute - seals.DISCLOSURE_MINUTES, keys))


def _require_sound(decoded, well_formed):
    """What the checks take for granted in a report that was let in."""
    kept = decoded.select(well_formed)
    fixes = list(zip(kept.fix_report.tolist(), kept.fix_time.tolist(), strict=True))
    heard = list(zip(kept.heard_report.tolist(), kept.heard_device.tolist(), strict=True))
    in_order = fixes == sorted(set(fixes)) and heard == sorted(set(heard))
    on_earth = (abs(kept.fix_lat_e5) <= 90_00000).all() and (
        abs(kept.fix_lon_e5) <= 180_00000
    ).all()
    if not (in_order and on_earth and len({time // 60 for _, time in fixes}) <= 1):
        raise Find("a report that is not sound was called well formed")


def _parsers_seeds():
    yield from (seed[1:] for seed in _wire_seeds())
    yield from _admin_seeds()
    yield from subject(2).coming[0]
    item = Input(0, CITY, 1, subject().now, _TICK)
    yield log.header_line(subject().simulation.scenario.genesis) + log.input_line(item)
    yield subject().settlement


def _wire(data):
    """The first byte picks the sender."""
    return subject().offer((GATEWAY, STRANGER, CITY)[data[0] % 3] if data else CITY, data[1:])


def _wire_seeds():
    base = subject()
    yield from (b"\x00" + payload for payload in base.coming[0])
    yield b"\x01" + base.coming[0][1]
    yield b"\x02" + timetable.encode(timetable.Timetable(base.simulation.timetable.lines), "")[0]
    for answer in base.answers:
        yield b"\x01" + answer
        yield b"\x00" + answer[: -reports.SIGNATURE_BYTES]


def _admin(data):
    return subject().offer(OPERATOR if b'"appeal"' in data else CITY, data)


def _admin_seeds():
    base = subject()
    enrolment, fine = base.simulation.enrolment, base.fines[0]
    area = Area(enrolment.devices[-1].lat_e5, enrolment.devices[-1].lon_e5, 500)
    commands = (
        admin.Tick(),
        admin.SetRules(Rules()),
        admin.SetRules(Rules(positions=PositionRules("paper")), base.now + 30),
        msgspec.structs.replace(enrolment, devices=enrolment.devices[12:16], tickers=(STRANGER,)),
        admin.Revoke(("bus-0001",), (GATEWAY,), ("garage-1",)),
        admin.HandOver(OPERATOR),
        admin.CommitTimetable("none", 1, "UTC", base.now),
        admin.Waive("works", fine.start, base.now + 600, "Works", ("101",), (area,), ("late",)),
        admin.Appeal(fine.id, "Roadworks"),
        admin.Ruling(fine.id, "cancel", "Agreed"),
    )
    return map(admin.encode, commands)


def _timetable(data):
    """A whole timetable in JSON, since no fuzzer finds its way through zlib."""
    try:
        tables = json.loads(data).items()
        parts = [json.dumps({name: rows}).encode("utf-8", "replace") for name, rows in tables]
    except (ValueError, AttributeError, RecursionError):
        parts = [data]
    chunks = [
        prefix(Kind.TIMETABLE_CHUNK) + zlib.compress(b'{"id":"t","index":%d,"part":%s}' % pair)
        for pair in enumerate(parts[:8])
    ]
    commit = admin.CommitTimetable("t", max(len(chunks), 1))
    return subject().offer(CITY, *chunks, admin.encode(commit))


def _timetable_seeds():
    whole = subject().simulation.timetable
    near = subject().now - whole.days[-1].start
    trips = [t for t in whole.trips if t.frequencies or abs(t.start_s - near) < 1200]
    yield msgspec.json.encode(msgspec.structs.replace(whole, trips=trips))


def _inspect(data):
    return subject().ask(data)


def _inspect_seeds():
    names = "status rules rules/1 registry devices/1 vehicle/bus-0001 vehicle/stop%2D001 lines"
    names += f" lines/1 shape/1/0 epochs challenges waivers fine/{subject().fines[0].id}"
    return names.encode().split()


# Each takes bytes, says whether they were accepted, and raises for a find; and its first inputs.
TARGETS = {
    "parsers": (_parsers, _parsers_seeds),
    "columns": (_columns, _columns_seeds),
    "wire": (_wire, _wire_seeds),
    "sealed": (_sealed, _sealed_seeds),
    "admin": (_admin, _admin_seeds),
    "timetable": (_timetable, _timetable_seeds),
    "inspect": (_inspect, _inspect_seeds),
}
