"""The closing summary, for an official at a terminal."""

import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from busproof.wire.reasons import LINE_DAY_NOT_ASSESSED, NOT_ASSESSED
from busproof.wire.statement_notices import Statement
from busproof_tools.audit.summary import LineTotal, Summary
from busproof_tools.explain.wording import kilometres
from busproof_tools.feeds.positions import Drop
from busproof_tools.terminal import printable
from busproof_web.index.trips import LOW_SHARE

_LINES_SHOWN = 15
_DROPS: dict[str, str] = {
    Drop.UNREADABLE: "unreadable",
    Drop.NO_VEHICLE: "with no vehicle id",
    Drop.NO_TIME: "with no time",
    Drop.AMBIGUOUS_TIME: "with a local time that a clock change repeats or skips",
    Drop.NO_FIX: "with no position",
    Drop.ZERO_POSITION: "at 0,0, which means no position",
    Drop.MARKED_BAD: "that their source marks as invalid, poor or estimated",
    Drop.UNTIMED_REPEAT: "repeating a position that has no time of its own",
    Drop.SHARED_ID: "under an id that stands for more than one bus",
    Drop.REPEAT: "repeating a vehicle's position for the same second",
    Drop.CONFLICTING: "putting one vehicle in two places in the same second",
    Drop.TOO_FAR: "too far from the vehicle's other positions in that minute",
    Drop.THINNED: "beyond the 12 positions a minute that a report holds",
    Drop.STALE: "too old when recorded to be of use",
    Drop.FUTURE: "dated ahead of the feed's own clock",
    Drop.CLOCK_ROLLOVER: "dated 1,024 weeks off, a fault of GPS receivers",
}
_FINES = {
    "off_route": "Left the route",
    "late": "Ran late",
    "early": "Left early",
    "missed_trip": "Missed a trip",
    "headway_gap": "Long gap between buses",
    "service_shortfall": "Too few kilometres run",
    "false_position": "False position",
    "impossible_move": "Impossible move",
}
_VERDICTS = {
    "confirmed": "confirmed by witnesses",
    "plausible": "plausible",
    "unrated": "with too little to go on",
    "rejected": "rejected",
}


def print_closing(summary: Summary, out: Path) -> None:
    console = Console(highlight=False)
    with console.capture() as capture:
        for part in _parts(summary, out):
            console.print(part, soft_wrap=isinstance(part, Text))
    for line in capture.get().splitlines():
        print(line.rstrip().encode(console.encoding, "replace").decode(console.encoding))


def _parts(summary: Summary, out: Path) -> Iterator[RenderableType]:
    span = _span(*map(datetime.fromisoformat, (summary.start, summary.end)))
    vehicles = f"{summary.vehicles:,} vehicle{'s' * (summary.vehicles != 1)}"
    yield _text(f"{vehicles}, {span} ({summary.timezone})", "bold")
    if summary.trips_scheduled:
        counts = f"{summary.trips_judged:,} of {summary.trips_scheduled:,} scheduled trips"
        is_low = summary.trips_judged < LOW_SHARE * summary.trips_scheduled
        share = f"Times were judged on {counts} ({summary.trips_judged_percent}%)."
        yield _text(share + " That is low: see the warnings." * is_low, "yellow" * is_low)
    elif summary.has_timetable:
        yield _text("No trip with fixed times was scheduled then, so no times were judged.")
    rest = " Left out:" if summary.dropped else ""
    yield _text(f"{summary.fixes_used:,} of {summary.fixes_read:,} positions were used.{rest}")
    yield from _counts(summary.dropped, _DROPS)
    if summary.fixes_sent_late:
        yield _text(f"{summary.fixes_sent_late:,} were published late, so they only prove service.")
    verdicts = [
        f"{summary.verdicts[name]:,} {words}"
        for name, words in _VERDICTS.items()
        if summary.verdicts.get(name)
    ]
    yield _text(f"Vehicle-minutes: {', '.join(verdicts)}.")
    yield from _punctuality(summary)
    yield from _fines(summary)
    yield from _statements(summary, out)
    yield from _not_assessed(summary)
    if summary.loopholes:
        yield _heading("Hiding pays under these rules (--rules contract closes the gaps)")
        yield _rows(("-", loophole) for loophole in summary.loopholes)
    if summary.warnings:
        yield _heading("Warnings", "bold yellow")
        yield _rows(("!", warning) for warning in summary.warnings)
    yield Text()
    yield _text(f"The results are in {out}. To see them on a map:")
    yield _text(f"  busproof dashboard --audit {shlex.quote(str(out))}")


def _punctuality(summary: Summary) -> Iterator[RenderableType]:
    if not summary.lines:
        return
    lines = sorted(summary.lines.values(), key=lambda line: (_on_time_share(line), _natural(line)))
    timed = any(line.on_time + line.late + line.early for line in lines)
    measured = any(line.planned_m for line in lines)
    yield _heading("Punctuality by line, worst first" if timed else "Runs by line")
    table = _table(
        "Line", "Runs", *("Timed stops", "On time", "Late", "Early") * timed, *["Km run"] * measured
    )
    for line in lines[:_LINES_SHOWN]:
        stops = line.on_time + line.late + line.early
        shares = [_percent(count, stops) for count in (line.on_time, line.late, line.early)]
        delivered = [_percent(line.delivered_m, line.planned_m)]
        cells = [f"{line.runs:,}", *[f"{stops:,}", *shares] * timed, *delivered * measured]
        table.add_row(_text(line.name), *cells)
    yield table
    if len(lines) > _LINES_SHOWN:
        yield _text(f"  and {len(lines) - _LINES_SHOWN:,} more in summary.json")


