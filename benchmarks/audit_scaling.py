"""`busproof audit` on a recording, and on one ten times as long: time and peak memory."""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import shuttles
from benchmarks.figures import Figure

_BUSES = 200
_TRIPS = 5
_FIX_EVERY_S = 10


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # The same lines with one bus on one trip: what an audit costs before any rows.
        _, start_s, _ = _audit(folder / "start-up", buses=1, trips=1)
        rows, before_s, short_mb = _audit(folder / "before", _BUSES, _TRIPS)
        _, long_s, long_mb = _audit(folder / "long", _BUSES, 10 * _TRIPS)
        _, after_s, _ = _audit(folder / "after", _BUSES, _TRIPS)
    short_s = (before_s + after_s) / 2  # On both sides, as a shared machine's speed drifts.
    yield Figure(f"audit of {rows:,} rows: CPU", short_s, "s")
    yield Figure(f"audit of {10 * rows:,} rows: CPU", long_s, "s")
    growth = (long_s - start_s) / (short_s - start_s)
    yield Figure("audit of ten times the rows: CPU after start-up", growth, "times", at_most=12)
    yield Figure(f"audit of {rows:,} rows: peak memory", short_mb, "MB")
    yield Figure(f"audit of {10 * rows:,} rows: peak memory", long_mb, "MB", at_most=300)
    yield Figure("audit of ten times the rows: peak memory", long_mb / short_mb, "times", at_most=2)


def _audit(folder: Path, buses: int, trips: int) -> tuple[int, float, float]:
    """The rows, CPU seconds and peak megabytes. The file is by bus and backwards in time."""
    folder.mkdir()
    timetable = shuttles.write_timetable(folder / "gtfs", _BUSES, trips)
    rows = (
        row
        for line in range(buses)
        for trip in reversed(range(trips))
        for row in reversed(list(shuttles.drive(line, trip, every_s=_FIX_EVERY_S)))
    )
    positions = shuttles.write_csv(folder / "positions.csv", rows)
    arguments = [positions, "--timetable", timetable, "--complete", "--out", folder / "out"]
    command = [sys.executable, "-m", "benchmarks.audit_scaling", *map(str, arguments)]
    cpu_s, peak_mb = map(float, subprocess.check_output(command).split())
    return buses * trips * shuttles.CYCLE_S // _FIX_EVERY_S, cpu_s, peak_mb


def _measure(arguments: list[str]) -> None:
    """Run in a small process of its own, as a child's peak counts its parent's."""
    command = [sys.executable, "-m", "busproof_tools", "audit", *arguments]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


if __name__ == "__main__":
    _measure(sys.argv[1:])
