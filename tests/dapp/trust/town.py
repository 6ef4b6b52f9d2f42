"""A seeded town of buses on a street grid, whose devices can be made to fail or to lie."""

import math
import random
from collections import defaultdict
from dataclasses import dataclass, field

from msgspec.structs import replace

from busproof.wire import admin
from busproof.wire.position_notices import TrustNotice
from busproof.wire.position_rules import FIELD
from busproof.wire.reports import Fix, Report
from busproof.wire.rules import Rules
from tests.harness import GATEWAY, MIDNIGHT, Backend, place

OPERATORS = "ABCD"
BLOCK_M = 150


def backend(**rules):
    """A deployment with four operators, which publishes every verdict."""
    result = Backend(rules=Rules(positions=replace(FIELD, publish_verdicts=True, **rules)))
    operators = tuple(admin.Operator(name) for name in OPERATORS[2:])
    gateways = (admin.Gateway(GATEWAY, tuple(OPERATORS)),)
    assert result.command(admin.Enrol(operators=operators, gateways=gateways)).accepted
    return result


def reports_of(number, rows, **fields):
    """Rows are (second since midnight, east_m, north_m, numbers heard or None, speed or not)."""
    by_minute = defaultdict(list)
    for row in rows:
        by_minute[row[0] // 60].append(row)
    for minute, own in by_minute.items():
        heard = None if own[0][3] is None else defaultdict(int)
        for slot, row in enumerate(own):
            for other in row[3] or ():
                heard[other] |= 1 << slot
        fixes = [Fix(row[0] % 60, *place(row[1], row[2]), *row[4:]) for row in own]
        yield Report(number, MIDNIGHT // 60 + minute, fixes, heard=heard, **fields)


def listed(back, name, table="verdicts"):
    """A vehicle's verdict, or gate, in each minute in which it reported."""
    return [
        value
        for notice in back.notices(TrustNotice)
        for value, numbers in getattr(notice, table).items()
        if back.numbers[name] in numbers
    ]


def drive(rng, seconds, blocks):
    """A position for each second: from corner to corner, with a wait at some."""
    path, here = [], (rng.randrange(blocks), rng.randrange(blocks))
    while len(path) < seconds:
        steps = [(here[0] + x, here[1] + y) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))]
        to = rng.choice([step for step in steps if min(step) >= 0 and max(step) < blocks])
        took = rng.randint(14, 25)
        shares = [0] * rng.choice((0, 0, 15)) + [k / took for k in range(took)]
        for share in shares:
            path.append(
                tuple((a + (b - a) * share) * BLOCK_M for a, b in zip(here, to, strict=True))
            )
        here = to
    return path[:seconds]


@dataclass
class Bus:
    name: str
    operator: str
    path: list
    claim: list | None = None  # What it reports instead of its path.
    forges: bool = False  # It names those that are near its claim.
    deaf: bool = False
    mute: bool = False
    radio: bool = True
    slanders: list = field(default_factory=list)


class Town:
    def __init__(self, seed, buses=60, minutes=6, blocks=7):
        self.rng, self.seconds, self.blocks = random.Random(seed), minutes * 60, blocks
        self.buses = [Bus(f"bus{k}", OPERATORS[k % 4], self.route()) for k in range(buses)]

    def route(self):
        return drive(self.rng, self.seconds, self.blocks)

    def lie(self, buses):
        for bus in buses:
            bus.claim, bus.forges = self.route(), True
        return {bus.name for bus in buses}

    def play(self, back=None, loss=0.2, error_m=8, range_m=100, every_s=10):
        back = back or backend()
        for operator in sorted({bus.operator for bus in self.buses}):
            back.enrol(
                *(bus.name for bus in self.buses if bus.operator == operator), operator=operator
            )
        played = []
        for bus in self.buses:
            rows = []
            for second in range(self.rng.randrange(every_s), self.seconds, every_s):
                east, north = (self.rng.gauss(x, error_m) for x in (bus.claim or bus.path)[second])
                heard = [
                    back.numbers[other.name] for other in self._heard(bus, second, loss, range_m)
                ]
                rows.append((second, east, north, heard if bus.radio else None))
            played += reports_of(back.numbers[bus.name], rows)
        back.play(played)
        back.wait(200)
        return back

    def _heard(self, bus, second, loss, range_m):
        here = (bus.claim if bus.forges else bus.path)[second]
        for other in self.buses:
            there = (other.claim if bus.forges and other.forges else other.path)[second]
            in_range = math.dist(here, there) <= range_m
            audible = in_range and other is not bus and other.radio and not (bus.deaf or other.mute)
            if (not in_range if other in bus.slanders else audible) and self.rng.random() >= loss:
                yield other


def fined(back):
    return {fine.vehicle for fine in back.fines()}