def _fines(summary: Summary) -> Iterator[RenderableType]:
    yield _heading("Fines" if summary.fines else "No fines")
    if not summary.fines:
        return
    table = _table("Kind", "Fines", f"Amount ({summary.currency})")
    totals = summary.fines
    for kind in sorted(totals, key=list(_FINES).index):
        total = totals[kind]
        table.add_row(f"{_FINES[kind]} ({kind})", f"{total.count:,}", _amount(total.amount_cents))
    count = sum(total.count for total in totals.values())
    amount_cents = sum(total.amount_cents for total in totals.values())
    table.add_row("Total", f"{count:,}", _amount(amount_cents), style="bold")
    yield table
    if summary.has_contract and not all(total.amount_cents for total in totals.values()):
        yield _text("  Those of no amount are published as evidence. A statement prices them.")


def _statements(summary: Summary, out: Path) -> Iterator[RenderableType]:
    if not summary.statements:
        if summary.has_contract or summary.absence_judged:
            yield _heading("No statement")
            yield _rows([("-", f"{summary.no_statement[:1].upper()}{summary.no_statement[1:]}.")])
        return
    shown = sorted(summary.statements, key=lambda one: -one.deduction_cents)[:_LINES_SHOWN]
    for statement in shown:
        times = (
            datetime.fromtimestamp(t, ZoneInfo(summary.timezone))
            for t in (statement.start, statement.end)
        )
        yield _heading(
            printable(f"Statement {statement.id}: {statement.operator}, {_span(*times)}")
        )
        yield _rows(_figures(statement, summary.has_contract))
    if len(summary.statements) > len(shown):
        yield _text(f"  and {len(summary.statements) - len(shown):,} more in statement.csv")
    inputs = shlex.quote(str(out / "inputs.jsonl"))
    yield _text(f"  For each trip: busproof explain {shown[0].id} --inputs {inputs}")


def _figures(statement: Statement, has_contract: bool) -> Iterator[tuple[str, str]]:
    figures = statement.figures
    trips = f"{figures.trips_run:,} of its {figures.trips_planned:,} trips ran"
    yield kilometres(figures.planned_m), f"planned; {trips}"
    yield kilometres(figures.proven_m), f"proven ({_percent(figures.proven_m, figures.planned_m)})"
    yield kilometres(figures.excused_m), "excused"
    over = f", with {kilometres(statement.late_over_cap_m)} past the cap on late reports"
    yield kilometres(figures.unproven_m), "unproven" + over * bool(statement.late_over_cap_m)
    if (on_time := figures.on_time_permille()) is not None:
        yield f"{on_time / 10:.1f}%", "on time"
    if (wait_s := figures.excess_wait_s()) is not None:
        yield f"{wait_s / 60:.2f} min", "excess wait"
    if has_contract:
        whole = f"of {_amount(statement.planned_cents)}{', at the cap' * statement.capped}"
        yield _amount(statement.deduction_cents), f"{statement.currency} deducted, {whole}"
    else:
        yield "nothing", "deducted, as these rules have no contract"


def _not_assessed(summary: Summary) -> Iterator[RenderableType]:
    counts = dict(summary.not_assessed)
    words = dict(NOT_ASSESSED)
    whole = None
    if not summary.has_timetable:
        whole = "Routes, times and missed trips, as no --timetable was given."
        counts.pop("no_timetable", None)
    elif not summary.absence_judged:
        whole = "Missed trips, gaps and kilometres not run, which need --complete."
        counts.pop("partial_recording", None)
    for reason, count in summary.line_days_not_assessed.items():
        if reason != "partial_recording":
            counts[f"day {reason}"] = count
            words[f"day {reason}"] = f"days of a line's kilometres: {LINE_DAY_NOT_ASSESSED[reason]}"
    if whole or counts:
        yield _heading("Not assessed")
    if whole:
        yield _rows([("-", whole)])
    yield from _counts(counts, words)


def _counts(counts: Mapping[str, int], words: Mapping[str, str]) -> Iterator[RenderableType]:
    if counts:
        ordered = sorted(counts, key=lambda name: (-counts[name], name))
        yield _rows((f"{counts[name]:,}", words.get(name, name)) for name in ordered)


def _rows(rows: Iterable[tuple[str, str]]) -> Table:
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
    table.add_column(justify="right", no_wrap=True)
    table.add_column(overflow="fold")
    for mark, words in rows:
        table.add_row(mark, _text(words))
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2), header_style="dim")
    table.add_column(first, overflow="fold")
    for heading in others:
        table.add_column(heading, justify="right")
    return table


def _heading(words: str, style: str = "bold") -> Text:
    return Text(f"\n{words}", style)


def _text(words: str, style: str = "") -> Text:
    """A file's text must reach the terminal neither as markup nor as control codes."""
    return Text(printable(words), style)


def _span(first: datetime, last: datetime) -> str:
    start, end = (f"{moment:%Y-%m-%d %H:%M}" for moment in (first, last))
    return f"{start} to {end.removeprefix(start[:11])}"


def _on_time_share(line: LineTotal) -> float:
    stops = line.on_time + line.late + line.early
    return line.on_time / stops if stops else 2


def _natural(line: LineTotal) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), line.name)


def _percent(part: int, whole: int) -> str:
    return f"{part / whole:.0%}" if whole else "-"


def _amount(cents: int) -> str:
    return f"{cents // 100:,}.{cents % 100:02}"
