"""The back-end's time and memory. Time is CPU time, in units of one signature check."""

import multiprocessing
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import msgspec

from benchmarks import scenarios
from benchmarks.figures import Figure
from benchmarks.meter import Cost, memory_bytes
from benchmarks.scenarios import EARLY_MINUTES, STEADY_MINUTES, Case
from busproof.ledger.book import Book, Entry
from busproof.ledger.ledger import FINES_MAX

_MB = 1e6
_CHECKS = "signature checks"
_INPUT_CHECKS_MAX = 10_000
# benchmarks/pages.py under release 0.1.0, on the same minutes of its own signed city.
_PAGES_OF_FIRST_RELEASE = 38_717


def cpu() -> Iterator[Figure]:
    """A report's bytes are those of all the minute's inputs, so keys and ticks are in them."""
    sealed, minutes = _during(scenarios.RIO_SEALED, STEADY_MINUTES), len(STEADY_MINUTES)
    yield Figure("One bare signature check", _check_s(sealed) * 1e6, "µs")
    yield Figure(
        "Reports a minute, of 4,500 vehicles and witnesses", _reports(sealed) / minutes, ""
    )
    for name, case, checks_max, bytes_max in (
        ("sealed", scenarios.RIO_SEALED, 0.5, 75),
        ("compact vouched", scenarios.RIO_VOUCHED, 0.5, 48),
        ("format 1 signed", scenarios.RIO_SIGNED, 2.0, 160),
    ):
        costs = _during(case, STEADY_MINUTES)
        size = sum(cost.size for cost in costs) / _reports(costs)
        yield Figure(f"A {name} report", _per_report(costs), _CHECKS, at_most=checks_max)
        # A shared host changes speed within seconds, which the median of its checks hides.
        paced = sum(cost.cpu_s / cost.check_s for cost in costs) / _reports(costs)
        yield Figure("The same, each input against the check timed after it", paced, _CHECKS)
        yield Figure(f"A {name} report", size, "bytes", at_most=bytes_max)
        yield Figure(f"Inputs a minute, {name}", len(costs) / minutes, "")
    yield Figure("Notices a minute", sum(c.notice_bytes for c in sealed) / minutes / 1e3, "kB")


def pages() -> Iterator[Figure]:
    """Summed over a minute's inputs, as the node hashes the machine after each."""
    for name, case, at_most in (
        ("sealed", scenarios.RIO_SEALED, _PAGES_OF_FIRST_RELEASE / 2),
        ("compact vouched", scenarios.RIO_VOUCHED, None),
    ):
        span = case.time(STEADY_MINUTES.start), case.time(STEADY_MINUTES.stop)
        counts = map(int, _meter(case, *map(str, span), module="pages").split())
        written = sum(counts) / len(STEADY_MINUTES)
        yield Figure(f"Pages written for each minute, {name}", written, "of 4 KiB", at_most)


def instructions() -> Iterator[Figure]:
    if not shutil.which("valgrind"):
        raise RuntimeError("counting instructions needs valgrind, which is not installed")
    case = scenarios.RIO_SEALED
    span = case.time(STEADY_MINUTES.stop - 3), case.time(STEADY_MINUTES.stop)
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "callgrind.out"
        valgrind = ["valgrind", "--quiet", "--tool=callgrind", "--instr-atstart=no"]
        reports = int(
            _meter(case, *map(str, span), under=[*valgrind, f"--callgrind-out-file={out}"])
        )
        totals = [line for line in out.read_text().splitlines() if line.startswith("totals:")]
    count = int(totals[-1].split()[1])
    if count < reports:
        raise RuntimeError("callgrind_control could not switch the counting on")
    yield Figure("A sealed report", count / reports, "instructions", at_most=400_000)


def scaling() -> Iterator[Figure]:
    """Each against 4,500 vehicles in the same minutes of its run."""
    usual = _per_report(_during(scenarios.RIO_NEW_TIMETABLE, EARLY_MINUTES))
    for name, case in (
        ("A report with 500 buses in one garage", scenarios.GARAGE),
        ("A report at 45,000 vehicles", scenarios.TEN_RIOS),
    ):
        ratio = _per_report(_during(case, EARLY_MINUTES)) / usual
        yield Figure(name, ratio, "times the usual", at_most=1.3)
    yield Figure("Peak memory, 45,000 vehicles", _peak_mb(scenarios.TEN_RIOS), "MB")


