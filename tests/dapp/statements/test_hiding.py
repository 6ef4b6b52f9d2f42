"""No way of leaving out fixes or ids lowers what an operator pays."""

import csv
import os
import random
from decimal import Decimal

import pytest

from busproof_tools.audit.run import Request, run_audit
from busproof_tools.feeds.rules import load_rules
from tests.dapp.statements.contracts import rules, statement, summed
from tests.town import EIGHT, Town, drive, reported

ROUNDS = int(os.environ.get("HIDING_ROUNDS", 3))
ROUTES = {
    "timed": [(0, 0), (4000, 0)],
    "branch": [(0, 10), (2000, 10), (2000, 2000)],
    "frequent": [(4000, 3000), (0, 3000)],
}


def hide(rng, rows, bus, time):
    """The rows that remain when some buses go silent or sparse, for some or all of their time."""
    buses = sorted({bus(row) for row in rows})
    for chosen in rng.sample(buses, rng.choice([1, 1, 2, len(buses) // 2])):
        start = time(rng.choice([row for row in rows if bus(row) == chosen]))
        span_s, share = rng.choice(
            [(90, 1), (230, 1), (600, 1), (9999, 1), (9999, 0.9), (9999, 0.5)]
        )
        rows = [
            row
            for row in rows
            if bus(row) != chosen or abs(time(row) - start) * 2 > span_s or rng.random() > share
        ]
    return rows


def untidy_day(rng):
    """Buses run late, early and at their own pace; some turn back, cut a corner or do not come."""
    town, rows = Town(), []
    for number, (line, corners) in enumerate(ROUTES.items()):
        town.pattern(corners, (0, 1000, 2000, 3000, 3990), line)
        starts = range(EIGHT + 60 * number, EIGHT + 2400, 480)
        if line == "frequent":
            town.trip(line, EIGHT, number, every=[(starts[0], starts[-1] + 1, 480)])
        for start in starts:
            if line != "frequent":
                town.trip(f"{line}{start}", start, number)
            first, last = corners[0], corners[-1]
            middle = (first[0] + corners[1][0]) // 2, first[1]
            way = rng.choice([corners] * 4 + [[first, middle, first], [first, last], [first, 900]])
            delay_s, pace = rng.choice([0, 0, 280, 400, 700, -100]), rng.uniform(3.5, 6.5)
            bus, trip = len({row[0] for row in rows}) + 1, town.table.trips[-1].id
            for at, east, north in drive(start + delay_s, *way, 30, pace_m_s=pace, step_s=20):
                rows.append(
                    (bus, trip, line, (at, east + rng.gauss(0, 9), north + rng.gauss(0, 9)))
                )
    return town, rows


def cost_cents(town, rows):
    duties = {row[:3]: [] for row in rows}
    for row in rows:
        duties[row[:3]].append(row[3])
    runs = [reported(fixes, trip, line, bus) for (bus, trip, line), fixes in duties.items()]
    backend = summed(town.open(rules(), buses=15), *runs, until=EIGHT + 5400)
    return statement(backend).deduction_cents + sum(fine.amount_cents for fine in backend.fines())


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_on_simulated_days(seed):
    rng = random.Random(seed)
    town, rows = untidy_day(rng)
    honest = cost_cents(town, rows)
    assert 0 < honest == cost_cents(town, [(row[0], "", "", row[3]) for row in rows])
    for _ in range(4):
        assert cost_cents(town, hide(rng, rows, lambda r: r[0], lambda r: r[3][0])) >= honest


def test_on_a_real_day(shared_data, tmp_path):
    rng, folder = random.Random(ROUNDS), shared_data / "washington"
    with (folder / "positions.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["vehicle.timestamp"]) < 1771264800]
    rows.sort(key=lambda row: row["vehicle.timestamp"])

    def cost(kept):
        with (tmp_path / "positions.csv").open("w") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows([rows[0], *kept, rows[-1]])  # The recording keeps its span.
        out, terms = tmp_path / "out", load_rules("contract")
        run_audit(Request([tmp_path / "positions.csv"], out, folder / "gtfs.zip", terms, True))
        amounts = []
        for name, column in (("fines.csv", "amount"), ("statement.csv", "deductions")):
            amounts += [
                row[column] for row in csv.DictReader((out / name).read_text().splitlines())
            ]
        return sum(map(Decimal, amounts))

    honest, no_ids = cost(rows), {"vehicle.trip.trip_id": "", "vehicle.trip.route_id": ""}
    assert 0 < honest == cost([row | no_ids for row in rows])
    for _ in range(ROUNDS - 1):
        kept = hide(rng, rows, lambda r: r["id"], lambda r: int(r["vehicle.timestamp"]))
        assert cost(kept) >= honest
