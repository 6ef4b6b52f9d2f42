"""`busproof city`, and the operator's `busproof appeal`."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import typer
from msgspec import UNSET

from busproof.wire import admin
from busproof.wire.types import RINGS_MAX, Area, FineKind
from busproof_tools.cli import city_enrol, city_upgrade, options
from busproof_tools.cli.city_options import address, confirm, position, send_as_city, with_desk
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import say
from busproof_tools.times import parse_time

if TYPE_CHECKING:
    from busproof_tools.chain.desk import Desk

app = typer.Typer()
_city = typer.Typer(no_args_is_help=True)
_city.add_typer(city_enrol.app, name="enrol")
_city.command()(city_upgrade.upgrade)
app.add_typer(_city, name="city", help="Publish rules and timetables, enrol, tick, waive and rule.")

_TIME = "ISO 8601 with an offset, or Unix seconds."
_EffectiveFrom = Annotated[str | None, option("TIME", _TIME, show_default="at once")]
_Yes = Annotated[bool, typer.Option("--yes", help="Do not ask before sending.")]
_Ids = Annotated[
    list[str],
    typer.Argument(metavar="ID", help="Of fines, statements or their parts, as on the dashboard."),
]
_Trips = Annotated[
    list[str] | None,
    option("TRIP", "One of a statement's trips: its id, then @DATE or @START if it has several."),
]
_Reason = Annotated[str, option("TEXT", "It becomes public, and stays so.")]


def _day(meaning: str) -> Any:
    return option("YYYY-MM-DD", meaning, formats=["%Y-%m-%d"])


@_city.command()
@with_desk(sends=False)
def status(desk: "Desk") -> None:
    """Show what is in force, who is enrolled, and whether the node keeps up."""
    for label, value in list(desk.status_lines()):
        say(f"{label:15}{value}")


@_city.command()
@with_desk()
def rules(
    desk: "Desk",
    source: Annotated[
        str,
        typer.Argument(
            metavar="field|contract|paper|FILE.toml",
            help="A built-in set, or a file of what differs from field.",
            autocompletion=lambda: options.RULE_SETS,
        ),
    ],
    effective_from: _EffectiveFrom = None,
) -> None:
    """Publish the rules and the tariff. They replace the earlier ones whole."""
    from busproof_tools.feeds.loopholes import loopholes
    from busproof_tools.feeds.rules import load_rules

    command = admin.SetRules(load_rules(source), _start(desk, effective_from))
    say(*(f"Warning: hiding pays. {loophole}" for loophole in loopholes(command.rules)))
    say(f"These rules are version {send_as_city(desk, command)['version']}.")


@_city.command()
@with_desk()
def timetable(
    desk: "Desk",
    path: options.Timetable,
    effective_from: _EffectiveFrom = None,
    first_day: Annotated[datetime | None, _day("Leave out earlier service days.")] = None,
    last_day: Annotated[datetime | None, _day("Leave out later service days.")] = None,
    timezone: options.TimetableZone = None,
    encoding: options.TimetableEncoding = None,
    yes: _Yes = False,
) -> None:
    """Show a timetable's size and cost, ask, and publish it."""
    from busproof.wire.timetable import encode
    from busproof_tools.feeds.timetables import load_timetable, older
    from busproof_tools.gateway.directory import takes_remarks

    start = _start(desk, effective_from)
    desk.require_city()
    first, last = (day.date() if day else None for day in (first_day, last_day))
    loaded = load_timetable(
        path, first_day=first, last_day=last, timezone=timezone, encoding=encoding
    )
    if not takes_remarks(desk.node):
        older.fit_first_release(loaded)
    content = loaded.timetable
    for line in (*loaded.notes, *(f"Left out: {cause}" for cause in loaded.skipped)):
        say(line)
    if not loaded.times_known:
        raise UnusableInput(f"{path}: it states no time zone; give --timezone")
    if not content.trips:
        raise UnusableInput(f"{path}: no trip runs on the days asked for")
    if content.days[-1].start + 2 * 86_400 < (start or desk.rollup.chain.time()):
        say("Its last service day is over by the time it takes effect, so no trip will be due.")
    payloads = encode(content, loaded.timezone, start)
    sizes = f"{len(content.lines):,} lines, {len(content.trips):,} trips"
    say(f"{sizes} and {len(content.days):,} service days, in {loaded.timezone}.")
    say(desk.describe_cost(payloads))
    confirm("Publish it?", yes)
    *_, commit = desk.send_all(payloads)
    say(f"This timetable is version {commit.data['version']}.")


