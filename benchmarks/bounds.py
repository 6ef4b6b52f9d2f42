"""Fill every bounded table at once, and see that the back-end fits the machine's memory.

    python -m benchmarks.bounds [DIVISOR]    # Each table to 1/DIVISOR of its bound

A new table needs a function in FILLERS. tests/machine/test_bounds.py fails on one that stays empty.
"""

import random
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterator
from functools import cached_property

from benchmarks.figures import Figure
from benchmarks.meter import memory_bytes
from benchmarks.scenarios import ROOT
from busproof import term
from busproof.app import App
from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import ints
from busproof.city import registry, rulebook, timetables
from busproof.epochs import admission, load
from busproof.ledger import ledger, waivers
from busproof.ledger.book import Entry
from busproof.statements import late_reports, store, witnessing
from busproof.tracking.track import Track
from busproof.wire import admin, batch, compact, reports, seals, timetable
from busproof.wire.codes import Code
from busproof.wire.contract_rules import Contract
from busproof.wire.envelope import Genesis
from busproof.wire.notice_base import Point
from busproof.wire.remarks import Remark
from busproof.wire.rules import Rules
from busproof.wire.succession import PLACES_MAX
from busproof.wire.types import Area
from busproof_tools.inputs import Sequencer, enrolment_payloads

FLEET = (
    load.MINUTE_MAX.reports
)  # With so many fixes and sightings each, all three are at the bound.
_FIXES, _HEARD = load.MINUTE_MAX.fixes // FLEET, load.MINUTE_MAX.sightings // FLEET
RAM_SHARE_MAX = 0.75  # The rest is for the kernel, the rollup server and another allocator.

_CITY = "0x" + "c1" * 20
_START = 1_772_449_200
_GRACE_S = 600  # The longest, which keeps the most minutes open.
_MINUTES = 16
_STOPS = 30  # With more, a timetable with every count at its bound is refused for its bytes.
_STEP_E5 = 30  # Between a shape's points, and between a bus's fixes.
_MB = 1e6


def ram_bytes() -> int:
    config = tomllib.loads((ROOT / "cartesi.toml").read_text())
    return int(config["machine"]["ram_length"].removesuffix("Mi")) << 20


def _name(number: int, length: int = 120) -> str:
    """The longest in bytes: no character takes more than this one."""
    return str(number).rjust(length, "\N{BUS}")


def _address(number: int) -> str:
    return f"0x{number + 1:040x}"


