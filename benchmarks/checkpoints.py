"""What checkpoints save a disputer, and what they cost. Time is CPU time."""

import random
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import msgspec

from benchmarks import scenarios
from benchmarks.figures import Figure
from benchmarks.meter import SignatureCheck
from busproof.app import App
from busproof.ledger.book import Book, Entry
from busproof.ledger.ledger import FINES_MAX
from busproof.wire import admin, notices
from busproof.wire.envelope import Input
from busproof.wire.settlement import DAY_S
from busproof_tools.checkpoints import files
from busproof_tools.checkpoints.resumable import Resumable
from busproof_tools.explain.gather import gather
from busproof_tools.inputs import Sequencer
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation
from busproof_tools.verify.files import read_inputs

_DAYS = 30
_TOWN = Scenario(vehicles=30, minutes=90, signed=False)
_MB = 1e6
_DRIVES_BYTES_PER_DAY = 12_000_000  # Some 3.7 million, which wait for late reports.
_CHECKS = "signature checks"


def disputes() -> Iterator[Figure]:
    """A town that runs for an hour and a half on each of 30 mornings."""
    with tempfile.TemporaryDirectory() as scratch:
        month, first_day, folder = (Path(scratch, name) for name in ("month", "day", "kept"))
        _write_mornings(month, _DAYS)
        _write_mornings(first_day, 1)
        log, fines = read_inputs(month), []
        started = time.process_time()
        for _, outcome in Resumable(log.genesis, folder, log.origin()).steps():
            decoded = map(notices.decode, outcome.notices)
            fines += [n for n in decoded if isinstance(n, notices.Fine) and n.vehicle]
        yield Figure("Replaying the 30 days once", time.process_time() - started, "s")
        if fines[-1].start // DAY_S - fines[0].start // DAY_S != _DAYS - 1:
            raise RuntimeError("the first or the last day has no fine")

        def explain_s(fine: notices.Fine, path: Path, kept: Path | None) -> float:
            origin = read_inputs(path).origin
            return _cpu_s(lambda: gather(fine.id, log.genesis, origin(), folder=kept))

        first_s, last_s = (explain_s(fine, month, folder) for fine in (fines[0], fines[-1]))
        yield Figure("Explaining a fine of the first day", first_s, "s")
        yield Figure("One of the last day", last_s / first_s, "times that", at_most=2)
        alone_s = explain_s(fines[0], first_day, None)
        yield Figure(
            "Against a replay of the first day alone", last_s / alone_s, "times", at_most=2
        )


def _write_mornings(path: Path, days: int) -> None:
    with path.open("wb") as file:
        log, start = Sequencer(_TOWN.genesis, file), Simulation(_TOWN).start
        for day in range(days):
            morning = start + day * DAY_S
            for item in Simulation(replace(_TOWN, start=morning)).inputs():
                # A simulation ends with ticks some days later.
                log.add(item.sender, min(item.timestamp, morning + 4 * 3600), item.payload)


def rio() -> Iterator[Figure]:
    """The state of 4,500 vehicles in full service."""
    log = read_inputs(scenarios.RIO_VOUCHED.log())
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run = Resumable(log.genesis, folder, log.origin())
        end = scenarios.RIO_VOUCHED.time(scenarios.STEADY_MINUTES.stop)
        for item in takewhile(lambda item: item.timestamp < end, log.inputs()):
            run.advance(item)
        yield Figure("Writing a checkpoint, 4,500 vehicles", _cpu_s(run.save, 1), "s")
        path, journal = max(folder.glob("*.checkpoint")), max(folder.glob("*.journal"))
        yield Figure(
            "Reading it", _cpu_s(lambda: files.read_state(path, files.read_header(path))), "s"
        )
        yield Figure("Its file", path.stat().st_size / _MB, "MB")
        hours = scenarios.STEADY_MINUTES.stop / 60
        yield Figure("The journal", journal.stat().st_size / _MB / hours, "MB an hour")
    app, sizes = run.app, [0]
    app.save(lambda piece: sizes.append(len(piece)))
    yield Figure("The state, expanded", sum(sizes) / _MB, "MB")
    for name, days in (("The input that hashes it", 0), ("The same with 3 days' drives kept", 3)):
        vars(app._state)["drives"] = bytearray(days * _DRIVES_BYTES_PER_DAY)
        checks, digest = _new_day(app)
        if digest is None:
            raise RuntimeError(f"{name}: the state is too large to be hashed")
        yield Figure(name, checks, _CHECKS, at_most=10_000)
    _fill(app._state.ledger._book, app._state.clock.now + 9 * DAY_S)
    name = "With a full book of fines too, which gets no hash"
    yield Figure(name, _new_day(app)[0], _CHECKS, at_most=10_000)


def _fill(book: Book, deadline: int) -> None:
    chance, terms = random.Random(0), (False, 0, 1_209_600, "Aurora", "BRL", 100_00)
    for second in range(FINES_MAX):
        key, places = chance.getrandbits(63), bytes(24 * 8)
        book.add(Entry(key, deadline, *terms, "off_route", "101", second, second, places))


def _new_day(app: App) -> tuple[float, str | None]:
    """The clock is set back a day, so that the next tick opens one with the fleet in service.

    Returns that tick's cost in signature checks, and the hash.
    """
    clock, city = app._state.clock, app._state.registry.city
    rules = msgspec.structs.replace(scenarios.EVERY_CHECK, checkpoints=True)
    index, now = clock.input_index + 1, clock.now
    app.advance(Input(index, city, index, now, admin.encode(admin.SetRules(rules))))
    clock.now -= DAY_S
    started = time.process_time()
    outcome = app.advance(Input(index + 1, city, index + 1, now, admin.encode(admin.Tick())))
    spent_s = time.process_time() - started
    check_s = statistics.median(SignatureCheck().cpu_s() for _ in range(9))
    if not isinstance(notice := notices.decode(outcome.notices[0]), notices.CheckpointNotice):
        raise RuntimeError("the new day's first input published no hash")
    return spent_s / check_s, notice.hash


def _cpu_s(work: Callable[[], object], times: int = 3) -> float:
    spent = []
    for _ in range(times):
        started = time.process_time()
        work()
        spent.append(time.process_time() - started)
    return min(spent)
