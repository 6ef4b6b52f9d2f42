import io
import zipfile
from datetime import UTC, date, datetime

import pytest

from busproof.wire.timetable import Frequency, Line, Timing
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.timetables import load_timetable, timetable_zone
from tests.tools.feeds.timetables.gtfs_feeds import (
    CALLS,
    TABLES,
    TRIPS,
    WEEK,
    WINDOWS,
    calls,
    load,
    stop_times,
    stops,
    write_feed,
)

EXCEPTIONS = "service_id,date,exception_type\n"


def dates(loaded):
    return [day.date[5:] for day in loaded.timetable.days]


def test_a_plain_feed(tmp_path):
    loaded = load(tmp_path)
    timetable = loaded.timetable
    assert (loaded.timezone, loaded.skipped, loaded.notes) == ("America/New_York", [], [])
    assert timetable.lines == [Line("R", "1", "São João", "A")]
    assert [(trip.id, trip.start_s) for trip in timetable.trips] == [("T", 8 * 3600)]
    assert timetable.timings == [Timing([0, 300, 600], [0, 300, 600], [0, 1, 2])]
    assert len(timetable.patterns[0].lat_steps_e5) == 2
    assert len(timetable.days) == 14 and loaded.agency_names == {"A": "Viação"}


def _shouting(text):
    header, rows = text.split("\n", 1)
    return (header.upper().replace("_", " ").replace(",", " , ") + "\n" + rows).encode()


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title and blanks": lambda text: ("Export, 2026\n\n" + text.replace("\n", "\n,,\n")).encode(),
    "header": _shouting,
    "iso dates": lambda text: text.replace("202603", "2026-03-").encode(),
    "grouped dates": lambda text: text.replace("202603", "20.260.3").encode(),
    "day first": lambda t: t.replace("20260302,20260315", "02/03/2026,15/03/2026").encode(),
    "month first": lambda text: text.replace("20260302,20260315", "3/2/26,3/15/26").encode(),
    "month names": lambda t: t.replace("20260302,20260315", "2-Mar-26,March 15 2026").encode(),
    "clock times": lambda text: text.replace("08:", "8:").replace(":00,", " AM,").encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_feed_as_people_save_it(tmp_path, save):
    assert load(tmp_path / "saved", save=save).timetable == load(tmp_path / "clean").timetable


def test_a_zip_with_folders_and_clutter_inside(tmp_path):
    with zipfile.ZipFile(tmp_path / "feed.zip", "w") as archive:
        for name, text in TABLES.items():
            archive.writestr(f"a/b/{name.title()}.TXT", text)
            archive.writestr(f"__MACOSX/a/b/._{name}.txt", b"\0\5")
    assert load_timetable(tmp_path / "feed.zip").timetable == load(tmp_path / "clean").timetable


def test_either_calendar_alone_and_their_exceptions(tmp_path):
    only = load(tmp_path / "a", calendar=None, calendar_dates=EXCEPTIONS + "W,20260704,1\n")
    assert dates(only) == ["07-04"]
    both = load(
        tmp_path / "b",
        calendar=WEEK + "W,1,0,0,0,0,0,0,20260302,20260316\n",
        calendar_dates=EXCEPTIONS + "W,20260309,2\nW,20260310,1\n",
    )
    assert dates(both) == ["03-02", "03-10", "03-16"]


@pytest.mark.parametrize(
    ("day", "eight_local"),
    [("20260307", (3, 7, 13)), ("20260308", (3, 8, 12)), ("20261101", (11, 1, 13))],
)
def test_times_count_from_noon_less_twelve_hours_when_clocks_change(tmp_path, day, eight_local):
    timetable = load(tmp_path, calendar=None, calendar_dates=f"{EXCEPTIONS}W,{day},1\n").timetable
    leaves = timetable.days[0].start + timetable.trips[0].start_s
    assert leaves == datetime(2026, *eight_local, tzinfo=UTC).timestamp()


def test_hours_past_24_stay_on_their_service_day(tmp_path):
    times = ["28:10:00", "28:15:00", "28:20:00"]
    loaded = load(tmp_path, stop_times=stop_times(calls("abc", times)))
    assert loaded.timetable.trips[0].start_s == 28 * 3600 + 600


