"""What statements cost at Rio's size, where three days of drives wait and one is summed.

    python -m benchmarks.period LOG UNTIL

Simulating days of 4,500 buses would take hours. So the back-end replays the usual 80 minutes, and
its store is then filled with a drive for each link of each planned trip: 3% missing, and the rest
up to 12 minutes late. The summing, the notices and the statement are the back-end's own.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.figures import Figure
from benchmarks.meter import SignatureCheck, memory_bytes
from busproof.app import App
from busproof.arithmetic.columns import ints
from busproof.statements.plan import Plan, Watched
from busproof.statements.store import LIVE, Stored
from busproof.wire import admin, log, notices
from busproof.wire.envelope import Input
from busproof.wire.statement_notices import ProofNotice

_DAY_S = 86_400
_LOT_S = 900  # The back-end stores drives so often.
_REPORTS_A_DAY = 4500 * 18 * 60


def run() -> Iterator[Figure]:
    from benchmarks import scenarios  # The measured process holds no simulator.

    case = scenarios.RIO_VOUCHED
    replayed = case.log(), case.time(scenarios.STEADY_MINUTES.stop)
    command = [sys.executable, "-m", "benchmarks.period", *map(str, replayed)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=scenarios.ROOT, env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode(errors="replace").strip()[-500:])
    yield from msgspec.json.decode(done.stdout, type=list[Figure])


def _fill(app: App, days: int) -> int:
    """Returns the drives of one day. They are made up in another process, and its memory."""
    store, count = app._state.statements._terms[-1].evidence.store, 0
    with tempfile.TemporaryDirectory() as scratch:
        maker = multiprocessing.get_context("fork").Process(target=_make_up, args=(app, scratch))
        maker.start()
        maker.join()
        if maker.exitcode:
            sys.exit("the drives could not be made up")
        for later in range(days):
            for lot in sorted(Path(scratch).iterdir()):
                operator, link, left = np.load(lot)
                left += later * _DAY_S
                store.put(operator, Stored(link, left, left, np.full(len(link), LIVE)))
                count += len(link)
    return count // days


def _make_up(app: App, directory: str) -> None:
    """Write a file for each lot, with the operator, link and time of its drives."""
    term, registry = app._state.statements._terms[-1], app._state.registry
    day, streets, rng = term.days[0], term.evidence.streets, np.random.default_rng(0)
    pattern, parts = streets.network.trip_pattern[day.departures.trip], []
    for number in np.unique(pattern).tolist():
        plan = Plan(number, day.departures.take(pattern == number), streets, [])
        watched = Watched(0, np.ones(1, np.bool_))
        due = ints([plan.slots(at, watched, day.contract).due for at in range(len(plan.links))])
        ran = rng.random(due.shape[1]) > 0.03
        left = (due + ints(rng.triangular(-60, 0, 720, due.shape[1])))[:, ran]
        line = streets.network.lines[streets.network.line[number]]
        operator = registry.operator_ids.index(
            registry.operator_of_line(line.id, line.agency) or ""
        )
        link = plan.links.repeat(left.shape[1])
        parts.append(np.stack((np.full(len(link), operator), link, left.ravel())))
    drives = np.concatenate(parts, axis=1)
    lots = drives[-1] // _LOT_S
    for lot in np.unique(lots).tolist():
        np.save(Path(directory) / str(lot), drives[:, lots == lot])


def _measure(path: str, end: int) -> list[Figure]:
    with Path(path).open("rb") as file:
        genesis, inputs = log.read(file)
        app = App(genesis)
        for last in takewhile(lambda item: item.timestamp < end, inputs):
            app.advance(last)
    state, yardstick = app._state, SignatureCheck()
    day = state.statements._terms[-1].days[0]
    drives = _fill(app, day.contract.late_report_days + 1)
    # No tick came in the rest of that day, and an excused trip would be quicker to sum.
    day.contract = msgspec.structs.replace(day.contract, excuse_unticked=False, period="day")

    now, index = day.end + day.contract.late_report_days * _DAY_S + 2 * 3600, last.index
    costs, planned_m, proven_m, notice_bytes = [], 0, 0, 0
    while not planned_m or state.statements.has_backlog:
        index += 1
        started = time.process_time()
        outcome = app.advance(
            Input(index, genesis.city.lower(), index, now, admin.encode(admin.Tick()))
        )
        costs.append((time.process_time() - started) / yardstick.cpu_s())
        if len(outcome.reports) > 1 or len(costs) > 10_000:
            sys.exit(f"the day was not summed: {outcome.reports[-1][:300]!r}")
        for payload in outcome.notices:
            if payload.startswith(b'{"type":"proof"'):
                proof = notices.decode(payload)
                assert isinstance(proof, ProofNotice)
                planned_m += proof.figures.planned_m
                proven_m += proof.figures.proven_m
                notice_bytes += len(payload)
    checks = "signature checks"
    return [
        Figure("Planned in a day", planned_m / 1000, "km"),
        Figure("Drives in a day", drives, ""),
        Figure("Of the planned distance, proven", 100 * proven_m / planned_m, "%", at_least=95),
        Figure(
            "Peak memory, with three days of drives", memory_bytes()[1] / 1e6, "MB", at_most=200
        ),
        Figure("Costliest input as a day is summed", max(costs), checks, at_most=10_000),
        Figure("Inputs that sum a day", len(costs), ""),
        Figure("Summing, for each report of the day", sum(costs) / _REPORTS_A_DAY, checks),
        Figure("Proof notices of a day", notice_bytes / 1e6, "MB"),
    ]


if __name__ == "__main__":
    sys.stdout.buffer.write(msgspec.json.encode(_measure(sys.argv[1], int(sys.argv[2]))))
