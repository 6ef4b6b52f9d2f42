"""How fast the pages answer over HTTP, with a large city's record in the index."""

import random
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import requests

from benchmarks import city_record as city
from benchmarks.figures import Figure
from busproof.wire import notices
from busproof.wire.ledger_notices import StatusChange, StatusNotice
from busproof_client.node import http_session
from busproof_tools.dashboard.node_source import NodeSource
from busproof_tools.serving import serving
from busproof_web.app import create_app
from busproof_web.follower import Follower
from busproof_web.index.store import Index
from busproof_web.selection import PAGE_ROWS
from busproof_web.settings import Chain, Settings
from busproof_web.site import Site
from busproof_web.source import Entry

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
        yield Figure("indexing the record", fill(index), "s of CPU")
        yield Figure("the index", path.stat().st_size / 1e6, "MB")
        yield from measure(index)


def measure(index: Index) -> Iterator[Figure]:
    # No follower runs, so the node is never asked.
    source, chain = NodeSource("http://127.0.0.1/graphql"), Chain(city.ACCOUNT, 1, city.ACCOUNT)
    site = Site(source, index, Follower(source, index), Settings(chain))
    began = time.process_time()
    site.prepare()
    yield Figure(
        "loading fines, routes and fleet at start", time.process_time() - began, "s of CPU"
    )
    with closing(index.reader()) as reader:
        count, runs = reader.notice_count(), reader.runs.total(("2026-12-02", "2026-12-31"))
    with serving(create_app(site), "127.0.0.1", 0) as url, http_session(url) as session:
        indexed = session.get(f"{url}/api/status").json()["fines"]
        yield Figure("fines indexed", indexed, "", at_least=city.FINES)
        yield Figure("trips of the last 30 days indexed", runs, "", at_least=city.TRIPS)
        for name, paths in _pages().items():
            timings = [_median_ms(session, url + page) for page in paths]
            yield from _slowest(f"{name} (slowest of {len(paths)})", timings)
        waiting = session.get(f"{url}/api/fines?status=appealed").json()["total"]
        form = {"action": "cancel", "all": "fines", "count": waiting, "reason": "Flood"}
        timings = [_median_ms(session, f"{url}/appeals/review", form)]
        yield from _slowest("review of a ruling on 5,000 fines", timings)
        timings = []
        for number in range(indexed, indexed + 2 * _REPEATS, 2):
            fine = city.fine(random.Random(number), number + count, city.DAYS - 1)
            news = fine, StatusNotice([StatusChange(fine.id, "cancelled", "cancelled", 0)])
            index.append(count, [Entry(notices.encode(notice)) for notice in news])
            count += len(news)
            timings.append(_once_ms(session, f"{url}/"))
        yield from _slowest("overview, just after a new fine", timings)


def _pages() -> dict[str, list[str]]:
    sorts, last = [f"sort={sort.lstrip('+')}" for sort in _SORTS], city.FINES // PAGE_ROWS
    statement, line, day = f"/statements/{city.statement_id(0)}", "line=line-0", "2026-12-30"
    waiver = "/waivers/new?id=a&reason=b&start=2026-12-01T00:00&end=2027-01-01T00:00"
    return {
        "overview": ["/", "/?lang=pt-BR", "/?from=2026-12-01", "/?from=2026-06-01&to=2026-06-01"],
        "list, sorted": [f"/fines?{sort}" for sort in sorts],
        "list, deep pages": [f"/fines?{s}&page={n}" for s in sorts for n in (last // 2, last)],
        "list, filtered and sorted": [f"/fines?{f}&{s}" for f in _FILTERS for s in sorts[::2]],
        "/api/fines, 1,000 a page": [f"/api/fines?per_page=1000&page=250&{s}" for s in sorts],
        "directories": ["/operators", "/lines", "/vehicles", "/vehicles?page=90"],
        "operator, line, vehicle, fine": [
            *("/operator?id=operator-3", "/line?id=line-7", "/vehicle?id=bus-77"),
            f"/fines/{city.FINES // 2:016x}",
            f"/fines/{city.FINES - 1:016x}",
        ],
        "statements": [
            *("/statements", "/statements.csv", "/api/statements", statement, f"{statement}.csv"),
            *(f"{statement}?{part}" for part in (line, f"day={day}", f"{line}&day={day}")),
        ],
        "trips of a day, a line, a bus, and one trip": [
            *("/trips", "/trips?line=line-7", f"/trips?{line}", f"/trips?{line}&way=2&hour=8"),
            *("/trips?vehicle=bus-77", f"/trip?{line}&date={day}&id=trip-0-99"),
        ],
        "live, with the ground and the fleet": ["/live", "/api/map/ground", "/api/map/fleet"],
        "appeals": [
            *("/appeals", "/appeals?page=20", "/appeals/open", "/appeals/open?operator=operator-0")
        ],
        "what a waiver would cancel": [
            f"{waiver}&areas={area}" for area in ("", "-22.85,-43.3,300", "-22.85,-43.3,2000")
        ],
    }


def _slowest(name: str, timings: list[tuple[float, float]]) -> Iterator[Figure]:
    wall_ms, cpu_ms = map(max, zip(*timings, strict=True))
    yield Figure(name, wall_ms, "ms", at_most=_TARGET_MS)
    yield Figure(name, cpu_ms, "ms of CPU")


def _median_ms(session: requests.Session, url: str, form: object = None) -> tuple[float, float]:
    wall_ms, cpu_ms = zip(*(_once_ms(session, url, form) for _ in range(_REPEATS)), strict=True)
    return statistics.median(wall_ms), statistics.median(cpu_ms)


def _once_ms(session: requests.Session, url: str, form: Any = None) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    session.request("POST" if form else "GET", url, data=form).raise_for_status()
    return (time.perf_counter() - wall) * 1000, (time.process_time() - cpu) * 1000


def fill(index: Index) -> float:
    """The CPU seconds that the index took over the record."""
    entries, count, spent_s = (Entry(notices.encode(notice)) for notice in city.year()), 0, 0.0
    while page := list(islice(entries, 1000)):
        began = time.process_time()
        index.append(count, page)
        count, spent_s = count + len(page), spent_s + time.process_time() - began
    for query, reply in city.replies():
        index.keep_reply(query, msgspec.json.encode(reply))
    return spent_s
