"""The parts that the texts of a fine and of a statement share."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, tzinfo

from busproof.wire.admin import Waive
from busproof.wire.ledger_notices import Cause
from busproof.wire.notices import Run
from busproof.wire.settlement import DAY_S
from busproof_tools.explain.dossier import Charge, Origin, Step
from busproof_tools.explain.wording import Clock, money, table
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


def sections(parts: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for title, body in parts.items():
        if body:
            yield from ("", title, *(f"  {line}" for line in body))


def ending(release: str, as_of: Origin, clock: Clock) -> Iterator[str]:
    yield ""
    yield (
        f"Replayed by busproof {release} up to input {as_of.input}"
        f" ({clock.moment(as_of.block_time)}). Times are in {clock.zone}."
    )


def waivers(waived: list[Waive], clock: Clock) -> list[str]:
    return [f"{w.id}, {clock.moment(w.start)} to {clock.moment(w.end)}: {w.reason}" for w in waived]


def event(step: Step, clock: Clock, subject: str = "") -> str:
    change = step.change
    words = _CAUSES[change.cause].format(sender=step.origin.sender, reason=change.reason)
    return f"{clock.moment(change.time)}  {subject}{words} (input {step.origin.input})"


def settled(charge: Charge, currency: str) -> str:
    day = datetime.fromtimestamp(charge.day * DAY_S, UTC).date()
    return (
        f"It is in the settlement for {day} UTC (input {charge.input}, notice {charge.notice}):"
        f" {money(charge.amount_cents, currency)} in all."
    )


def zone_of(name: str) -> tzinfo:
    try:
        return time_zone(name) if name else UTC
    except ValueError:
        return UTC


def runs(made: list[Run], clock: Clock) -> list[str]:
    rows = [
        (
            run.vehicle,
            run.line,
            run.pattern,
            f"{run.trip} ({run.match})" if run.trip else "-",
            f"{clock.second(run.start)} to {clock.second(run.end)}",
            f"{run.distance_m:,} m" + ("" if run.complete else ", incomplete"),
        )
        for run in sorted(made, key=lambda run: run.start)
    ]
    return shortened(("vehicle", "line", "pattern", "trip", "time", "distance"), rows)


def shortened(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    more = len(rows) - _ROWS_SHOWN
    rest = [f"... and {more:,} more, which --json FILE lists."] if more > 0 else []
    return [*table(header, rows[:_ROWS_SHOWN]), *rest]