@_city.command()
@with_desk()
def revoke(
    desk: "Desk",
    device: Annotated[list[str] | None, option("ID", "A vehicle, witness or phone.")] = None,
    gateway: Annotated[list[str] | None, option("ADDRESS", "A gateway.")] = None,
    zone: Annotated[list[str] | None, option("ID", "A zone.")] = None,
    ticker: Annotated[list[str] | None, option("ADDRESS", "A ticker.")] = None,
    ring: Annotated[
        list[int] | None, option("NUMBER", "A ring of private passengers.", min=1, max=RINGS_MAX)
    ] = None,
) -> None:
    """Withdraw enrolments, as of a lost key. Enrolling again restores one."""
    command = admin.Revoke(
        devices=tuple(device or ()),
        gateways=tuple(address(text, "--gateway") for text in gateway or ()),
        zones=tuple(zone or ()),
        tickers=tuple(address(text, "--ticker") for text in ticker or ()),
        rings=tuple(ring) if ring else UNSET,
    )
    if command == admin.Revoke():
        raise UnusableInput(
            "nothing to revoke: give --device, --gateway, --zone, --ticker or --ring"
        )
    send_as_city(desk, command)


@_city.command()
@with_desk()
def hand_over(
    desk: "Desk",
    successor: Annotated[str, typer.Argument(metavar="ADDRESS", help="The successor.")],
    yes: _Yes = False,
) -> None:
    """Give the city's role to another address. Only that one can give it back."""
    command = admin.HandOver(address(successor, "the new city"))
    desk.require_city()
    confirm(f"Give up the city's role to {successor}?", yes)
    desk.send(command)


@_city.command()
@with_desk()
def tick(
    desk: "Desk",
    every: Annotated[
        float | None, option("SECONDS", "Go on until stopped; 60 suits the defaults.", min=1)
    ] = None,
) -> None:
    """Close the minutes that are due, and show that the chain is alive."""
    from busproof_tools.serving import until_stopped

    if every is None:
        desk.send(admin.Tick())
        return
    with until_stopped():
        desk.tick_for_ever(every)


@_city.command()
@with_desk()
def waive(
    desk: "Desk",
    waiver_id: Annotated[str, typer.Argument(metavar="ID", help="A name of your choice.")],
    start: Annotated[str, option("TIME", _TIME)],
    end: Annotated[str, option("TIME", _TIME)],
    reason: _Reason,
    line: Annotated[list[str] | None, option("ID", "A line.")] = None,
    area: Annotated[list[str] | None, option("LAT,LON,METRES", "A circle.")] = None,
    kind: Annotated[
        list[str] | None,
        option(
            "KIND",
            "A kind of fine.",
            show_default="the timetable's kinds",
            autocompletion=lambda: get_args(FineKind),
        ),
    ] = None,
    yes: _Yes = False,
) -> None:
    """Excuse lines or areas for a time. Using an id again ends the earlier waiver."""
    kinds: tuple[Any, ...] = tuple(kind or ())
    if unknown := [name for name in kinds if name not in get_args(FineKind)]:
        raise UnusableInput(f"--kind {unknown[0]!r} is none of {', '.join(get_args(FineKind))}")
    window = parse_time(start, "--start"), parse_time(end, "--end")
    areas = tuple(map(_area, area or ()))
    if not (line or areas):
        confirm("No --line or --area: waive the whole city, and cancel its open fines then?", yes)
    send_as_city(desk, admin.Waive(waiver_id, *window, reason, tuple(line or ()), areas, kinds))


