"""An audit from start to end. It holds no rule: all that it finds comes from the back-end."""

import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from msgspec import UNSET
from msgspec.structs import replace as changed

from busproof.wire import admin, notices, replies
from busproof.wire import timetable as wire
from busproof.wire.late import late_days
from busproof.wire.position_rules import FIELD
from busproof.wire.remarks import Mark
from busproof.wire.rules import Rules
from busproof_tools.audit import doubts, tables, terms
from busproof_tools.audit.coverage import running_minutes
from busproof_tools.audit.fleet import Fleet
from busproof_tools.audit.names import Names
from busproof_tools.audit.namesakes import feeds_of, part_namesakes
from busproof_tools.audit.playback import CITY, GATEWAY, Backend, play, tick_minutes
from busproof_tools.audit.recording import Recording
from busproof_tools.audit.summary import Summary
from busproof_tools.audit.trips import Trips
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.loopholes import loopholes
from busproof_tools.feeds.positions import (
    Drop,
    Position,
    ReadOptions,
    Tally,
    find_sources,
    read_sources,
)
from busproof_tools.feeds.text import Source
from busproof_tools.feeds.timetables import LoadedTimetable, load_timetable, timetable_zone
from busproof_tools.feeds.timetables.older import without_blocks
from busproof_tools.feeds.waivers import read_waivers
from busproof_tools.inputs import enrolment_payloads

_OUTPUTS = ("inputs.jsonl", "notices.jsonl", *tables.FILES, tables.STATEMENT_FILE, "summary.json")
_PROGRESS_ROWS = 5000
_ELSEWHERE = "the recording seems to be of another place than the timetable"
_NOTHING_PLANNED = "no operator had a trip due wholly within the recording"

# Told the stage, and the share of it that is done if that is known.
Progress = Callable[[str, float | None], None]


@dataclass(frozen=True)
class Request:
    positions: list[Path]
    out: Path
    timetable: Path | None = None
    rules: Rules = field(default_factory=lambda: Rules(positions=FIELD))
    complete: bool = False
    zones: tuple[admin.Zone, ...] = ()
    options: ReadOptions = field(default_factory=ReadOptions)
    waivers: Path | None = None


@dataclass(frozen=True)
class _Case:
    """A recording, and all that is needed to play it."""

    recording: Recording
    tally: Tally
    loaded: LoadedTimetable | None
    fleet: Fleet
    rules: Rules
    zone: ZoneInfo
    span: tuple[int, int]
    waivers: list[admin.Waive]
    has_contract: bool  # Of the user's own.
    no_statement: str


def run_audit(request: Request, progress: Progress = lambda stage, share: None) -> Summary:
    sources = _sources(request)
    stated_zone = timetable_zone(request.timetable) if request.timetable else None
    options = replace(request.options, default_timezone=stated_zone or request.rules.timezone)
    waivers = read_waivers(request.waivers, options) if request.waivers else []
    tally, feeds = Tally(), feeds_of(sources)
    try:
        with _staging(request.out) as folder:
            positions = _watched(read_sources(sources, options, tally), sources, progress)
            numbered = ((feeds[tally.source_name], position) for position in positions)
            lateness = terms.lateness(request.rules)
            with closing(Recording(numbered, tally.dropped, lateness)) as recording:
                progress("Preparing", None)
                case = _prepare(request, recording, tally, stated_zone, waivers)
                summary = _judge(case, request.zones, folder, progress)
            summary.loopholes = loopholes(request.rules) if request.timetable else []
            if request.complete:
                path = folder / tables.STATEMENT_FILE
                tables.write_statements(path, summary.statements, case.zone)
            (folder / "summary.json").write_bytes(summary.encode())
    except sqlite3.OperationalError as error:
        raise UnusableInput(
            f"the positions cannot be sorted on disk ({error}); set TMPDIR to a folder with room"
        ) from error
    return summary


def _sources(request: Request) -> list[Source]:
    """A folder of positions may also hold the timetable, and the results of an earlier audit."""
    others = [request.out / name for name in _OUTPUTS]
    others += filter(None, (request.timetable, request.waivers))
    found = []
    for path in request.positions:
        folder = path.resolve()
        inside = [other for other in map(Path.resolve, others) if folder in other.parents]
        found += [
            source
            for source in find_sources([path], request.options)
            if not any(Path(source.name).resolve().is_relative_to(other) for other in inside)
        ]
    return found


