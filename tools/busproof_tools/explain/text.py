"""The evidence as text for a person."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, tzinfo

from busproof.wire.ledger_notices import Cause
from busproof.wire.settlement import DAY_S
from busproof_tools.explain import grounds
from busproof_tools.explain.dossier import Dossier, Report
from busproof_tools.explain.wording import Clock, duration, money, table
from busproof_tools.feeds.text.values import time_zone

_ROWS_SHOWN = 60
_CAUSES: dict[Cause, str] = {
    "appealed": "appealed by {sender}: {reason}",
    "upheld": "upheld by the city ({sender}), and so final: {reason}",
    "cancelled": "cancelled by the city ({sender}): {reason}",
    "unanswered": "cancelled, as the city did not answer the appeal in time",
    "not_appealed": "final, as the appeal period ended",
    "waived": "cancelled by the waiver {reason}",
}


def lines(dossier: Dossier) -> Iterator[str]:
    fine, zone = dossier.fine, _zone(dossier)
    clock = Clock(zone)
    amount = money(fine.amount_cents, fine.currency)
    yield f"Fine {fine.id}: {fine.kind}, {amount}, {dossier.status}"
    facts = {"Operator": fine.operator, "Vehicle": fine.vehicle, "Line": fine.line}
    facts |= {"Trip": fine.trip, "Service date": fine.service_date}
    facts |= {"From": clock.moment(fine.start), "To": clock.moment(fine.end)}
    yield from (f"  {label:<13}{value}" for label, value in facts.items() if value)
    found = grounds.of(dossier, clock)
    sections = {
        "The rule": [*found.rule, *_versions(dossier, clock)],
        "The numbers": found.numbers,
        "The votes": found.votes,
        "The vehicle's standing": list(_standing(dossier, clock)),
        "Runs at the time": _runs(dossier, clock),
        "Who stands behind the reports": list(_authors(dossier, clock)),
        "The reports": _reports(dossier, clock),
        "Waivers at the time": [
            f"{w.id}, {clock.moment(w.start)} to {clock.moment(w.end)}: {w.reason}"
            for w in dossier.waivers
        ],
        "History": list(_history(dossier, clock)),
    }
    for title, body in sections.items():
        if body:
            yield from ("", title, *(f"  {line}" for line in body))
    yield ""
    yield (
        f"Replayed by busproof {dossier.release} up to input {dossier.as_of.input}"
        f" ({clock.moment(dossier.as_of.block_time)}). Times are in {zone}."
    )


def _zone(dossier: Dossier) -> tzinfo:
    try:
        return time_zone(dossier.timezone) if dossier.timezone else UTC
    except ValueError:
        return UTC


def _versions(dossier: Dossier, clock: Clock) -> Iterator[str]:
    rules, timetable = dossier.rules, dossier.timetable
    since = (
        f"in force from {clock.moment(rules.effective_from)}" if rules.version else "the defaults"
    )
    yield f"Rules version {rules.version}, {since}."
    if timetable:
        since = clock.moment(timetable.effective_from)
        yield f"Timetable version {timetable.version} ({timetable.id}), in force from {since}."


def _standing(dossier: Dossier, clock: Clock) -> Iterator[str]:
    for standing in dossier.trust:
        trust = standing.trust
        yield (
            f"{clock.second(standing.time)}  {trust.verdict}; gate {trust.gate}, score"
            f" {trust.score_permille / 1000:.2f}, credibility"
            f" {trust.credibility_permille / 1000:.2f}"
        )
    for challenge in dossier.challenges:
        by = f" by {', '.join(challenge.witnesses)}" if challenge.witnesses else ""
        yield f"{clock.second(challenge.issued)}  challenged; {challenge.status}{by}"


def _runs(dossier: Dossier, clock: Clock) -> list[str]:
    rows = [
        (
            run.vehicle,
            run.line,
            run.pattern,
            f"{run.trip} ({run.match})" if run.trip else "-",
            f"{clock.second(run.start)} to {clock.second(run.end)}",
            f"{run.distance_m:,} m" + ("" if run.complete else ", incomplete"),
        )
        for run in sorted(dossier.runs, key=lambda run: run.start)
    ]
    return _shortened(("vehicle", "line", "pattern", "trip", "time", "distance"), rows)


def _authors(dossier: Dossier, clock: Clock) -> Iterator[str]:
    start, end = map(clock.second, dossier.window)
    groups: dict[tuple[str, str, str], list[Report]] = defaultdict(list)
    for report in dossier.reports:
        groups[report.device, report.role, _authority(report)].append(report)
    if not groups:
        yield f"No report from {start} to {end} names this line or one of its trips."
    for (device, role, authority), reports in groups.items():
        part = "on the line" if role == "line" else role
        count = f"{len(reports)} report{'s' * (len(reports) > 1)}"
        yield f"{device} ({part}, {reports[0].operator or 'the city'}): {count} {authority}"
    refused = Counter(report.refused for report in dossier.reports if report.refused)
    if refused:
        yield "Refused, and so not used: " + ", ".join(f"{n} {c}" for c, n in refused.items())
    if dossier.fine.vehicle is None:
        ticks = sum(dossier.window[0] <= tick <= dossier.window[1] for tick in dossier.ticks)
        span = duration(dossier.window[1] - dossier.window[0])
        yield f"The city's ticks, which show that the chain was alive: {ticks} in {span}."


def _authority(report: Report) -> str:
    sender, signature = report.origin.sender, report.signature
    if signature is None:
        return (
            f"sent unsigned by {sender}" if report.refused else f"vouched for by gateway {sender}"
        )
    if signature.valid:
        return f"signed by key {signature.key}, relayed by {sender}"
    return f"with a signature that does not hold, sent by {sender}"


def _reports(dossier: Dossier, clock: Clock) -> list[str]:
    rows = []
    for report in dossier.reports:
        first = report.fixes[0] if report.fixes else None
        heard = "no radio" if report.heard is None else len(report.heard)
        place = f"{first.lat_e5 / 1e5:.5f}, {first.lon_e5 / 1e5:.5f}" if first else "-"
        minute, duty = clock.second(report.minute_start)[:5], report.trip or report.line or "-"
        used = report.refused or "yes"
        fixes = len(report.fixes)
        rows.append((report.device, minute, report.origin.input, duty, fixes, place, heard, used))
    header = ("device", "minute", "input", "trip or line", "fixes", "first fix", "heard", "used")
    return _shortened(header, rows)


def _shortened(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    more = len(rows) - _ROWS_SHOWN
    rest = [f"... and {more:,} more, which --json FILE lists."] if more > 0 else []
    return [*table(header, rows[:_ROWS_SHOWN]), *rest]


def _history(dossier: Dossier, clock: Clock) -> Iterator[str]:
    fine = dossier.fine
    place = f"input {dossier.issued_by.input}, notice {dossier.notice_index}"
    yield f"{clock.moment(fine.issued)}  issued ({place})"
    for step in dossier.history:
        change = step.change
        event = _CAUSES[change.cause].format(sender=step.origin.sender, reason=change.reason)
        yield f"{clock.moment(change.time)}  {event} (input {step.origin.input})"
    if dossier.status == "open":
        yield f"The operator may appeal until {clock.moment(fine.appeal_until)}."
    elif dossier.status == "appealed" and (deadline := dossier.history[-1].change.deadline):
        yield f"It is cancelled unless the city rules by {clock.moment(deadline)}."
    elif charge := dossier.settlement:
        day = datetime.fromtimestamp(charge.day * DAY_S, UTC).date()
        yield (
            f"It is in the settlement for {day} UTC (input {charge.input}, notice {charge.notice}):"
            f" {money(charge.amount_cents, fine.currency)} in all."
        )