def test_a_clock_that_restarts_at_midnight_runs_on(tmp_path):
    loaded = load(tmp_path, stop_times=stop_times(calls("abc", ["23:55", "0:00", "0:10"])))
    assert loaded.timetable.timings[0].arrival_s == [0, 300, 900]
    assert "midnight" in loaded.notes[0]


def test_blank_and_approximate_times_are_no_timepoints(tmp_path):
    rows = "T,08:00:00,08:02:00,a,1,1\nT,,,b,2,1\nT,08:10:00,08:10:00,c,3,0\nT,08:20:00,,b,4,1\n"
    loaded = load(tmp_path, stop_times=f"{CALLS},timepoint\n{rows}", shapes=None)
    assert loaded.timetable.timings == [Timing([0, -1, 600, 1200], [120, -1, 600, 1200], [0, 3])]


def test_distances_come_from_geometry_and_rows_may_come_in_any_order(tmp_path):
    rows = reversed(calls("abc").splitlines())
    text = f"{CALLS},shape_dist_traveled\n" + "".join(f"{row},0.6\n" for row in rows)
    pattern = load(tmp_path, stop_times=text).timetable.patterns[0]
    assert [stop.along_dm for stop in pattern.stops] == pytest.approx([0, 10_000, 20_000], abs=15)


def test_exact_frequencies_become_trips_and_others_promise_no_times(tmp_path):
    windows = WINDOWS + "T,06:00:00,07:00:00,1200,1\nT,07:00:00,25:00:00,600,0\n"
    timetable = load(tmp_path, frequencies=windows).timetable
    *timed, by_headway = timetable.trips
    assert [(trip.id, trip.start_s) for trip in timed] == [("T", 21600), ("T", 22800), ("T", 24000)]
    assert timetable.timings[timed[0].timing].timepoints == [0, 1, 2]
    assert by_headway.frequencies == (Frequency(25_200, 90_000, 600),)
    assert timetable.timings[by_headway.timing].timepoints == []


def test_only_the_days_asked_for_and_their_trips_are_kept(tmp_path):
    feed = write_feed(
        tmp_path,
        calendar=WEEK + "W,1,1,1,1,1,0,0,20260302,99991231\nE,0,0,0,0,0,1,1,20260302,20260315\n",
        trips=TRIPS + "R,W,T,S\nR,E,U,S\n",
        stop_times=stop_times(calls("abc"), calls("abc", trip="U")),
    )
    weekend = load_timetable(feed, first_day=date(2026, 3, 7), last_day=date(2026, 3, 8))
    assert (dates(weekend), [trip.id for trip in weekend.timetable.trips]) == (
        ["03-07", "03-08"],
        ["U"],
    )
    apart = load_timetable(feed, days={date(2030, 3, 4), date(2026, 3, 3), date(2020, 1, 1)})
    assert [day.date for day in apart.timetable.days] == ["2026-03-03", "2030-03-04"]
    before = load_timetable(feed, first_day=date(2020, 1, 1), last_day=date(2020, 1, 2))
    assert not before.timetable.trips and "covers 2026-03-02 to 9999-12-31" in before.notes[0]
    assert "at most 800 days" in load_timetable(feed).notes[0]


@pytest.mark.parametrize(
    ("agencies", "named", "expected"),
    [("A,One", "stray", "A"), ("A,One", "", "A"), (",One", "", "One"), ("A,One,\nB,Two", "B", "B")],
)
def test_a_lines_agency(tmp_path, agencies, named, expected):
    agency = f"agency_id,agency_name,agency_timezone\n{agencies},UTC\n"
    loaded = load(tmp_path, agency=agency, routes=f"route_id,agency_id\nR,{named}\n")
    assert loaded.timetable.lines[0].agency == expected


