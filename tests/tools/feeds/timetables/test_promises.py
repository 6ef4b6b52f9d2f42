"""What a GTFS feed promises, and how that is published."""

import json
import zlib

import pytest

from busproof.wire import timetable as wire
from busproof_tools.feeds.timetables.older import fit_first_release
from tests.tools.feeds.timetables.gtfs_feeds import CALLS, TRIPS, calls, load, publish

WINDOW = "start_pickup_drop_off_window,end_pickup_drop_off_window"


def with_columns(names, *cells):
    rows = [f"{row},{more}\n" for row, more in zip(calls("abc").split(), cells, strict=True)]
    return f"{CALLS},{names}\n{''.join(rows)}"


def promises(loaded):
    timetable = loaded.timetable
    trip = timetable.trips[-1]
    timing, pattern = timetable.timings[trip.timing], timetable.patterns[trip.pattern]
    return trip.owed, timing.timepoints, timing.set_down_only, pattern.has_shape


def published(loaded):
    rows = {}
    for chunk in wire.encode(loaded.timetable, loaded.timezone)[:-1]:
        rows |= json.loads(zlib.decompress(chunk[2:]))["part"]
    return {table: rows[table] for table in ("lines", "timings", "trips")}


@pytest.mark.parametrize(
    ("access", "expected"),
    [
        (("0,1", ",", "1,0"), (True, [0, 1, 2], (), True)),
        (("0,0", "1,0", "1,0"), (True, [0, 1, 2], (1,), True)),
        (("0,0", "3,3", "0,0"), (True, [0, 2], (), True)),
        (("0,0", "2,2", "0,0"), (True, [0, 2], (), False)),
        (("2,", "2,", "2,"), (False, [], (), False)),
        (("1,", "1,", "0,"), (False, [], (), False)),
        (("0,1", "0,1", "0,1"), (False, [], (), False)),
    ],
)
def test_pickup_and_drop_off(tmp_path, access, expected):
    stop_times = with_columns("pickup_type,drop_off_type", *access)
    assert promises(load(tmp_path, stop_times=stop_times)) == expected


@pytest.mark.parametrize(
    ("cells", "timepoints"), [(["", "", ""], [0, 1, 2]), (["1", "", "1"], [0, 2])]
)
def test_a_blank_timepoint_is_exact_only_where_all_are_blank(tmp_path, cells, timepoints):
    assert promises(load(tmp_path, stop_times=with_columns("timepoint", *cells)))[1] == timepoints


@pytest.mark.parametrize("places", [("a", "c"), ("", "")])
def test_a_flexible_trip_can_be_named_and_is_not_owed(tmp_path, places):
    flexible = "".join(f"F,,,{p},{n},09:00:00,11:00:00\n" for n, p in enumerate(places))
    stop_times = with_columns(WINDOW, ",", ",", ",") + flexible
    loaded = load(tmp_path, stop_times=stop_times, trips=TRIPS + "R,W,T,S\nR,W,F,S\n")
    trip = loaded.timetable.trips[-1]
    assert (trip.id, trip.start_s, loaded.skipped) == ("F", 9 * 3600, [])
    assert promises(loaded) == (False, [], (), False)


@pytest.mark.parametrize(
    ("mode", "on_streets", "owed"),
    [
        ("", True, True),
        ("11", True, True),
        ("4", False, True),
        ("109", False, True),
        ("715", True, False),
    ],
)
def test_modes(tmp_path, mode, on_streets, owed):
    timetable = load(tmp_path, routes=f"route_id,route_type\nR,{mode}\n").timetable
    assert (timetable.lines[0].on_streets, timetable.trips[0].owed) == (on_streets, owed)


def test_a_calendar_past_the_feeds_end_is_noted(tmp_path):
    loaded = load(tmp_path, feed_info="feed_end_date,feed_version\n20260310,v7\n")
    assert loaded.version == "v7" and "feed_end_date is 2026-03-10" in loaded.notes[0]
    assert not load(tmp_path, feed_info="feed_end_date\n20260315\n").notes


def test_the_first_release_gets_only_the_fields_that_it_knows(tmp_path):
    times_s = [0, 300, 600]
    plain = {
        "lines": [["R", "1", "São João", "A"]],
        "timings": [[times_s, times_s, [0, 1, 2]]],
        "trips": [["T", 0, 0, 0, 8 * 3600, []]],
    }
    assert published(load(tmp_path)) == plain
    loaded = load(
        tmp_path,
        routes="route_id,route_short_name,route_long_name,route_type\nR,1,São João,4\n",
        trips="route_id,service_id,trip_id,shape_id,block_id\nR,W,T,S,B\n",
        stop_times=with_columns("pickup_type", "0", "1", "1"),
    )
    assert [rows[0][-1] for rows in published(loaded).values()] == [False, [1], "B"]
    fit_first_release(loaded)
    publish(loaded)
    assert published(loaded) == plain | {"timings": [[times_s, times_s, [0, 2]]]}
    assert not loaded.timetable.patterns[0].has_shape and "0.1.0" in loaded.notes[-1]