def memory() -> Iterator[Figure]:
    yield Figure("Peak memory, 4,500 vehicles", _peak_mb(scenarios.RIO_SEALED), "MB", at_most=200)
    peak_mb = _peak_mb(scenarios.RIO_NEW_TIMETABLE)
    yield Figure("Peak memory while the timetable changes", peak_mb, "MB", at_most=200)
    yield Figure(
        "Peak memory with 12 timetables kept", _peak_mb(scenarios.RIO_ALL_TIMETABLES), "MB"
    )
    # In this process, the book would fill memory that the simulator has freed.
    with multiprocessing.get_context("spawn").Pool(1) as fresh:
        book_mb = fresh.apply(_full_book_mb)
    yield Figure(f"A full book of {FINES_MAX:,} open fines adds", book_mb, "MB")


def _full_book_mb() -> float:
    """Each fine has as many places as any is kept with."""
    book, chance = Book(), random.Random(0)
    before, _ = memory_bytes()
    for time in range(1_772_000_000, 1_772_000_000 + FINES_MAX):
        key, terms = chance.getrandbits(63), (False, time, 1_209_600, "Aurora", "BRL", 100_00)
        book.add(Entry(key, time, *terms, "off_route", "101", time, time, bytes(24 * 8)))
    return (memory_bytes()[0] - before) / _MB


def days() -> Iterator[Figure]:
    """The first day and a half fill the histories, so growth is counted from the second."""
    case, last = scenarios.LONG_RUN, scenarios.LONG_RUN_DAYS
    peaks_mb = {}
    for day in range(1, last + 1):
        costs = _during(case, range((day - 1) * 1440, day * 1440))
        peaks_mb[day] = max(cost.resident_bytes for cost in costs) / _MB
        yield Figure(f"Memory on day {day}, 30 vehicles", peaks_mb[day], "MB")
    growth_mb = (peaks_mb[last] - peaks_mb[2]) / (last - 2)
    yield Figure("Growth from the second day on", growth_mb, "MB a day", at_most=0.25)


def inputs() -> Iterator[Figure]:
    """The costliest input of each sort, at 4,500 vehicles."""
    worst: dict[str, float] = {}
    for case in (scenarios.RIO_SEALED, scenarios.RIO_SIGNED, scenarios.RIO_NEW_TIMETABLE):
        costs = _replay(case)
        check_s = _check_s(costs)
        for cost in costs:
            sort = _sort_of(cost, case, outage_end=costs[-1].time)
            worst[sort] = max(worst.get(sort, 0), cost.cpu_s / check_s)
    for sort, checks in worst.items():
        yield Figure(f"Costliest input: {sort}", checks, _CHECKS, at_most=_INPUT_CHECKS_MAX)


def _sort_of(cost: Cost, case: Case, outage_end: int) -> str:
    if cost.time == outage_end:
        return "after an outage of three days"
    if not cost.kind.endswith(("batch", "keys", "tick")):
        return {"timetable": "timetable commit"}.get(cost.kind, cost.kind.replace("_", " "))
    if case.republish and cost.time >= case.time(case.republish.start):
        return "as a new timetable takes effect"
    return "batch or tick in service"


@cache
def _replay(case: Case) -> list[Cost]:
    return msgspec.json.Decoder(Cost).decode_lines(_meter(case))


def _meter(case: Case, *arguments: str, under: Sequence[str] = (), module: str = "meter") -> bytes:
    command = [*under, sys.executable, "-m", f"benchmarks.{module}", str(case.log()), *arguments]
    # The machine has one core, and BLAS threads that spin would count as CPU time.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=scenarios.ROOT, env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"{case.name}: {done.stderr.decode(errors='replace').strip()[-500:]}")
    return done.stdout


def _during(case: Case, minutes: range) -> list[Cost]:
    start, end = case.time(minutes.start), case.time(minutes.stop)
    return [cost for cost in _replay(case) if start <= cost.time < end]


def _reports(costs: list[Cost]) -> int:
    return sum(cost.reports for cost in costs)


def _check_s(costs: list[Cost]) -> float:
    return statistics.median(cost.check_s for cost in costs)


def _per_report(costs: list[Cost]) -> float:
    return sum(cost.cpu_s for cost in costs) / _reports(costs) / _check_s(costs)


def _peak_mb(case: Case) -> float:
    return _replay(case)[-1].peak_bytes / _MB