def _prepare(
    request: Request,
    recording: Recording,
    tally: Tally,
    stated: str | None,
    waivers: list[admin.Waive],
) -> _Case:
    span = recording.span()
    if span is None or not recording.fixes():
        causes = ", ".join(f"{n:,} {reason}" for reason, n in (+tally.dropped).items())
        raise UnusableInput(
            f"{', '.join(map(str, request.positions[:3]))}: no position can be used; "
            + ("no row has a fix" if tally.read else "it has no rows")
            + (f" ({causes})" if causes else "")
        )
    given = request.options.timezone or request.rules.timezone or tally.timezone
    zone = ZoneInfo(stated or given or "UTC")
    days = {datetime.fromtimestamp(start, zone).date() for start in recording.quarter_hours()}
    loaded = _timetable(request, days, given)
    recording.annotate(tally.bulletin)
    if loaded and not recording.has_mark(Mark.TRIP_IS_BLOCK):
        loaded.timetable = without_blocks(loaded.timetable)
    fleet = _fleet(recording, loaded.timetable if loaded else wire.Timetable(), tally)
    waivers = [
        changed(waiver, lines=tuple(fleet.names.spelt("", line)[1] for line in waiver.lines))
        for waiver in waivers
    ]
    is_elsewhere = doubts.is_elsewhere(recording, loaded)
    judge_absence = bool(request.complete and loaded and loaded.times_known and not is_elsewhere)
    found = list(doubts.about_positions(recording, loaded))
    if loaded:
        found += doubts.about_timetable(loaded, days, fleet, judge_absence)
        found += doubts.about_versions(loaded, tally.timetable_versions)
        found += doubts.about_waivers(waivers, fleet)
    elif request.complete:
        found.append("Without --timetable nothing is promised, so --complete changes nothing.")
    if tally.first_unreadable:
        found.append(f"Some rows could not be read. The first is {tally.first_unreadable}.")
    tally.warnings += found

    rules = request.rules
    judge_absence &= rules.timetable.judge_absence
    checks = changed(rules.timetable, judge_absence=judge_absence)
    if checks.announcing_is_enough is UNSET and recording.has_mark(Mark.DETOUR):
        checks = changed(checks, announcing_is_enough=True)
    rules = changed(rules, timetable=checks, timezone=rules.timezone or zone.key)
    why_none = terms.why_no_statement(request.rules, request.complete, loaded, span)
    why_none = why_none or _ELSEWHERE * is_elsewhere
    rules = terms.with_contract(rules, span, has_statement=not why_none)
    shown_in, is_own = ZoneInfo(rules.timezone), request.rules.contract is not UNSET
    return _Case(recording, tally, loaded, fleet, rules, shown_in, span, waivers, is_own, why_none)


def _fleet(recording: Recording, timetable: wire.Timetable, tally: Tally) -> Fleet:
    names = Names(timetable)
    if not recording.has_sightings() and (parted := part_namesakes(recording, names)):
        tally.warn(f"Ids such as {parted[0]} stand in two agencies or feeds: each is its own bus.")
    recording.screen()
    fleet = Fleet(recording.duties(), timetable, names)
    if fleet.shared_ids:
        example = min(fleet.shared_ids)
        if recording.has_sightings():
            raise UnusableInput(
                f"vehicle {example} stands under several operators, so `heard` cannot name it; "
                "give each vehicle an id of its own"
            )
        tally.warn(f"Ids such as {example} stand under several operators: each is its own vehicle.")
    return fleet


def _timetable(request: Request, days: set[date], zone: str | None) -> LoadedTimetable | None:
    if request.timetable is None:
        return None
    # A trip after midnight may belong to the day before.
    needed = days | {day - timedelta(1) for day in days}
    if len(needed) > wire.COUNTS_MAX["days"]:
        raise UnusableInput(
            f"the recording needs {len(needed):,} service days, and a timetable holds "
            f"{wire.COUNTS_MAX['days']}; audit it in parts"
        )
    encoding = request.options.encoding
    return load_timetable(request.timetable, days=needed, timezone=zone, encoding=encoding)


