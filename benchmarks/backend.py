"""The back-end's time and memory. Time is CPU time, in units of one signature check."""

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


def cpu() -> Iterator[Figure]:
    signed = _during(scenarios.RIO_SIGNED, STEADY_MINUTES)
    yield Figure("One bare signature check", _check_s(signed) * 1e6, "µs")
    yield Figure("A signed report, 4,500 vehicles", _per_report(signed), _CHECKS, at_most=2.0)
    vouched = _during(scenarios.RIO_VOUCHED, STEADY_MINUTES)
    yield Figure("A vouched report, 4,500 vehicles", _per_report(vouched), _CHECKS, at_most=1.0)
    minutes = len(STEADY_MINUTES)
    yield Figure("Reports a minute, witnesses' included", _reports(signed) / minutes, "")
    for name, costs in (("signed", signed), ("vouched", vouched)):
        yield Figure(f"Inputs a minute, {name}", sum(c.size for c in costs) / minutes / 1e3, "kB")
    yield Figure("Notices a minute", sum(c.notice_bytes for c in signed) / minutes / 1e3, "kB")


def instructions() -> Iterator[Figure]:
    """Vouched reports take the same path as signed ones, less the signature."""
    if not shutil.which("valgrind"):
        raise RuntimeError("counting instructions needs valgrind, which is not installed")
    case = scenarios.RIO_VOUCHED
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
    yield Figure("A report outside its signature", count / reports, "instructions", at_most=400_000)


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
    yield Figure("Peak memory, 4,500 vehicles", _peak_mb(scenarios.RIO_SIGNED), "MB", at_most=200)
    peak_mb = _peak_mb(scenarios.RIO_NEW_TIMETABLE)
    yield Figure("Peak memory while the timetable changes", peak_mb, "MB", at_most=200)
    yield Figure(
        "Peak memory with 12 timetables kept", _peak_mb(scenarios.RIO_ALL_TIMETABLES), "MB"
    )
    yield Figure(f"A full book of {FINES_MAX:,} open fines adds", _full_book_mb(), "MB")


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
    for case in (scenarios.RIO_SIGNED, scenarios.RIO_NEW_TIMETABLE):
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
    if cost.kind not in ("signed_batch", "tick"):
        return {"timetable": "timetable commit"}.get(cost.kind, cost.kind.replace("_", " "))
    if case.republish and cost.time >= case.time(case.republish.start):
        return "as a new timetable takes effect"
    return "batch or tick in service"


@cache
def _replay(case: Case) -> list[Cost]:
    return msgspec.json.Decoder(Cost).decode_lines(_meter(case))


def _meter(case: Case, *arguments: str, under: Sequence[str] = ()) -> bytes:
    command = [*under, sys.executable, "-m", "benchmarks.meter", str(case.log()), *arguments]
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
