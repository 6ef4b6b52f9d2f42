"""The evidence as text for a person."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from busproof_tools.explain import grounds, parts, passengers, statement_text
from busproof_tools.explain.dossier import Dossier, Report
from busproof_tools.explain.statement_dossier import StatementDossier
from busproof_tools.explain.wording import Clock, duration, money


def lines(dossier: Dossier | StatementDossier) -> Iterator[str]:
    return _of_fine(dossier) if isinstance(dossier, Dossier) else statement_text.lines(dossier)


def _of_fine(dossier: Dossier) -> Iterator[str]:
    fine, clock = dossier.fine, Clock(parts.zone_of(dossier.timezone))
    standing = f"{money(fine.amount_cents, fine.currency)}, {dossier.status}"
    yield f"Fine {fine.id}: {fine.kind}, {standing if fine.amount_cents else 'of no amount'}"
    facts = {"Operator": fine.operator, "Vehicle": fine.vehicle, "Line": fine.line}
    facts |= {"Trip": fine.trip, "Service date": fine.service_date}
    facts |= {"From": clock.moment(fine.start), "To": clock.moment(fine.end)}
    yield from (f"  {label:<13}{value}" for label, value in facts.items() if value)
    found = grounds.of(dossier, clock)
    told = {
        "The rule": [*found.rule, *_versions(dossier, clock)],
        "The numbers": found.numbers,
        "The votes": found.votes,
        "The private passengers": list(passengers.lines(dossier)),
        "The vehicle's standing": list(_standing(dossier, clock)),
        "Runs at the time": parts.runs(dossier.runs, clock),
        "Who stands behind the reports": list(_authors(dossier, clock)),
        "The reports": _reports(dossier, clock),
        "Waivers at the time": parts.waivers(dossier.waivers, clock),
        "History": list(_history(dossier, clock)),
    }
    yield from parts.sections(told)
    yield from parts.ending(dossier.release, dossier.as_of, clock)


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
    heard = [s for report in dossier.reports for s in report.heard or ()]
    tags = Counter(s.genuine for s in heard if s.device == dossier.fine.vehicle)
    if tags[True] or tags[False]:
        yield (
            f"Sightings of {dossier.fine.vehicle}: {tags[True]} with its own beacons' tags, and"
            f" {tags[False]} with wrong ones, which were not used."
        )
    if dossier.fine.vehicle is None:
        ticks = sum(dossier.window[0] <= tick <= dossier.window[1] for tick in dossier.ticks)
        span = duration(dossier.window[1] - dossier.window[0])
        yield f"The city's ticks, which show that the chain was alive: {ticks} in {span}."


def _authority(report: Report) -> str:
    sender, signature = report.origin.sender, report.signature
    if signature is None and report.seal:
        key = report.seal.anchor.signature.key
        return f"sealed under a chain that key {key} signed, relayed by {sender}"
    if signature is None and report.seal is None:
        return f"with a seal that nothing proves, sent by {sender}"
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
    return parts.shortened(header, rows)


def _history(dossier: Dossier, clock: Clock) -> Iterator[str]:
    fine = dossier.fine
    place = f"input {dossier.issued_by.input}, notice {dossier.notice_index}"
    yield f"{clock.moment(fine.issued)}  issued ({place})"
    yield from (parts.event(step, clock) for step in dossier.history)
    if not fine.amount_cents:
        yield "It is published as evidence, with nothing to appeal or pay. A statement prices it."
    elif dossier.status == "open":
        yield f"The operator may appeal until {clock.moment(fine.appeal_until)}."
    elif dossier.status == "appealed" and (deadline := dossier.history[-1].change.deadline):
        yield f"It is cancelled unless the city rules by {clock.moment(deadline)}."
    elif charge := dossier.settlement:
        yield parts.settled(charge, fine.currency)