def _judge(case: _Case, zones: tuple[admin.Zone, ...], folder: Path, progress: Progress) -> Summary:
    recording, tally = case.recording, case.tally
    running = running_minutes(recording.live_minutes())
    summary = _blank_summary(case, len(running))
    timetable = case.loaded.timetable if case.loaded else wire.Timetable()
    trips = Trips(timetable, case.span, recording.quarter_hours())
    line_names = {line.id: line.name or line.id for line in timetable.lines}
    with ExitStack() as stack:
        inputs, published = (stack.enter_context((folder / n).open("wb")) for n in _OUTPUTS[:2])
        backend = Backend(inputs, published, late_days(case.rules))
        written = tables.Tables(
            [
                stack.enter_context((folder / name).open("w", encoding="utf-8", newline=""))
                for name in tables.FILES
            ],
            case.zone,
            lambda version, at: backend.inspect(f"shape/{version}/{at}", replies.ShapeReply),
        )

        def on_notice(notice: notices.AnyNotice) -> None:
            written.add(notice)
            trips.add(notice)
            summary.add(notice, line_names)

        backend.on_notice = on_notice
        for payload in _setup(case, zones):
            backend.send(CITY, case.span[0] // 60 * 60 - 60, payload)
        ticks = tick_minutes(running, case.rules.grace_s)
        rows_done, rows_in_all = 0, recording.count()
        for sending in play(backend, recording, ticks, case.waivers, case.fleet, tally.dropped):
            rows_done += sending.rows
            summary.fixes_used += sending.fixes
            summary.fixes_sent_late += sending.late_fixes
            progress("Judging", rows_done / rows_in_all)
        faults = backend.inspect("faults", replies.FaultsReply).faults
    tally.dropped[Drop.NO_FIX] -= recording.claims
    summary.dropped = {str(reason): count for reason, count in (+tally.dropped).items()}
    trips.count(summary)
    summary.statements.sort(key=lambda statement: (statement.operator, statement.start))
    if not summary.statements:
        summary.no_statement = case.no_statement or _NOTHING_PLANNED
    summary.warnings = [
        *trips.warnings(summary, case.fleet.unserved_lines(), recording.usual_gap_s()),
        *doubts.about_faults(faults, case.zone),
        *tally.warnings,
        *doubts.about_results(summary),
        *doubts.about_statements(summary, case.fleet, running, case.waivers, case.zone),
    ]
    return summary


def _setup(case: _Case, zones: tuple[admin.Zone, ...]) -> Iterator[bytes]:
    loaded = case.loaded
    yield admin.encode(admin.SetRules(case.rules))
    names = loaded.agency_names if loaded else {}
    yield from enrolment_payloads(case.fleet.enrolment(GATEWAY, zones, names))
    if loaded and loaded.timetable.trips:
        yield from wire.encode(loaded.timetable, loaded.timezone)


def _blank_summary(case: _Case, minutes_covered: int) -> Summary:
    return Summary(
        fixes_read=case.tally.read,
        vehicles=len(case.fleet.numbers),
        start=tables.iso_time(case.span[0], case.zone),
        end=tables.iso_time(case.span[1], case.zone),
        timezone=case.zone.key,
        rule_set=case.rules.positions.rule_set,
        has_timetable=case.loaded is not None,
        absence_judged=case.rules.timetable.judge_absence,
        minutes_covered=minutes_covered,
        currency=case.rules.currency,
        has_contract=case.has_contract,
    )


def _watched(
    positions: Iterator[Position], sources: list[Source], progress: Progress
) -> Iterator[Position]:
    total_bytes = sum(source.stored_bytes for source in sources) or 1
    current = done_bytes = 0
    for count, position in enumerate(positions):
        if count % _PROGRESS_ROWS == 0:
            while current + 1 < len(sources) and sources[current + 1].progress:
                done_bytes += sources[current].stored_bytes
                current += 1
            read_bytes = done_bytes + sources[current].progress * sources[current].stored_bytes
            progress("Reading", read_bytes / total_bytes)
        yield position


@contextmanager
def _staging(out: Path) -> Iterator[Path]:
    """A folder whose files move to `out` only once all of them are whole."""
    if out.exists() and not out.is_dir():
        raise UnusableInput(f"{out}: --out names a file; give a folder")
    if blocked := [name for name in _OUTPUTS if (out / name).is_dir()]:
        raise UnusableInput(f"{out / blocked[0]}: a folder stands where an output belongs")
    is_new = not out.exists()
    out.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".audit-", dir=out) as name:
            yield Path(name)
            for output in _OUTPUTS:
                if Path(name, output).exists():
                    Path(name, output).replace(out / output)
                else:  # An earlier audit's would pass for this one's.
                    (out / output).unlink(missing_ok=True)
    except BaseException:
        if is_new:
            with suppress(OSError):
                out.rmdir()
        raise