class Filling:
    def __init__(self, divisor: int) -> None:
        self.app, self._log = App(Genesis(_CITY)), Sequencer(Genesis(_CITY))
        self.state = self.app._state
        self.now, self._divisor = _START - 60, divisor

    def share(self, bound: int) -> int:
        return max(bound // self._divisor, min(bound, 2))

    def send(self, payload: bytes | admin.Command, sender: str = _CITY) -> None:
        """What is refused, or lost to a fault, would take no memory."""
        payload = payload if isinstance(payload, bytes) else admin.encode(payload)
        outcome = self.app.advance(self._log.add(sender, self.now, payload))
        troubles = (Code.INTERNAL_FAULT.encode(), b'"row"')
        if not outcome.accepted or any(t in report for report in outcome.reports for t in troubles):
            raise RuntimeError(f"an input was not taken whole: {outcome.reports[-1][:300]!r}")

    @cached_property
    def counts(self) -> dict[str, int]:
        bounds = registry._COUNTS_MAX | timetable.COUNTS_MAX | {"fleet": FLEET}
        return {table: self.share(bound) for table, bound in bounds.items()}

    def origin(self, line: int) -> tuple[int, int]:
        """Lines run north, side by side."""
        return -22_90000 + line % 4 * 20_000, -43_60000 + line // 4 * 150


def _rules(filling: Filling) -> None:
    for number in range(filling.share(rulebook._VERSIONS_MAX)):
        rules = Rules(_name(number, 200), grace_s=_GRACE_S, contract=Contract(witnesses=True))
        filling.send(admin.SetRules(rules))


def _registry(filling: Filling) -> None:
    counts, chance = filling.counts, random.Random(0)
    names = tuple(_name(number) for number in range(counts["operators"]))
    listed = filling.share(registry._LISTED_LINES_MAX) // len(names)
    operators = (
        admin.Operator(
            name, _name(n, 200), _address(n), tuple(_name(n * listed + k) for k in range(listed))
        )
        for n, name in enumerate(names)
    )
    # The fleet comes first, and is vouched for. An input holds a gateway with 100 operators.
    devices = (
        admin.Device(
            _name(n),
            "vehicle",
            names[n % len(names) % 100],
            chance.randbytes(32).hex() if n >= counts["fleet"] else None,
        )
        for n in range(counts["devices"])
    )
    zones = (admin.Zone(_name(n), Area(n * 5000, 0, 2000)) for n in range(counts["zones"]))
    enrolment = admin.Enrol(
        tuple(operators),
        tuple(devices),
        tuple(admin.Gateway(_address(n), names[:100]) for n in range(counts["gateways"])),
        tuple(zones),
        tuple(map(_address, range(counts["tickers"]))),
    )
    for payload in enrolment_payloads(enrolment):
        filling.send(payload)


def _timetable(filling: Filling) -> list[bytes]:
    """Every count at its bound. Ids have 40 characters, and patterns 30 stops."""
    counts, table = filling.counts, timetable.Timetable([], [], [], [], [])
    lines, cells = counts["lines"], timetables._CELLS_MAX // timetable.COUNTS_MAX["patterns"]
    points = _STOPS
    while _cells(points + 10) < cells * 0.95:
        points += 10
    table.lines.extend(
        timetable.Line(f"{n:040}", f"{n}", "x" * 200, _name(0)) for n in range(lines)
    )
    for number in range(counts["patterns"]):
        lat_e5, lon_e5 = filling.origin(number % lines)
        steps = [lat_e5, *[_STEP_E5] * (points - 1)], [lon_e5, *[0] * (points - 1)]
        lats, lons = (ints(axis).cumsum() for axis in steps)
        along_dm = geo.along_dm(lats, lons)
        stops = [
            timetable.Stop(f"{at:040}", "x" * 40, at, int(lats[at]), lon_e5, int(along_dm[at]))
            for at in range(0, points, points // _STOPS)[:_STOPS]
        ]
        table.patterns.append(timetable.Pattern(number % lines, "", True, 0, "", *steps, stops))
    times = [stop * 40 for stop in range(_STOPS)]
    table.timings.extend([timetable.Timing(times, times, [*range(_STOPS)])] * counts["timings"])
    table.trips.extend(
        timetable.Trip(f"{n:040}", n % counts["patterns"], n % counts["timings"], 0, n % 1200 * 60)
        for n in range(counts["trips"])
    )
    first = _START // 86_400 * 86_400
    table.days.extend(
        timetable.Day("2026-03-02", first + n * 86_400, [0]) for n in range(counts["days"])
    )
    return timetable.encode(table, "UTC")


def _cells(points: int) -> int:
    lats = ints([-22_90000 + point * _STEP_E5 for point in range(points)])
    return len(geometry.path_of(lats, ints([-43_60000] * points)).cell)


def _timetables(filling: Filling) -> None:
    """They come too fast for any to be retired, and the last takes over in service.

    One is sent, and its rows are copied for the others, and for one more that is never committed.
    """
    store, kept = filling.state.timetables, timetables._VERSIONS_KEPT
    for chunk in _timetable(filling)[:-1]:
        filling.send(chunk)
    draft = store._draft
    copy = "INSERT INTO part SELECT version + 1, kind, position, body FROM part WHERE version = ?"
    copy += " AND kind != 'size'"  # Each commit adds its own.
    for version in range(1, kept + 1):
        filling.now += 1
        start = _START + 180 if version == kept else None
        filling.send(admin.CommitTimetable(draft.id, draft.chunks, "UTC", start))
        store._db.execute(copy, (version,))
        store._draft = draft


def _waivers(filling: Filling) -> None:
    count = filling.share(waivers.WAIVERS_MAX)
    areas = (Area(0, 0, 2000),) * (waivers.AREAS_MAX // waivers.WAIVERS_MAX)
    for number in range(count):
        lines = tuple(f"{number * 500 + n:0100}" for n in range(500))
        filling.send(
            admin.Waive(_name(number), _START, _START + 86_400, _name(0, 1000), lines, areas)
        )


def _fines(filling: Filling) -> None:
    """Entered directly, as it would take days of reports to earn them."""
    chance, operators = random.Random(0), filling.counts["operators"]
    for number in range(filling.share(ledger.FINES_MAX)):
        terms = (
            _START + 1_209_600,
            False,
            _START,
            1_209_600,
            _name(number % operators),
            "BRL",
            100_00,
        )
        subject = "off_route", _name(0), _START, _START, bytes(PLACES_MAX * 8)
        filling.state.ledger._charge(Entry(chance.getrandbits(63), *terms, *subject))  # type: ignore[arg-type]


def _fleet(filling: Filling) -> None:
    """Each minute is as full as it may be. Most sightings contradict the positions."""
    fleet, lines = filling.counts["fleet"], filling.counts["lines"]
    seconds, everywhere = range(0, 60, 60 // _FIXES), (1 << _FIXES) - 1
    sightings = b"".join(
        reports.SIGHTING.pack(device << reports.FIXES_MAX | everywhere)
        for device in range(1, fleet + 1)
    )
    heard_count = min(_HEARD, fleet // 2)
    for elapsed in range(_MINUTES):
        minute, records = _START // 60 + elapsed, []
        for bus in range(fleet):
            lat_e5, lon_e5 = filling.origin(bus % lines)
            lat_e5 += bus // lines * 50 + elapsed * len(seconds) * _STEP_E5
            (lat, north), (lon, east) = (
                divmod(e5, reports.ORIGIN_UNIT_E5) for e5 in (lat_e5, lon_e5)
            )
            line = reports.key_of(f"{bus % lines:040}")
            parts = [
                reports.REPORT_HEADER.pack(len(seconds), heard_count, bus + 1, 0, line, lat, lon)
            ]
            parts += (
                reports.FIX.pack(north + n * _STEP_E5, east, s, 26, 0, 8)
                for n, s in enumerate(seconds)
            )
            first = bus + 1 if bus + heard_count < fleet else bus - heard_count
            size = reports.SIGHTING.size
            records.append(b"".join(parts) + sightings[first * size : (first + heard_count) * size])
        filling.now = minute * 60 + 65
        for payload in reports.encode_batches(minute, records, signed=False):
            filling.send(payload, _address(0))
        filling.send(admin.Tick())


def _sealed(filling: Filling) -> None:
    """A key chain for every device that has a key, and a second fleet that waits for its keys."""
    epochs, counts, chance = filling.state.epochs, filling.counts, random.Random(0)
    keyed = range(counts["fleet"] + 1, counts["devices"] + 1)
    devices, keys = ints(keyed), seals.key_column(chance.randbytes(seals.KEY_BYTES * len(keyed)))
    epochs._chains.learn(_START // 60, devices, keys, signed=True)
    size = reports.REPORT_HEADER.size + reports.FIXES_MAX * reports.FIX.size + seals.TRAILER_BYTES
    size += reports.HEARD_MAX * (reports.SIGHTING.size + seals.TAG_BYTES)
    room = filling.share(admission._SEALED_BYTES_MAX) // (size + admission._BYTES_PER_RECORD)
    for minute, epoch in epochs._open.items():
        epoch.sealed.unlock(devices, keys)
        senders = devices[: room // len(epochs._open)]
        for first in range(0, len(senders), per_input := compact.EXPANDED_BYTES_MAX // size):
            part = senders[first : first + per_input]
            records = batch.framed(minute, [chance.randbytes(size) for _ in part], sealed=True)
            epoch.sealed.add_sealed(_address(0), part, records)
        epoch.remarks.update((n, Remark(n, 0)) for n in range(1, counts["fleet"] + 1))


def _hours(filling: Filling) -> None:
    """Entered directly, as samples and the statements' records take hours or days to build up."""
    state, share, chance = filling.state, filling.share, random.Random(0)
    assert state.service.term
    for _ in range(share(term._SAMPLES_BYTES_MAX) // 12_000):
        samples = chance.randbytes(12_000 - term._BYTES_PER_TRACK)
        state.service.term._ended.append(Track(1, 0, _START, _START, 0, False, False, 0, samples))
    statements = state.statements
    for shelf in range(share(store.STORE_BYTES_MAX) // 4000):
        shelves = statements._terms[-1].evidence.store._days.setdefault(0, {})
        shelves[shelf] = bytearray(chance.randbytes(4000))
    bits_bytes = witnessing._BITS_BYTES_MAX // witnessing._MINUTES_MAX // 2
    for minute in range(share(witnessing._MINUTES_MAX)):
        sizes = bits_bytes, bits_bytes, 12 * witnessing._SILENT_HEARD_MAX
        listening, heard, silent = map(chance.randbytes, sizes)
        reporting = [*range(1000, 1000 + registry._COUNTS_MAX["operators"])]
        statements._minutes._minutes[minute] = witnessing._Minute(
            listening, heard, silent, reporting
        )
    for n in range(share(late_reports.WAITING_MAX)):
        fixes = chance.randbytes(12 * reports.FIXES_MAX)
        statements.late._waiting.append(late_reports._Waiting(n, n, _START + n, fixes))
    for n in range(share(late_reports.SILENCES_MAX)):
        before, after = (Point(_START + n, n + 1000, n + 2000) for _ in range(2))
        statements.late._silences.append(late_reports._Silence(n, before, after))


FILLERS: dict[str, Callable[[Filling], None]] = {
    "rules": _rules,
    "registry": _registry,
    "waivers": _waivers,  # Before the timetables, or each would read every shape.
    "timetables": _timetables,
    "open fines": _fines,
    "fleet": _fleet,
    "sealed reports": _sealed,
    "samples and statements": _hours,
}


def peaks_bytes(divisor: int) -> dict[str, int]:
    """At the start and after each filler, in a process of its own."""
    command = [sys.executable, "-m", "benchmarks.bounds", str(divisor)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip()[-500:])
    rows = (line.rpartition(" ") for line in done.stdout.splitlines())
    return {name: int(peak) for name, _, peak in rows}


def run() -> Iterator[Figure]:
    *steps, (_, peak) = peaks_bytes(1).items()
    for name, so_far in steps[1:]:
        yield Figure(f"Peak memory, up to the {name}", so_far / _MB, "MB")
    limit_mb = ram_bytes() * RAM_SHARE_MAX / _MB
    yield Figure("Peak memory with every table full", peak / _MB, "MB", at_most=limit_mb)


def _main(divisor: str = "1") -> None:
    filling = Filling(int(divisor))
    print("start", memory_bytes()[1], flush=True)
    for name, fill in FILLERS.items():
        fill(filling)
        print(name, memory_bytes()[1], flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
