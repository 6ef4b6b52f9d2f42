"""Replay the inputs, and gather all that bears on one fine, statement or trip."""

import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import msgspec

from busproof import __version__
from busproof.city.rulebook import Rulebook
from busproof.wire import admin, notices, settlement
from busproof.wire.envelope import Genesis, Input, Outcome
from busproof.wire.ledger_notices import StatusNotice, WaiverNotice
from busproof.wire.notice_base import Point
from busproof.wire.notices import Fine
from busproof.wire.position_notices import ChallengeNotice, TrustNotice
from busproof_tools.checkpoints.resumable import Origin
from busproof_tools.errors import UnusableInput
from busproof_tools.explain.dossier import ChainSource, Charge, Dossier, Standing, Step
from busproof_tools.explain.passengers import PassengerPicker
from busproof_tools.explain.reports import ReportPicker, origin_of, roles_in
from busproof_tools.explain.service import Search
from busproof_tools.explain.statement_dossier import StatementDossier
from busproof_tools.explain.transcript import Transcript
from busproof_tools.verify.outcome import genesis_text

_MARGIN_S = 120
_TICK_AFTER_S = 660  # A tick vouches for the minutes whose grace period it falls in.


def checked_id(text: str) -> str:
    if not (text.strip() and text.isprintable()):
        raise UnusableInput("give the id of a fine or a statement, or a trip")
    return text.strip()


def gather(
    name: str,
    genesis: Genesis,
    origin: Origin,
    chain: ChainSource | None = None,
    folder: Path | None = None,
) -> Dossier | StatementDossier:
    """`name` is the id of a fine, a statement or a part of one, or it names a trip."""
    dossier, count = None, 0
    search, fine_id = Search(name), name.strip().lower()
    with closing(Transcript(genesis, origin, folder)) as transcript:
        for item, outcome in transcript.first():
            count += 1
            dossier = dossier or _open(fine_id, genesis, chain, item, outcome)
            search.see(transcript.app, outcome)
        if dossier:
            return _completed(dossier, transcript.again([dossier.window]))
        if search.has_found:
            return search.gather(genesis, chain, transcript.again(search.spans()))
    if not re.fullmatch("[0-9a-f]{16}", fine_id):
        raise UnusableInput(
            f"{name[:160]!r} is neither an id, which is 16 hex digits, nor a trip with a proof in"
            f" the {count:,} inputs. A trip is TRIP_ID, TRIP_ID@DATE or TRIP_ID@START; its proof"
            " needs a contract, and comes once the day's late reports are due"
        )
    raise UnusableInput(
        f"the {count:,} inputs give no fine {fine_id}, nor such a statement, under this genesis"
        f" ({genesis_text(genesis)}); check the id, --city and --deployment."
        " If a node shows it, run `busproof verify`"
    )


def _completed(dossier: Dossier, steps: Iterable[tuple[Input, Outcome]]) -> Dossier:
    picker = ReportPicker(dossier.genesis, roles_in(dossier.fine))
    picker.watch(dossier.window)
    passengers = PassengerPicker(dossier)
    for item, outcome in steps:
        dossier.as_of = origin_of(item)
        dossier.reports += picker.see(item, outcome)
        _add_tick(dossier, item, outcome)
        if outcome.accepted:
            passengers.read(item)
        for index, payload in enumerate(outcome.notices):
            if notice := notices.decode(payload):
                _add_notice(dossier, item, notice)
            else:
                _add_settlement(dossier, item, index, settlement.decode(payload))
    dossier.timezone = dossier.rules.rules.timezone or dossier.timezone
    dossier.reports.sort(key=lambda report: (report.role, report.device, report.minute_start))
    return dossier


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


def _add_tick(dossier: Dossier, item: Input, outcome: Outcome) -> None:
    start, end = dossier.window
    is_command = outcome.accepted and item.payload.startswith(b"{")
    in_time = start <= item.timestamp <= end + _TICK_AFTER_S
    if is_command and in_time and isinstance(admin.decode(item.payload), admin.Tick):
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