@_city.command()
@with_desk()
def ruling(
    desk: "Desk",
    ids: _Ids,
    decision: Annotated[
        Literal["uphold", "cancel"], typer.Argument(metavar="uphold|cancel", help="The ruling.")
    ],
    reason: _Reason,
    trip: _Trips = None,
    amount: Annotated[
        str | None, option("AMOUNT", "Uphold only so much of one statement or part, as in 120.50.")
    ] = None,
) -> None:
    """Uphold fines or deductions that are under appeal, which makes them final, or cancel them."""
    from busproof_tools import appeals

    ids = _distinct(ids, one_only=bool(trip or amount))
    if trip:
        ids = appeals.read_statement(desk.nodes(), ids[0], trip).parts_under_appeal()
    if amount and (decision != "uphold" or len(ids) > 1):
        raise UnusableInput("--amount goes with uphold, and with one statement or part")
    cents = UNSET if amount is None else _cents(amount)

    def command(some: tuple[str, ...]) -> admin.Ruling:
        return admin.Ruling(appeals.one_or_many(some), decision, reason, cents)

    _send_all(desk, appeals.in_inputs(ids, command), as_city=True)
    outcome = f"final{f' at {amount}' if amount else ''}" if decision == "uphold" else "cancelled"
    say(f"Fine {ids[0]} is {outcome}." if len(ids) == 1 else f"All {len(ids):,} are {outcome}.")


@app.command()
@with_desk(as_operator=True)
def appeal(
    desk: "Desk",
    ids: _Ids,
    reason: _Reason,
    trip: _Trips = None,
    amount: Annotated[
        str | None, option("AMOUNT", "Appeal only so much of one statement, as in 120.50.")
    ] = None,
) -> None:
    """Appeal fines or a statement, or some of it, with the key of its operator's address."""
    from busproof_tools import appeals
    from busproof_tools.explain.wording import money

    ids = _distinct(ids, one_only=bool(trip or amount))
    if trip and amount:
        raise UnusableInput("give --trip or --amount; a trip is appealed for what it lost")
    if not trip and amount is None:
        whole = appeals.in_inputs(ids, lambda some: admin.Appeal(appeals.one_or_many(some), reason))
        _send_all(desk, whole)
        which = f"Fine {ids[0]} is" if len(ids) == 1 else f"All {len(ids):,} are"
        say(f"{which} under appeal. What the city does not rule on in time is cancelled.")
        return
    cents = None if amount is None else _cents(amount)
    before = appeals.read_statement(desk.nodes(), ids[0], trip or ())
    parts = [admin.Part("an amount", cents)] if cents else before.parts_to_appeal()
    _send_all(desk, appeals.in_inputs(parts, lambda some: admin.Appeal(ids[0], reason, some)))
    for share in appeals.read_statement(desk.nodes(), ids[0], ()).shares.values():
        if share.id not in before.shares:
            worth = money(share.amount_cents, before.statement.currency)
            say(f"Part {share.id} is under appeal: {worth} for {share.subject}.")
    if left_out := len(before.trips) - len(parts) if trip else 0:
        say(f"That is all of the deduction, so the last {left_out:,} of the trips were left out.")
    say("What the city does not rule on in time is cancelled.")


def _distinct(ids: list[str], *, one_only: bool) -> list[str]:
    distinct = list(dict.fromkeys(name.strip().lower() for name in ids))
    if one_only and len(distinct) > 1:
        raise UnusableInput("--trip and --amount go with one id")
    return distinct


def _cents(amount: str) -> int:
    found = re.fullmatch(r"([0-9]{1,13})(?:[.]([0-9]{1,2}))?", amount.strip())
    if not (cents := int(found[1] + (found[2] or "").ljust(2, "0")) if found else 0):
        raise UnusableInput(f"--amount {amount[:40]!r} is not an amount above 0, such as 120.50")
    return cents


def _send_all(desk: "Desk", commands: Iterable[admin.Command], *, as_city: bool = False) -> None:
    from busproof_tools.chain.desk import checked_payload

    payloads = list(map(checked_payload, commands))
    if as_city:
        desk.require_city()
    else:
        desk.follow()
    list(desk.send_all(payloads))


def _start(desk: "Desk", effective_from: str | None) -> int | None:
    start = None if effective_from is None else parse_time(effective_from, "--effective-from")
    desk.require_future(start)
    return start


def _area(text: str) -> Area:
    centre, _, radius_m = text.rpartition(",")
    if text.count(",") != 2 or not radius_m.strip().isdecimal():
        raise UnusableInput(f"--area {text[:60]!r} is not like -22.9068,-43.1729,300")
    return Area(*position(centre, "--area"), int(radius_m))
