"""How fast the pages answer over HTTP with a year of a large city's fines in the index."""

import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import requests

from benchmarks.figures import Figure
from busproof.wire import notices
from busproof.wire.ledger_notices import FineStatus, StatusChange, StatusNotice
from busproof.wire.notice_base import Notice, Point
from busproof.wire.reasons import NOT_ASSESSED
from busproof.wire.rules import Rules
from busproof_client.node import http_session
from busproof_tools.dashboard.node_source import NodeSource
from busproof_tools.serving import serving
from busproof_web.app import create_app
from busproof_web.follower import Follower
from busproof_web.index.store import Index
from busproof_web.selection import KINDS, PAGE_ROWS
from busproof_web.settings import Settings
from busproof_web.site import Site
from busproof_web.source import Entry

_FINES, _DAYS, _VEHICLES, _LINES, _OPERATORS = 500_000, 365, 4500, 400, 30
_FIRST_DAY = 1_767_236_400  # 2026-01-01 in Rio de Janeiro.
_TARGET_MS = 200
_REPEATS = 3
_SORTS = [
    sign + by for by in ("time", "amount", "vehicle", "line", "operator", "kind") for sign in "-+"
]
_FILTERS = (
    "from=2026-02-01&to=2026-11-30",
    "kind=late",
    "status=final",
    "operator=operator-3",
    "line=line-7",
    "vehicle=bus-77",
    "vehicle=nobody",
    "from=2026-03-01&kind=off_route&status=final&operator=operator-7&line=line-7",
)


def run() -> Iterator[Figure]:
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Index(path := Path(folder, "index.sqlite"))) as index,
    ):
        count, indexing_s = _fill(index)
        yield Figure("indexing a year's notices", indexing_s, "s of CPU")
        yield Figure("the index", path.stat().st_size / 1e6, "MB")
        # No follower runs, so the node is never asked.
        source = NodeSource("http://127.0.0.1/graphql")
        site = Site(source, index, Follower(source, index), Settings())
        with serving(create_app(site), "127.0.0.1", 0) as url, http_session(url) as session:
            began = time.process_time()
            indexed = session.get(f"{url}/api/status").json()["fines"]
            yield Figure("loading the fines at start", time.process_time() - began, "s of CPU")
            yield Figure("fines indexed", indexed, "", at_least=_FINES)
            for name, paths in _pages().items():
                timings = [_median_ms(session, url + page) for page in paths]
                yield from _slowest(f"{name} (slowest of {len(paths)})", timings)
            timings = []
            for number in range(_FINES, _FINES + 2 * _REPEATS, 2):
                fine = _fine(random.Random(number), number, _FIRST_DAY + _DAYS * 86_400)
                news = fine, StatusNotice([StatusChange(fine.id, "cancelled", "cancelled", 0)])
                index.append(count, [Entry(notices.encode(notice)) for notice in news])
                count += len(news)
                timings.append(_once_ms(session, f"{url}/"))
            yield from _slowest("overview, just after a new fine", timings)


