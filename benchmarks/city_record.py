"""A made-up record of a city of Rio's size: a year of fines, and its last month in full.

That month has every trip, with its run and its proof. Line 0 is a trunk line, with a bus every
five minutes each way. The fines of the last two weeks are still open or under appeal.
"""

import random
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache

from msgspec import Struct

from busproof.wire import notices
from busproof.wire import replies as answers
from busproof.wire.admin import Device, Operator
from busproof.wire.contract_rules import Contract
from busproof.wire.display_replies import FleetReply, ScheduleReply, Whereabouts
from busproof.wire.ledger_notices import FineStatus, StatusChange, StatusNotice
from busproof.wire.notice_base import Notice, Point
from busproof.wire.reasons import NOT_ASSESSED
from busproof.wire.rules import Rules
from busproof.wire.statement_notices import Figures, ProofNotice, Statement, Stretch, TripProof
from busproof.wire.timetable import Day, Stop, Timing, Trip
from busproof_web.selection import KINDS

FINES, DAYS, TRIPS = 500_000, 365, 1_200_000
ACCOUNT = "0x" + "c1" * 20
_VEHICLES, _LINES, _OPERATORS, _FULL_DAYS, _OPEN_DAYS = 4500, 400, 30, 30, 14
_STOPS, _POINTS, _LENGTH_M, _TRIP_S = 50, 600, 20_000, 3600
_FIRST_DAY = 1_767_236_400  # 2026-01-01 in Rio de Janeiro.
_DAY_S, _OPENING_S, _SERVICE_S = 86_400, 5 * 3600, 18 * 3600
_END = _FIRST_DAY + DAYS * _DAY_S
_DUE_S = [stop * _TRIP_S // (_STOPS - 1) for stop in range(_STOPS)]
_TIMEPOINTS = [*range(0, _STOPS, 7)]
_STRETCHES = [
    Stretch(0, 12_000, "on_time", 1000),
    Stretch(12_000, 19_000, "late", 750),
    Stretch(19_000, _LENGTH_M, "not_seen", 0),
]


def year() -> Iterator[Notice]:
    """Before the last month, one epoch and one run a line stand for a day's."""
    rng = random.Random(1)
    yield notices.RulesNotice(1, 0, Rules("Rio", "America/Sao_Paulo", "BRL", contract=Contract()))
    yield notices.TimetableNotice(1, "all", 0, "America/Sao_Paulo", _LINES, TRIPS // _FULL_DAYS)
    for day in range(DAYS):
        midnight = _midnight(day)
        fines = [fine(rng, n, day) for n in range(FINES * day // DAYS, FINES * (day + 1) // DAYS)]
        yield from fines
        if day < DAYS - _OPEN_DAYS:
            ends: list[FineStatus] = rng.choices(["final", "cancelled"], [9, 1], k=len(fines))
            ruled = zip(fines, ends, strict=True)
            yield StatusNotice([StatusChange(f.id, how, "upheld", midnight) for f, how in ruled])
        else:
            plea = midnight, "A flood closed the avenue.", midnight + (_OPEN_DAYS + 1) * _DAY_S
            yield StatusNotice(
                [StatusChange(f.id, "appealed", "appealed", *plea) for f in fines[::3]]
            )
        verdicts = {"confirmed": 2000, "plausible": 2400, "unrated": 90, "rejected": 10}
        unjudged = dict.fromkeys(NOT_ASSESSED, 1)
        yield notices.EpochNotice(midnight + _DAY_S - 60, True, _VEHICLES, 0, verdicts, unjudged)
        yield from _service(day)
    yield from map(_statement, range(_OPERATORS))


def fine(rng: random.Random, number: int, day: int) -> notices.Fine:
    vehicle, start = rng.randrange(_VEHICLES), _midnight(day) + rng.randrange(_DAY_S)
    line = vehicle % _LINES
    lat_e5, lon_e5 = rng.choice(_path(2 * line))
    track = [Point(start + 15 * n, lat_e5 + 40 * n, lon_e5) for n in range(12)]
    return notices.Fine(
        id=f"{number:016x}",
        kind=rng.choice(KINDS),  # type: ignore[arg-type]
        operator=_operator(line),
        vehicle=f"bus-{vehicle}",
        line=f"line-{line}",
        trip=f"trip-{2 * line}-{rng.randrange(50)}",
        service_date=_date(day),
        start=start,
        end=start + 165,
        amount_cents=rng.randrange(1, 40) * 50_00,
        currency="BRL",
        rules_version=1,
        timetable_version=1,
        issued=start + 900,
        appeal_until=start + (_OPEN_DAYS + 1) * _DAY_S,
        inputs=(number, number),
        evidence=notices.OffRoute(2 * line, track, 480, 100, 90),
    )


def statement_id(operator: int) -> str:
    return f"5{operator:015x}"


def replies() -> Iterator[tuple[str, Struct]]:
    """What the back-end would answer."""
    yield "status", answers.Status("0", ACCOUNT, "", "00", ACCOUNT, _END, 1, 1, "", _VEHICLES)
    yield "faults", answers.FaultsReply([])
    operators = [Operator(_operator(n), address=ACCOUNT) for n in range(_OPERATORS)]
    yield "registry", answers.RegistryReply(operators, [], [], [])
    fleet = [Device(f"bus-{n}", operator=_operator(n % _LINES)) for n in range(_VEHICLES)]
    enrolled = [answers.Enrolled(n, False, device) for n, device in enumerate(fleet, 1)]
    yield "devices/1", answers.DevicesReply(enrolled, None)
    lines = [
        answers.LineEntry(f"line-{n}", str(n), "", _operator(n), [2 * n, 2 * n + 1])
        for n in range(_LINES)
    ]
    yield "lines/1", answers.LinesReply(1, "", lines)
    trips: list[Trip] = []
    first_trip = {}
    for pattern in range(2 * _LINES):
        path, first_trip[pattern] = _path(pattern), len(trips)
        stops = [
            Stop(f"{pattern}-{n}", f"Stop {n}", n, *path[n * (_POINTS // _STOPS)], n * 4081)
            for n in range(_STOPS)
        ]
        shape = f"line-{pattern // 2}", "", True, pattern % 2, "", path, stops
        yield f"shape/1/{pattern}", answers.ShapeReply(*shape)
        trips += [Trip(name, pattern, 0, 0, start_s) for name, start_s in _departures(pattern)]
    days = [Day(_date(day), _midnight(day), [0]) for day in range(DAYS + 30)]
    timing = Timing(_DUE_S, _DUE_S, _TIMEPOINTS)
    yield "schedule/1/0", ScheduleReply(1, days, dict(enumerate(trips)), {0: timing}, None)
    rows = [
        Whereabouts(
            n + 1, _END - 60, 0, *_path(2 * line)[n % _POINTS], 1, line, trip, 9000, n % 2500
        )
        for n in range(_VEHICLES)
        for line, trip in [(n % _LINES, first_trip[n % _LINES * 2] + n // _LINES)]
    ]
    yield "fleet", FleetReply(_END - 60, 1, rows, 0)


def _service(day: int) -> Iterator[Notice]:
    date, midnight = _date(day), _midnight(day)
    if day < DAYS - _FULL_DAYS:
        yield notices.RunsNotice(1, [_run(2 * n, 0, "", date, midnight) for n in range(_LINES)])
    for line in range(_LINES if day >= DAYS - _FULL_DAYS else 0):
        runs, proofs = [], []
        for pattern in (2 * line, 2 * line + 1):
            for number, (name, start_s) in enumerate(_departures(pattern)):
                start = midnight + start_s
                runs.append(_run(pattern, number, name, date, start))
                proofs.append(TripProof(name, start, start + _TRIP_S, pattern, 400, _STRETCHES))
        yield notices.RunsNotice(1, runs)
        whose = statement_id(line % _OPERATORS), _operator(line), f"line-{line}"
        yield ProofNotice(*whose, date, 1, 1, False, _figures(len(proofs)), proofs)
    totals = [
        notices.LineDay(f"line-{n}", _operator(n), 4_000_000, 3_700_000, None)
        for n in range(_LINES)
    ]
    yield notices.ServiceDayNotice(1, date, totals)


def _run(pattern: int, number: int, trip: str, date: str, start: int) -> notices.Run:
    """Without a trip, it has no stops either."""
    line = pattern // 2
    who = f"bus-{line + number % 11 * _LINES}", _operator(line), f"line-{line}"
    seen_s: list[int | None] = [*_seen_s(number % 9)] if trip else []
    due_s: list[int | None] = [*_DUE_S] if trip else []
    return notices.Run(
        *who, pattern, trip or None, "reported", date, start, start + _TRIP_S, _LENGTH_M, True,
        False, 6, 2, 0, seen_s, seen_s, due_s, due_s, _TIMEPOINTS if trip else [], [],
    )  # fmt: skip


def _statement(operator: int) -> Statement:
    lines = range(operator, _LINES, _OPERATORS)
    figures = _figures(_FULL_DAYS * 2 * sum(len(_departures(2 * line)) for line in lines))
    period = _date(DAYS - _FULL_DAYS), _date(DAYS - 1), _midnight(DAYS - _FULL_DAYS), _END
    cents = figures.planned_m // 2, (figures.planned_m - figures.earned_m) // 2
    return Statement(
        *(statement_id(operator), _operator(operator), *period, figures, 990, 0, 0, 0, *cents),
        *(False, "BRL", 1, Contract(), _END, _END + _OPEN_DAYS * _DAY_S),
    )


def _figures(trips: int) -> Figures:
    each_m = _LENGTH_M, 19_000, 0, 1000, 17_250, 0, 19_000, 12_000
    return Figures(trips, trips, *(trips * metres for metres in each_m))


@cache
def _departures(pattern: int) -> list[tuple[str, int]]:
    count = 216 if pattern < 2 else 50
    return [(f"trip-{pattern}-{n}", _OPENING_S + _SERVICE_S * n // count) for n in range(count)]


@cache
def _seen_s(slowness: int) -> list[int]:
    return [due_s * (60 + slowness) // 60 for due_s in _DUE_S]


@cache
def _path(pattern: int) -> list[tuple[int, int]]:
    """A winding way of about 20 km."""
    rng = random.Random(pattern // 2)
    path = [(rng.randrange(-22_95000, -22_80000), rng.randrange(-43_60000, -43_30000))]
    for _ in range(_POINTS - 1):
        path.append((path[-1][0] + rng.randrange(-25, 26), path[-1][1] + 28))
    return [(lat_e5 + 10, lon_e5) for lat_e5, lon_e5 in path[::-1]] if pattern % 2 else path


def _operator(line: int) -> str:
    return f"operator-{line % _OPERATORS}"


def _midnight(day: int) -> int:
    return _FIRST_DAY + day * _DAY_S


def _date(day: int) -> str:
    return datetime.fromtimestamp(_midnight(day), UTC).date().isoformat()
