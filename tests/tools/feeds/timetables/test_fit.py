"""Stops are fitted along shapes through a whole GTFS import."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from busproof.arithmetic.columns import ints
from busproof_tools.feeds.timetables.fit import Points, fit_stops, simplified
from tests.harness import place
from tests.tools.feeds.timetables.gtfs_feeds import calls, load, shape, stop_times, stops

SQUARE = [(0, 0), (1000, 0), (1000, 1000), (0, 1000), (0, 0)]
STRAIGHT = [(0, 0), (4000, 0)]


def fitted(folder, path, order, **points):
    tables = {"stops": stops(**points), "stop_times": stop_times(calls(order))}
    return load(folder, shapes=shape(*path), **tables).timetable.patterns[0]


def along_m(pattern):
    return pytest.approx([stop.along_dm / 10 for stop in pattern.stops], abs=8)


def points_of(path):
    return Points(*ints([place(*point) for point in path]).T)


def test_a_first_stop_near_the_end_of_a_loop_lands_at_its_start(tmp_path):
    pattern = fitted(tmp_path, SQUARE, "aba", a=(0, 40), b=(1000, 500))
    assert along_m(pattern) == [0, 1500, 3960]
    assert [(stop.id, stop.sequence) for stop in pattern.stops] == [("a", 1), ("b", 2), ("a", 3)]


def test_a_loop_with_only_its_terminal_spans_the_shape(tmp_path):
    assert along_m(fitted(tmp_path, SQUARE, "aa", a=(0, 40))) == [0, 3960]


def test_a_lollipop_visits_its_stem_twice(tmp_path):
    path = [(-1000, 0), *SQUARE, (-1000, 0)]
    pattern = fitted(tmp_path, path, "abcba", a=(-1000, 0), b=(-400, 5), c=(1000, 1000))
    assert along_m(pattern) == [0, 600, 3000, 5400, 6000]


def test_a_stop_nearer_to_the_way_back_does_not_spoil_those_after_it(tmp_path):
    path = [(0, 0), (2000, 0), (2000, 30), (0, 30)]
    points = {"a": (0, 0), "b": (500, 28), "c": (1000, 0), "d": (2000, 15), "e": (0, 30)}
    assert along_m(fitted(tmp_path, path, "abcde", **points)) == [0, 500, 1000, 2015, 4030]


def test_a_spur_that_retraces_its_street_survives_simplifying(tmp_path):
    path = [(0, 0), (1000, 0), (400, 0), (2000, 0)]
    pattern = fitted(tmp_path, path, "abcd", a=(0, 0), b=(1000, 0), c=(400, 0), d=(2000, 0))
    assert pattern.has_shape and pattern.stops[-1].along_dm / 10 == pytest.approx(3200, abs=8)


def test_a_stop_that_either_pass_fits_is_not_judged(tmp_path):
    path = [(0, 0), (1000, 0), (1000, 800), (1000, 0), (2000, 0)]
    pattern = fitted(tmp_path, path, "abc", a=(0, 0), b=(1008, 300), c=(2000, 0))
    assert [stop.fits for stop in pattern.stops] == [True, False, True]


@pytest.mark.parametrize("kerb", [1, -1])
def test_the_side_of_the_street_tells_two_passes_apart(tmp_path, kerb):
    path = [(0, 0), (1000, 0), (1000, 800), (1000, 0), (2000, 0)]
    points = {"a": (0, 8 * kerb), "b": (500, 8 * kerb), "c": (1000 + 8 * kerb, 300)}
    pattern = fitted(tmp_path, path, "abcde", d=(1500, 8 * kerb), e=(2000, 8 * kerb), **points)
    assert along_m(pattern) == [0, 500, 2300, 3100, 3600]
    assert all(stop.fits for stop in pattern.stops)


def test_one_misplaced_stop_is_marked_and_moves_no_other(tmp_path):
    points = {"a": (0, 0), "b": (3500, 400), "c": (2000, 0), "d": (4000, 0)}
    pattern = fitted(tmp_path, STRAIGHT, "abcd", **points)
    assert pattern.has_shape and [stop.fits for stop in pattern.stops] == [True, False, True, True]
    assert pattern.stops[2].along_dm / 10 == pytest.approx(2000, abs=3)


@pytest.mark.parametrize(
    "path",
    [STRAIGHT[::-1], [(0, 0), (3200, 0)], [(0, 500), (4000, 500)], [(0, 0), (0, 0)], []],
    ids=["reversed", "cut short", "elsewhere", "a point", "missing"],
)
def test_a_shape_that_does_not_fit_gives_way_to_the_stops(tmp_path, path):
    points = {name: (1000 * number, 0) for number, name in enumerate("abcde")}
    pattern = fitted(tmp_path, path, "abcde", **points)
    assert not pattern.has_shape and len(pattern.lat_steps_e5) == 5
    assert along_m(pattern) == [0, 1000, 2000, 3000, 4000]


_POINT = st.tuples(st.integers(-40, 40), st.integers(-40, 40)).map(lambda p: (p[0] * 9, p[1] * 9))


@given(st.lists(_POINT, min_size=2, max_size=30, unique=True), st.lists(_POINT, min_size=1))
def test_any_shape_stays_within_5_m_and_its_stops_in_order(path, places):
    original = points_of(path)
    simple = simplified(original)
    line = shapely.LineString(np.column_stack((simple.lat_e5, simple.lon_e5)))
    assert line.distance(shapely.points(original.lat_e5, original.lon_e5)).max() * 1.112 <= 5.01
    along_dm = [0, *fit_stops(simple, points_of(places)).along_dm, simple.along_dm()[-1]]
    assert along_dm == sorted(along_dm)