def _pages() -> dict[str, list[str]]:
    sorts, last = [f"sort={sort.lstrip('+')}" for sort in _SORTS], _FINES // PAGE_ROWS
    return {
        "overview": ["/", "/?lang=pt-BR", "/?from=2026-12-01", "/?from=2026-06-01&to=2026-06-01"],
        "list, sorted": [f"/fines?{sort}" for sort in sorts],
        "list, deep pages": [f"/fines?{s}&page={n}" for s in sorts for n in (last // 2, last)],
        "list, filtered and sorted": [f"/fines?{f}&{s}" for f in _FILTERS for s in sorts[::2]],
        "/api/fines, 1,000 a page": [f"/api/fines?per_page=1000&page=250&{s}" for s in sorts],
        "directories": ["/operators", "/lines", "/vehicles", "/vehicles?page=90"],
        "operator, line, vehicle, fine": [
            *("/operator?id=operator-3", "/line?id=line-7", "/vehicle?id=bus-77"),
            f"/fines/{_FINES // 2:016x}",
        ],
    }


def _slowest(name: str, timings: list[tuple[float, float]]) -> Iterator[Figure]:
    wall_ms, cpu_ms = map(max, zip(*timings, strict=True))
    yield Figure(name, wall_ms, "ms", at_most=_TARGET_MS)
    yield Figure(name, cpu_ms, "ms of CPU")


def _median_ms(session: requests.Session, url: str) -> tuple[float, float]:
    wall_ms, cpu_ms = zip(*(_once_ms(session, url) for _ in range(_REPEATS)), strict=True)
    return statistics.median(wall_ms), statistics.median(cpu_ms)


def _once_ms(session: requests.Session, url: str) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    session.get(url).raise_for_status()
    return (time.perf_counter() - wall) * 1000, (time.process_time() - cpu) * 1000


def _fill(index: Index) -> tuple[int, float]:
    """The number of notices, and the CPU seconds that the index took over them."""
    entries, count, spent_s = (Entry(notices.encode(notice)) for notice in _year()), 0, 0.0
    while page := list(islice(entries, 1000)):
        began = time.process_time()
        index.append(count, page)
        count, spent_s = count + len(page), spent_s + time.process_time() - began
    return count, spent_s


def _year() -> Iterator[Notice]:
    """One epoch and one run a line stand for a day's, as the index keeps only daily sums."""
    rng = random.Random(1)
    yield notices.RulesNotice(1, 0, Rules("Rio", "America/Sao_Paulo", "BRL"))
    for day in range(_DAYS):
        midnight = _FIRST_DAY + day * 86_400
        date = datetime.fromtimestamp(midnight, UTC).date().isoformat()
        numbers = range(_FINES * day // _DAYS, _FINES * (day + 1) // _DAYS)
        fines = [_fine(rng, number, midnight) for number in numbers]
        yield from fines
        outcomes: list[FineStatus] = rng.choices(["final", "cancelled"], [9, 1], k=len(fines))
        ruled = zip(fines, outcomes, strict=True)
        yield StatusNotice([StatusChange(fine.id, how, "upheld", midnight) for fine, how in ruled])
        verdicts = {"confirmed": 2000, "plausible": 2400, "unrated": 90, "rejected": 10}
        yield notices.EpochNotice(midnight, True, 4500, 0, verdicts, dict.fromkeys(NOT_ASSESSED, 1))
        yield notices.RunsNotice(1, [_run(line, date, midnight) for line in range(_LINES)])
        lines = [
            notices.LineDay(f"line-{n}", f"operator-{n % _OPERATORS}", 4_000_000, 3_700_000, None)
            for n in range(_LINES)
        ]
        yield notices.ServiceDayNotice(1, date, lines)


def _fine(rng: random.Random, number: int, midnight: int) -> notices.Fine:
    vehicle, start = rng.randrange(_VEHICLES), midnight + rng.randrange(86_400)
    line = vehicle % _LINES
    track = [Point(start + 15 * n, -22_90000 + 40 * n, -43_20000) for n in range(12)]
    return notices.Fine(
        id=f"{number:016x}",
        kind=rng.choice(KINDS),  # type: ignore[arg-type]
        operator=f"operator-{line % _OPERATORS}",
        vehicle=f"bus-{vehicle}",
        line=f"line-{line}",
        trip=f"trip-{rng.randrange(100_000)}",
        service_date=None,
        start=start,
        end=start + 165,
        amount_cents=rng.randrange(1, 40) * 50_00,
        currency="BRL",
        rules_version=1,
        timetable_version=1,
        issued=start + 900,
        appeal_until=start + 14 * 86_400,
        inputs=(number, number),
        evidence=notices.OffRoute(line, track, 480, 100, 90),
    )


def _run(line: int, date: str, start: int) -> notices.Run:
    who = f"bus-{line}", f"operator-{line % _OPERATORS}", f"line-{line}"
    when = date, start, start + 3600
    return notices.Run(
        *who, 0, None, "none", *when, 20_000, True, False, 900, 80, 20, [], [], [], [], [], []
    )
