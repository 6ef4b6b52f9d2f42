"""Replay the inputs, and gather all that bears on one fine."""

import re
import struct
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import msgspec

from busproof import __version__
from busproof.app import App
from busproof.city.rulebook import Rulebook
from busproof.wire import admin, notices, settlement, timetable
from busproof.wire.envelope import INPUT_BYTES_MAX, Genesis, Input, Kind, Outcome, prefix
from busproof.wire.ledger_notices import StatusNotice, WaiverNotice
from busproof.wire.notice_base import Point
from busproof.wire.notices import Fine
from busproof.wire.position_notices import ChallengeNotice, TrustNotice
from busproof_tools.errors import UnusableInput
from busproof_tools.explain.dossier import ChainSource, Charge, Dossier, Standing, Step
from busproof_tools.explain.reports import ReportPicker, origin_of, result_of
from busproof_tools.verify.outcome import genesis_text

_MARGIN_S = 120
_TICK_AFTER_S = 660  # A tick vouches for the minutes whose grace period it falls in.
_BATCHES = (prefix(Kind.SIGNED_BATCH), prefix(Kind.VOUCHED_BATCH))
_LENGTH = struct.Struct("<Q")


def checked_id(text: str) -> str:
    if not re.fullmatch("[0-9a-f]{16}", fine_id := text.strip().lower()):
        raise UnusableInput(f"{text[:40]!r} is not a fine's id, which is 16 hex digits")
    return fine_id


def gather(
    fine_id: str, genesis: Genesis, inputs: Iterable[Input], chain: ChainSource | None = None
) -> Dossier:
    """What matters shows only once the fine is found, so the replay is kept on disk meanwhile."""
    app, dossier, count = App(genesis), None, 0
    with tempfile.TemporaryFile() as transcript:
        for item in inputs:
            outcome = app.advance(item)
            count += 1
            record = msgspec.msgpack.encode((item, outcome))
            transcript.write(_LENGTH.pack(len(record)) + record)
            dossier = dossier or _open(fine_id, genesis, chain, item, outcome)
        if dossier is None:
            raise UnusableInput(
                f"the {count:,} inputs give no fine {fine_id} under this genesis"
                f" ({genesis_text(genesis)}); check the id, --city and --deployment."
                " If a node shows this fine, run `busproof verify`"
            )
        picker = ReportPicker(genesis, dossier.fine, dossier.window)
        for item, outcome in _read(transcript):
            dossier.as_of = origin_of(item)
            _add_input(dossier, picker, item, outcome)
            for index, payload in enumerate(outcome.notices):
                if notice := notices.decode(payload):
                    _add_notice(dossier, item, notice)
                else:
                    _add_settlement(dossier, item, index, settlement.decode(payload))
    dossier.timezone = dossier.rules.rules.timezone or dossier.timezone
    dossier.reports.sort(key=lambda report: (report.role, report.device, report.minute_start))
    return dossier


def _read(transcript: IO[bytes]) -> Iterator[tuple[Input, Outcome]]:
    transcript.seek(0)
    while length := transcript.read(_LENGTH.size):
        record = transcript.read(*_LENGTH.unpack(length))
        yield msgspec.msgpack.decode(record, type=tuple[Input, Outcome])


def _open(
    fine_id: str, genesis: Genesis, chain: ChainSource | None, item: Input, outcome: Outcome
) -> Dossier | None:
    for index, payload in enumerate(outcome.notices):
        fine = notices.decode(payload) if fine_id.encode() in payload else None
        if isinstance(fine, Fine) and fine.id == fine_id:
            times = [fine.start, fine.end, *_times(fine.evidence)]
            if isinstance(fine.evidence, notices.MissedTrip):
                times.append(fine.evidence.watched_until)
            return Dossier(
                release=__version__,
                genesis=genesis,
                chain=chain,
                as_of=origin_of(item),
                fine=fine,
                issued_by=origin_of(item),
                notice_index=index,
                rules=Rulebook().at(0),
                window=(min(times) - _MARGIN_S, max(times) + _MARGIN_S),
            )
    return None


def _times(part: object) -> Iterator[int]:
    """The time of every position in a piece of evidence."""
    if isinstance(part, Point):
        yield part.time
    elif isinstance(part, msgspec.Struct | list):
        for inner in part if isinstance(part, list) else msgspec.structs.astuple(part):
            yield from _times(inner)


def _add_input(dossier: Dossier, picker: ReportPicker, item: Input, outcome: Outcome) -> None:
    start, end = dossier.window
    if item.payload.startswith(_BATCHES) and len(item.payload) <= INPUT_BYTES_MAX:
        dossier.reports += picker.pick(item, result_of(outcome.reports))
    elif outcome.accepted and item.payload.startswith(prefix(Kind.TIMETABLE_CHUNK)):
        picker.read_chunk(timetable.decode_chunk(item.payload))
    elif outcome.accepted and item.payload.startswith(b"{"):
        match command := admin.decode(item.payload):
            case admin.Enrol():
                picker.enrol(command, result_of(outcome.reports))
            case admin.Tick() if start <= item.timestamp <= end + _TICK_AFTER_S:
                dossier.ticks.append(item.timestamp)


def _add_notice(dossier: Dossier, item: Input, notice: notices.AnyNotice) -> None:
    fine, (start, end) = dossier.fine, dossier.window
    match notice:
        case notices.RulesNotice() if notice.version == fine.rules_version:
            dossier.rules = notice
        case notices.TimetableNotice():
            if notice.version == fine.timetable_version:
                dossier.timetable = notice
            if notice.effective_from <= fine.start:
                dossier.timezone = notice.timezone
        case WaiverNotice(waiver=waiver) if waiver.start <= fine.end and fine.start < waiver.end:
            dossier.waivers.append(waiver)
        case StatusNotice():
            for change in notice.changes:
                if change.fine == fine.id:
                    dossier.history.append(Step(change, origin_of(item)))
                    dossier.status = change.status
        case notices.RunsNotice():
            dossier.runs += [
                run
                for run in notice.runs
                if (run.vehicle == fine.vehicle if fine.vehicle else run.line == fine.line)
                and run.start <= end
                and start <= run.end
            ]
        case notices.ServiceDayNotice() if notice.service_date == fine.service_date:
            for day in notice.lines:
                if day.line == fine.line and notice.timetable_version == fine.timetable_version:
                    dossier.line_day = day
        case TrustNotice() if start <= notice.time <= end:
            changes = [change for change in notice.changes if change.vehicle == fine.vehicle]
            dossier.trust += [Standing(notice.time, change.trust) for change in changes]
        case ChallengeNotice():
            for challenge in notice.challenges:
                touches = challenge.issued <= max(end, fine.issued) and start <= challenge.deadline
                if touches and challenge.vehicle == fine.vehicle:
                    earlier = [old for old in dossier.challenges if old.nonce != challenge.nonce]
                    dossier.challenges = [*earlier, challenge]


def _add_settlement(dossier: Dossier, item: Input, index: int, paid: settlement.Settlement) -> None:
    if dossier.status == "final":
        fine, day = dossier.fine, dossier.history[-1].change.time // settlement.DAY_S
        covering = settlement.operator_key(fine.operator), fine.currency, day
        if (paid.operator_key, paid.currency, paid.day) == covering:
            dossier.settlement = Charge(item.index, index, day, paid.fines, paid.amount_cents)