@pytest.mark.parametrize(
    ("trip", "rows", "windows", "cause"),
    [
        ("R,W,X,S", calls("abc", ["9:00", "8:00", "9:10"], "X"), "", "backwards at stop number 2"),
        ("R,W,X,S", calls("abz", trip="X"), "", "'z' is not in stops.txt (stop_times.txt, row 7)"),
        ("R,W,X,S", calls("ab", ["9:00", "soon"], "X"), "", "'soon' is not a time"),
        ("R,W,X,S", calls("ab", ["", "9:00"], "X"), "", "first stop has no time"),
        ("R,W,X,S", calls("ab", ["47:50", "48:10"], "X"), "", "past hour 48"),
        ("R,W,X,S", calls("ab", trip="X") + calls("c", trip="X"), "", "same stop_sequence"),
        ("R,W,X,S", calls("a", trip="X"), "", "one stop"),
        ("R,W,X,S", calls("ab" * 151, ["9:00"] * 302, "X"), "", "over 300 stops"),
        ("R,W,X,S", calls("af", trip="X"), "", "over 600 km"),
        ("R,W,X,S", "", "", "no rows"),
        ("Q,W,X,S", calls("ab", trip="X"), "", "not in routes.txt"),
        ("R,Q,X,S", calls("ab", trip="X"), "", "in no calendar"),
        ("R,W,X,S\nR,W,X,", calls("ab", trip="X"), "", "same id"),
        ("", calls("ab", trip="X"), "", "not in trips.txt"),
        ("R,W,X,S", calls("ab", trip="X"), "X,6:00,7:00,0,1", "headway of 0 s"),
        ("R,W,X,S", calls("ab", trip="X"), "X,7:00,6:00,600,", "ends before it starts"),
        ("R,W,X,S", calls("ab", trip="X"), "X,6:00,8:00,600,\nX,7:00,9:00,300,", "overlap"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_trip_is_named_and_skipped(tmp_path, trip, rows, windows, cause):
    loaded = load(
        tmp_path,
        trips=f"{TABLES['trips']}{trip}\n",
        stops=stops(a=(0, 0), b=(1000, 0), c=(2000, 0), f=(700_000, 0)),
        stop_times=TABLES["stop_times"] + rows,
        frequencies=WINDOWS + windows,
    )
    assert [kept.id for kept in loaded.timetable.trips] == ["T"]
    (skipped,) = loaded.skipped
    assert skipped.startswith("trip X: ") and cause in skipped


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"stops": None}, "lacks stops.txt"),
        ({"calendar": None}, "calendar.txt or calendar_dates.txt"),
        ({"trips": ""}, "trips.txt: the file is empty"),
        ({"trips": "route_id,trip_id\nR,T\n"}, "trips.txt, row 1: no column service_id"),
        ({"agency": None}, "no time zone; --timezone settles it"),
        ({"agency": "agency_timezone\nMars\n"}, "'Mars' is not a time zone"),
        ({"calendar": WEEK + "W,1,1,1,1,1,1,1,02/03/2026,04/05/2026"}, "row 2: .* day or month"),
        ({"calendar_dates": EXCEPTIONS + "W,20260231,2"}, "row 2: '20260231' is not a date"),
        ({"stops": "stop_id,stop_lat,stop_lon\na,-122.3,47.6\n"}, "swapped.*row 2"),
    ],
)
def test_an_unusable_feed_gets_its_cause(tmp_path, tables, message):
    with pytest.raises(UnusableInput, match=message):
        load(tmp_path, **tables)


def test_the_given_time_zone_serves_only_where_the_feed_has_none(tmp_path):
    assert load_timetable(write_feed(tmp_path / "a"), timezone="UTC").timezone == "America/New_York"
    feed = write_feed(tmp_path / "b", agency=None)
    assert load_timetable(feed, timezone="europe/lisbon").timezone == "Europe/Lisbon"
    assert (timetable_zone(tmp_path / "a"), timetable_zone(feed)) == ("America/New_York", None)


def test_two_feeds_in_one_folder_are_not_mixed(tmp_path):
    write_feed(tmp_path / "summer")
    write_feed(tmp_path / "winter")
    with pytest.raises(UnusableInput, match=r"2 feeds \(summer, winter\)"):
        load_timetable(tmp_path)


def test_a_cut_zip_is_refused(tmp_path):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr("stops.txt", TABLES["stops"])
    (tmp_path / "feed.zip").write_bytes(data.getvalue()[:-30])
    with pytest.raises(UnusableInput, match="damaged or cut short"):
        load_timetable(tmp_path / "feed.zip")
