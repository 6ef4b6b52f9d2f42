"""Turn notices and inspect replies into the index's rows."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo

import msgspec

from busproof import __version__
from busproof.wire import notices, replies
from busproof.wire.display_replies import ScheduleReply
from busproof.wire.ledger_notices import StatusChange, StatusNotice, WaiverNotice
from busproof.wire.notice_base import NOTICE_VERSION
from busproof.wire.position_notices import ChallengeNotice, TrustNotice
from busproof.wire.statement_notices import ProofNotice, Statement
from busproof_web.index import plan, runs, statements, trips
from busproof_web.index.reader import Reader
from busproof_web.places import places_of
from busproof_web.source import Entry

_TIME_MAX = 1 << 36
_CENTS_MAX = 10**12
_UNREADABLE = (ValueError, OverflowError, OSError, RecursionError, msgspec.MsgspecError)
_encode = msgspec.json.encode


@dataclass
class _Mentions:
    """What many notices of a page repeat, and is written once."""

    parties: dict[tuple[str, str], str | None] = field(default_factory=dict)
    shapes: dict[str, None] = field(default_factory=dict)
    outcomes: Counter[tuple[str, str]] = field(default_factory=Counter)
    visits: dict[tuple[str, str, str], tuple[int, int, int]] = field(default_factory=dict)

    def add(self, operator: str | None, line: str | None, vehicle: str | None) -> None:
        for scope, id_ in (("operator", operator), ("line", line), ("vehicle", vehicle)):
            if id_:
                self.parties.setdefault((scope, id_), None if scope == "operator" else operator)


def take_notices(
    db: sqlite3.Connection, numbered: Sequence[tuple[int, Entry]], *, again: bool = False
) -> None:
    """A notice that this release cannot read is counted, and leaves nothing else behind."""
    if _take_all(db, numbered, again):
        return
    for single in numbered:
        if not _take_all(db, [single], again) and not again:
            set_fact(db, "unread", Reader(db).fact("unread", 0) + 1)
            set_fact(db, "unread_by", __version__)


def take_reply(db: sqlite3.Connection, query: str, body: bytes) -> None:
    """Names are a convenience, so a reply that cannot be read leaves the ids to be shown."""
    try:
        match query.partition("/")[0]:
            case "registry":
                for entry in msgspec.json.decode(body, type=replies.RegistryReply).operators:
                    _describe(db, "operator", entry.id, name=entry.name)
            case "devices":
                for enrolled in msgspec.json.decode(body, type=replies.DevicesReply).devices:
                    _take_device(db, enrolled)
            case "schedule":
                page = msgspec.json.decode(body, type=ScheduleReply)
                plan.take_schedule(db, page)
                if page.next is not None:
                    _want(db, f"schedule/{page.timetable_version}/{page.next}", urgency=1)
            case "lines":
                _take_lines(db, msgspec.json.decode(body, type=replies.LinesReply))
    except _UNREADABLE:
        return


def set_fact(db: sqlite3.Connection, name: str, value: int | str) -> None:
    db.execute("INSERT OR REPLACE INTO fact VALUES (?, ?)", (name, value))


def _take_all(db: sqlite3.Connection, numbered: Sequence[tuple[int, Entry]], again: bool) -> bool:
    """All of them, or none."""
    reader, named = Reader(db), _Mentions()
    zone = reader.zone()
    db.execute("SAVEPOINT page")
    try:
        for position, entry in numbered:
            if notice := notices.decode(entry.payload):
                if not again:
                    _take(db, notice, position, entry, zone, named)
                _take_details(db, notice, position, entry, zone)
            if isinstance(notice, notices.RulesNotice | notices.TimetableNotice):
                zone = reader.zone()
        _add_punctuality(db, named)
        # Whoever a notice names gets a page, even if inspect never answers.
        db.executemany(
            "INSERT OR IGNORE INTO party (scope, id, operator) VALUES (?, ?, ?)",
            [(*party, operator) for party, operator in named.parties.items()],
        )
        for query in named.shapes:
            _want(db, query, urgency=1)
        taken = True
    except _UNREADABLE:
        db.execute("ROLLBACK TO page")
        taken = False
    db.execute("RELEASE page")
    return taken


def _take(
    db: sqlite3.Connection,
    notice: notices.AnyNotice,
    position: int,
    entry: Entry,
    zone: tzinfo,
    named: _Mentions,
) -> None:
    if notice.v > NOTICE_VERSION:
        raise ValueError("a newer notice")
    match notice:
        case notices.Fine():
            _take_fine(db, notice, position, entry)
            if notice.kind == "missed_trip":
                _count(db, [("trips", trips.MISSED, _day(notice.start, zone), 1)])
            named.add(notice.operator, notice.line, notice.vehicle)
            if (pattern := getattr(notice.evidence, "pattern", None)) is not None:
                named.shapes[f"shape/{notice.timetable_version}/{pattern}"] = None
        case StatusNotice():
            for change in notice.changes:
                row = change.fine, _encode(change)
                db.execute("INSERT INTO status_change (fine, body) VALUES (?, ?)", row)
                _take_change(db, change)
        case notices.EpochNotice():
            _take_epoch(db, notice, _day(notice.time, zone))
        case notices.RunsNotice():
            for run in notice.runs:
                _note_run(named, run, _day(run.start, zone))
                named.add(run.operator, run.line, run.vehicle)
        case notices.ServiceDayNotice():
            for line in notice.lines:
                _take_line_day(db, line, notice.service_date)
                named.add(line.operator, line.line, None)
        case ProofNotice():
            named.add(notice.operator, notice.line, None)
        case Statement():
            named.add(notice.operator, None, None)
        case TrustNotice():
            rows = [(c.vehicle, notice.time, _encode(c.trust)) for c in notice.changes]
            db.executemany("INSERT OR REPLACE INTO trust_change VALUES (?, ?, ?)", rows)
        case ChallengeNotice():
            challenges = [(c.vehicle, c.issued, c.nonce, _encode(c)) for c in notice.challenges]
            db.executemany("INSERT OR REPLACE INTO challenge VALUES (?, ?, ?, ?)", challenges)
        case WaiverNotice():
            waiver = notice.waiver
            earlier = entry.timestamp or waiver.start, waiver.id
            db.execute("UPDATE waiver SET replaced = ? WHERE id = ? AND replaced IS NULL", earlier)
            added = position, waiver.id, _encode(waiver)
            db.execute("INSERT INTO waiver VALUES (?, ?, NULL, ?)", added)
        case notices.RulesNotice():
            set_fact(db, "city_name", notice.rules.city_name)
            set_fact(db, "currency", notice.rules.currency)
            set_fact(db, "rules_zone", notice.rules.timezone)
        case notices.TimetableNotice():
            timetable = notice.version, entry.payload
            db.execute("INSERT OR REPLACE INTO timetable VALUES (?, ?)", timetable)
            set_fact(db, "timetable_zone", notice.timezone)
            _want(db, f"lines/{notice.version}", urgency=2)


def _take_details(
    db: sqlite3.Connection, notice: notices.AnyNotice, position: int, entry: Entry, zone: tzinfo
) -> None:
    """What goes into the tables of version 2."""
    match notice:
        case notices.Fine() if places := places_of(notice):
            lats, lons = zip(*places, strict=True)
            db.execute(
                "INSERT OR IGNORE INTO fine_box SELECT position, ?, ?, ?, ? FROM fine"
                " WHERE position = ? AND status IN ('open', 'appealed')",
                (min(lats), max(lats), min(lons), max(lons), position),
            )
        case notices.EpochNotice() if notice.reports:
            earliest = "INSERT INTO fact VALUES ('judged_from', ?) ON CONFLICT DO UPDATE SET"
            db.execute(f"{earliest} value = min(value, excluded.value)", (notice.time,))
        case notices.RunsNotice():
            runs.take_runs(db, notice, zone)
        case notices.DetourNotice():
            runs.take_detour(db, notice, zone)
        case ProofNotice():
            contract = Reader(db).rules(notice.rules_version).contract
            rate = contract.rate_cents_per_km if contract else 0
            statements.take_proof(db, notice, entry.payload, rate)
        case Statement():
            statements.take_statement(db, notice, entry.payload)
        case notices.RulesNotice():
            row = notice.version, notice.effective_from, _encode(notice.rules)
            db.execute("INSERT OR REPLACE INTO rules VALUES (?, ?, ?)", row)


def _take_change(db: sqlite3.Connection, change: StatusChange) -> None:
    changed = db.execute(
        "UPDATE fine SET status = ?, deadline = coalesce(?, deadline) WHERE id = ?",
        (change.status, change.deadline, change.fine),
    )
    if not changed.rowcount:
        statements.take_change(db, change)
    elif change.status != "appealed":
        query = "DELETE FROM fine_box WHERE position = (SELECT position FROM fine WHERE id = ?)"
        db.execute(query, (change.fine,))


def _take_fine(db: sqlite3.Connection, fine: notices.Fine, position: int, entry: Entry) -> None:
    in_range = 0 <= min(fine.start, fine.end) <= max(fine.start, fine.end) <= _TIME_MAX
    if not (in_range and 0 <= fine.amount_cents <= _CENTS_MAX):
        raise ValueError("a time or an amount is out of range")
    who = fine.operator, fine.vehicle, fine.line, fine.trip
    when = fine.service_date, fine.start, fine.end
    # A breach that a statement prices has no amount, and so no appeal to wait for.
    standing = "open" if fine.amount_cents else "final", fine.appeal_until
    added = db.execute(
        "INSERT OR IGNORE INTO fine VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (position, fine.id, fine.kind, *who, *when, fine.amount_cents, fine.currency, *standing),
    )
    if not added.rowcount:
        return
    db.execute(
        "INSERT INTO fine_notice VALUES (?, ?, ?, ?, 0, ?)",
        (position, entry.input_index, entry.notice_index, entry.block_number, entry.payload),
    )


def _take_epoch(db: sqlite3.Connection, epoch: notices.EpochNotice, day: str) -> None:
    unseen = trips.not_seen(epoch)
    if epoch.time <= Reader(db).fact("judged_from", epoch.time):
        unseen.pop("not_watched", None)  # They were due before the record begins.
    counts = [
        *(("verdict", name, day, count) for name, count in epoch.verdicts.items()),
        *(("not_assessed", name, day, count) for name, count in epoch.not_assessed.items()),
        *(("trips", name, day, count) for name, count in unseen.items()),
    ]
    if not epoch.assessed:
        counts.append(("failed", "minutes", day, 1))
    _count(db, counts)
    if epoch.reports:
        set_fact(db, "judged_until", max(epoch.time + 60, Reader(db).fact("judged_until", 0)))


def _count(db: sqlite3.Connection, counts: list[tuple[str, str, str, int]]) -> None:
    db.executemany(
        "INSERT INTO coverage VALUES (?, ?, ?, ?)"
        " ON CONFLICT DO UPDATE SET count = count + excluded.count",
        counts,
    )


def _note_run(named: _Mentions, run: notices.Run, day: str) -> None:
    if outcome := trips.outcome_of(run):
        named.outcomes[outcome, day] += 1
    if not runs.is_judged(run):
        return
    scopes = ("city", ""), ("operator", run.operator), ("line", run.line), ("vehicle", run.vehicle)
    for scope, id_ in scopes:
        on_time, late, early = named.visits.get((scope, id_, day), (0, 0, 0))
        named.visits[scope, id_, day] = on_time + run.on_time, late + run.late, early + run.early


def _add_punctuality(db: sqlite3.Connection, named: _Mentions) -> None:
    _count(db, [("trips", *key, count) for key, count in named.outcomes.items()])
    db.executemany(
        "INSERT INTO punctuality VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
        " on_time = on_time + excluded.on_time, late = late + excluded.late,"
        " early = early + excluded.early",
        [(*key, *counts) for key, counts in named.visits.items()],
    )


def _take_line_day(db: sqlite3.Connection, line: notices.LineDay, day: str) -> None:
    figures = day, line.not_assessed or "", line.planned_m, line.delivered_m
    scopes = ("line", line.line), ("operator", line.operator)
    db.executemany(
        "INSERT INTO delivery VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
        " planned_m = planned_m + excluded.planned_m,"
        " delivered_m = delivered_m + excluded.delivered_m",
        [(scope, id_, *figures) for scope, id_ in scopes if id_],
    )


def _take_lines(db: sqlite3.Connection, reply: replies.LinesReply) -> None:
    version = reply.timetable_version
    for line in reply.lines:
        db.execute(
            "INSERT INTO party VALUES ('line', ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
            " name = excluded.name, long_name = excluded.long_name,"
            " operator = coalesce(excluded.operator, operator),"
            " timetable_version = excluded.timetable_version"
            " WHERE coalesce(timetable_version, 0) <= excluded.timetable_version",
            (line.id, line.name, line.long_name, line.operator, version),
        )
        for pattern in line.patterns:
            _want(db, f"shape/{version}/{pattern}", urgency=0)
    _want(db, f"schedule/{version}/0", urgency=1)
    # A node that was replaying its inputs may have refused what it has by now.
    again = "UPDATE reply SET body = NULL WHERE query GLOB ? AND body = x''"
    db.executemany(again, [(f"{name}/{version}/*",) for name in ("schedule", "shape")])


def _take_device(db: sqlite3.Connection, enrolled: replies.Enrolled) -> None:
    device = enrolled.device
    if device.kind == "vehicle":
        _describe(db, "vehicle", device.id, operator=device.operator)
    if enrolled.revoked:
        db.execute("DELETE FROM device WHERE number = ?", (enrolled.number,))
    elif device.kind != "phone":
        row = enrolled.number, device.id, device.kind, device.operator, device.lat_e5, device.lon_e5
        db.execute("INSERT OR REPLACE INTO device VALUES (?, ?, ?, ?, ?, ?)", row)


def _describe(
    db: sqlite3.Connection, scope: str, id_: str, name: str = "", operator: str | None = None
) -> None:
    db.execute(
        "INSERT OR REPLACE INTO party (scope, id, name, operator) VALUES (?, ?, ?, ?)",
        (scope, id_, name, operator),
    )


def _want(db: sqlite3.Connection, query: str, urgency: int) -> None:
    db.execute(
        "INSERT INTO reply (query, urgency) VALUES (?, ?) ON CONFLICT DO UPDATE"
        " SET urgency = excluded.urgency WHERE urgency < excluded.urgency",
        (query, urgency),
    )


def _day(time: int, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time, zone).date().isoformat()
