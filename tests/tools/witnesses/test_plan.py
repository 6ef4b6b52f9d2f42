"""Plans on networks small enough to work out by hand."""

import csv
import itertools
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from busproof_tools.cli.main import app
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.registry import read_devices
from busproof_tools.witnesses.coverage import Coverage, Route
from busproof_tools.witnesses.methods import METHODS, busiest, greedy, potential_field
from tests.harness import place
from tests.tools.feeds.timetables import gtfs_feeds as feeds


def line(*points):
    return np.array(points, complex)


def test_coverage_runs_along_the_route_and_counts_every_run():
    hairpin = Route(line(0, 5000, 5000 + 300j, 300j), 1)  # Its way back is out of range.
    coverage = Coverage([hairpin, Route(line(9000j, 9000j + 1000), 9.7)], line(2000 + 90j), 100)
    assert coverage.percent([0]) == pytest.approx(100 * 2000 / 20_000, abs=0.2)
    assert Coverage([hairpin], line(2000 - 110j), 100).percent([0]) == 0


def test_a_route_that_passes_twice_is_covered_twice_but_no_metre_counts_twice():
    there_and_back = [Route(line(0, 5000, 0), 1)]
    coverage = Coverage(there_and_back, line(2000, 4500), 100)
    assert coverage.percent([0]) == pytest.approx(40, abs=0.5)
    assert coverage.driven_m[coverage.cells(1)].sum() == pytest.approx(3000, abs=50)


def test_greedy_comes_near_the_best_plan_of_all():
    random = np.random.default_rng(1)
    paths = random.uniform(0, 6000, (6, 3)) + 1j * random.uniform(0, 6000, (6, 3))
    routes = [Route(path, runs) for runs, path in enumerate(paths, 1)]
    sites = np.append(paths[:, 1], (paths[:, 0] + paths[:, 1]) / 2)
    coverage = Coverage(routes, sites, 100)
    best = max(map(coverage.percent, itertools.combinations(range(12), 3)))
    assert coverage.percent(greedy(coverage, np.arange(12), [], 3)) >= 0.95 * best


def test_the_field_drives_apart_what_the_busiest_stops_heap_together():
    routes = [Route(line(0, 10_000), 1), Route(line(4800, 5200), 5)]
    coverage, free = Coverage(routes, np.arange(0, 10_001, 200) + 0j, 50), np.arange(51)
    assert sorted(busiest(coverage, free, [], 3)) == [24, 25, 26]
    spread = sorted([10, *potential_field(coverage, np.delete(free, 10), [10], 3)])
    assert np.diff(spread).min() >= 10


@pytest.mark.parametrize("method", METHODS.values())
@pytest.mark.parametrize("count", [0, 4, 11, 12])
def test_each_method_gives_as_many_different_sites_as_it_can(method, count):
    coverage = Coverage([Route(line(0, 1000), 1)], np.arange(0, 1001, 100) + 0j, 100)
    chosen = method(coverage, np.arange(11), [], count)
    assert len(chosen) == len(set(chosen)) == min(count, 11)


@pytest.fixture
def plan(tmp_path):
    """Trip T runs 6 km once a day. Trip F runs 2 km, elsewhere, twelve times."""
    points = {name: (1000 * k, 0) for k, name in enumerate("abcdefg")}
    points |= {name: (1000 * k, 5000) for k, name in enumerate("xyz")}
    feed = feeds.write_feed(
        tmp_path / "gtfs",
        stops=feeds.stops(**points).replace("Praça y", "<Praça & y>"),
        trips=feeds.TRIPS + "R,W,T,\nR,W,F,\n",
        stop_times=feeds.stop_times(feeds.calls("abcdefg"), feeds.calls("xyz", trip="F")),
        frequencies=feeds.WINDOWS + "F,08:00:00,10:00:00,600,0\n",
        shapes=None,
    )

    def run(count, out="plan.csv", **files):
        options = ["--timetable", feed, "--count", count, "--out", tmp_path / out]
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
            options += [f"--{name}", tmp_path / f"{name}.csv"]
        words = ["witnesses", "plan", *map(str, options)]
        printed = CliRunner().invoke(app, words, catch_exceptions=False).output
        with (tmp_path / out).open() as file:
            return [row["id"] for row in csv.DictReader(file)], printed

    return run


def test_the_plan_follows_the_service_and_is_ready_for_keys(plan, tmp_path):
    ids, printed = plan(2)
    assert ids[0] == "witness-y" and ids[1][-1] in "bcdef"
    assert "1   80.0%" in printed and "2   86.7%" in printed
    header, *rows = (tmp_path / "plan.csv").read_text().splitlines()
    assert header == "id,kind,latitude,longitude"
    keyed = [f"{header},key", *(f"{row},{str(k) * 64}" for k, row in enumerate(rows))]
    (tmp_path / "keyed.csv").write_text("\n".join(keyed))
    first, _ = read_devices(tmp_path / "keyed.csv")
    assert (first.kind, first.lat_e5, first.lon_e5) == ("fixed", *place(1000, 5000))
    titles = ElementTree.parse(tmp_path / "plan.svg").iterfind(".//{*}title")
    assert next(titles).text == "y <Praça & y>"


def test_existing_witnesses_count_and_keep_their_names(plan):
    devices = f"id,kind,lat,lon\nbus,vehicle,,\nwitness-c,fixed,{feeds.degrees((1000, 5000))}\n"
    ids, printed = plan(1, existing=devices, sites="stop_id\ny\nc\n")
    assert ids == ["witness-c-2"] and "0   80.0%" in printed


def test_only_allowed_sites_that_a_bus_passes_are_used(plan):
    sites = f"id;lat;lon\na;;\nshop;{feeds.degrees((3000, 60))}\nfar;{feeds.degrees((0, 900))}"
    ids, printed = plan(3, sites=sites.replace(",", ";"))
    assert ids == ["witness-shop", "witness-a"] and "Only 2 free sites" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": "id\nnowhere\n"}, "nowhere is no stop in service"),
        ({"sites": "id,lat,lon\na,1,\n"}, "needs both"),
        ({"sites": "id,lat,lon\nq,1,2\nq,1,3\n"}, "listed before"),
        ({"sites": "id,lat,lon\nq,1,2\n"}, "no free site"),
        ({"existing": "id\na\n", "out": "existing.csv"}, "would overwrite"),
        ({"out": "plan.svg"}, "names a CSV file"),
    ],
)
def test_unusable_input_gets_its_cause(plan, options, message):
    with pytest.raises(UnusableInput, match=message):
        plan(1, **options)
