"""What a feed says of a trip or a fix, in each of its spellings."""

from functools import reduce

import pytest
from google.protobuf.json_format import MessageToJson, ParseDict
from google.transit.gtfs_realtime_pb2 import FeedMessage

from busproof.wire.remarks import Mark, Remark
from busproof.wire.reports import Report
from busproof_tools.feeds.positions.packing import remark_on
from busproof_tools.feeds.positions.screen import Screen
from tests.tools.feeds.positions.test_positions import HEADER, NOON, PLAIN, read

DAY = NOON // 86_400
ON_T = PLAIN._replace(trip_id="T")


def row(**cells):
    text = f"{HEADER},{','.join(cells)}\n7,{NOON},-22.9,-43.2,{','.join(cells.values())}"
    return read(text)[0][0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({"schedule_relationship": "0.0"}, {}),
        ({"schedule_relationship": "3.0"}, {"marks": Mark.OUT_OF_SERVICE}),
        ({"vehicle.trip.schedule_relationship": "Duplicated"}, {"marks": Mark.EXTRA}),
        ({"trip_type": "In service"}, {}),
        ({"trip_type": "Deadhead To Layover"}, {"marks": Mark.OUT_OF_SERVICE}),
        ({"location_ping_id": "1", "schedule_relationship": "Added"}, {}),
        ({"start_time": "25:10:00", "start_date": "20260314"}, {"start_s": 90_600, "day": DAY}),
        ({"start_time": "soon", "start_date": "NA"}, {}),
        ({"start_date": "14/03/2026"}, {"day": DAY}),
        ({"start_date": "04/03/2026"}, {}),
        ({"block_id": "B"}, {}),
        ({"trip_id": "", "block_id": "T"}, {"marks": Mark.TRIP_IS_BLOCK}),
        ({"trip_id": "", "trip_id_scheduled": "", "trip_id_performed": "T"}, {}),
        ({"route_id": "", "route_short_name": "2"}, {"line_id": "2", "marks": Mark.LINE_IS_NAME}),
        ({"route_id": "1", "route_short_name": "2"}, {"line_id": "1"}),
        ({"valid": "TRUE", "outdated": "false"}, {}),
    ],
)
def test_columns(cells, expected):
    assert row(**{"trip_id": "T"} | cells) == ON_T._replace(**expected)


@pytest.mark.parametrize("cells", [{"valid": "False"}, {"gps_quality": "Poor"}, {"outdated": "1"}])
def test_a_bad_fix_still_names_its_trip(cells):
    assert row(trip_id="T", **cells) == ON_T._replace(
        lat_e5=None, lon_e5=None, withheld="marked_bad"
    )


def test_an_unknown_word_is_named():
    positions, tally = read(f"{HEADER},trip_type\n7,{NOON},-22.9,-43.2,School")
    assert positions == [PLAIN] and "'School' is not known" in tally.warnings[0]


@pytest.mark.parametrize(
    ("mode", "has_fix"), [("A", True), ("D", True), ("E", False), ("S", False)]
)
def test_nmea_estimates_are_no_fixes(mode, has_fix):
    body = f"GPRMC,150005,A,2254.000,S,04312.000,W,0,0,140326,,,{mode}"
    checksum = reduce(lambda total, letter: total ^ ord(letter), body, 0)
    assert read(f"${body}*{checksum:02X}\r\n")[0][0].has_fix == has_fix


def modifications(**fields):
    return {"trip_modifications": {"selected_trips": [{"trip_ids": ["T"]}], **fields}}


def alert(effect, whom, **fields):
    return {"alert": {"effect": effect, "informed_entity": [whom], **fields}}


def update(relationship, trip_id="T", **fields):
    trip = {"trip_id": trip_id, "schedule_relationship": relationship}
    return {"trip_update": {"trip": trip, **fields}}


@pytest.mark.parametrize("encode", [FeedMessage.SerializeToString, MessageToJson])
@pytest.mark.parametrize(
    ("trip", "other", "marks"),
    [
        ({"schedule_relationship": "DELETED"}, {}, Mark.OUT_OF_SERVICE),
        ({"schedule_relationship": "NEW"}, {}, Mark.EXTRA),
        ({"trip_id": "", "modified_trip": {"affected_trip_id": "T"}}, {}, Mark.DETOUR),
        ({}, modifications(service_dates=["20260314"]), Mark.DETOUR),
        ({}, modifications(service_dates=["20260315"]), 0),
        ({"start_time": "12:00:00"}, modifications(start_times=["13:00:00"]), 0),
        ({}, alert("DETOUR", {"route_id": "R"}), Mark.DETOUR),
        ({}, alert("DETOUR", {"route_id": "R"}, active_period=[{"start": NOON + 600}]), 0),
        ({}, alert("DETOUR", {"route_id": "R", "trip": {"trip_id": "other"}}), 0),
        ({}, alert("DETOUR", {"agency_id": "A"}), 0),
        ({}, alert("SIGNIFICANT_DELAYS", {"route_id": "R"}), 0),
        ({}, update("CANCELED"), Mark.OUT_OF_SERVICE),
        ({}, update("SCHEDULED"), 0),
        ({}, update("DUPLICATED", trip_properties={"trip_id": "copy"}), 0),
        ({}, update("DUPLICATED", "first", trip_properties={"trip_id": "T"}), Mark.EXTRA),
    ],
)
def test_gtfs_realtime(encode, trip, other, marks):
    vehicle = {
        "trip": {"trip_id": "T", "route_id": "R"} | trip,
        "position": {"latitude": -22.9, "longitude": -43.2},
    }
    header = {"gtfs_realtime_version": "2.0", "timestamp": NOON, "feed_version": "spring"}
    entities = [{"id": "1", "vehicle": vehicle}, {"id": "2", **other}]
    (position,), tally = read(
        encode(ParseDict({"header": header, "entity": entities}, FeedMessage()))
    )
    position = tally.bulletin.applied(position)
    assert (position.trip_id, position.marks) == ("T", marks)
    assert tally.timetable_versions == {"spring"}


def at(second, north_m, **fields):
    moved = {"time": NOON + second, "feed_time": NOON + second, "lat_e5": 1_00000 + north_m}
    return ON_T._replace(**moved | fields)


def screened(*snapshots):
    screen = Screen()
    return [row.withheld for rows in snapshots for row in screen.passed(rows)]


def test_only_the_first_copy_of_an_untimed_position_is_a_fix():
    steps = (0, 0), (60, 0), (120, 300)
    untimed = [[at(*step, borrows_time=True)] for step in steps]
    assert screened(*untimed) == ["", "untimed_repeat", ""]
    assert screened(*([at(*step)] for step in steps)) == [""] * 3


def test_an_entitys_id_never_jumps():
    steps = (0, 0), (30, 9000), (60, 9100), (600, 9200)
    assert screened(*([at(*step)] for step in steps)) == [""] * 4
    for trip_id, last in ("T", ""), ("", "shared_id"):
        rows = [[at(*step, borrows_id=True, trip_id=trip_id)] for step in steps]
        assert screened(*rows) == ["", "shared_id", "shared_id", last]


def test_two_buses_under_one_id_give_no_fix_and_both_claim_their_trips():
    screen = Screen()
    found = [screen.passed([at(s, 0), at(s, 9000, trip_id="U")]) for s in (0, 60)]
    assert not any(row.has_fix for rows in found for row in rows)
    assert {rows[0].trip_id for rows in found} == {"T", "U"}


def test_a_remark_is_that_of_most_rows_of_the_reports_trip():
    report = Report(5, NOON // 60, [], "T")
    off = {"marks": Mark.OUT_OF_SERVICE}
    assert remark_on(report, [at(0, 0), at(9, 0, trip_id="U", **off)]) is None
    assert remark_on(report, [at(0, 0), at(9, 0), at(19, 0, **off)]) is None
    assert remark_on(report, [at(0, 0), at(9, 0, **off)]) == Remark(5, Mark.OUT_OF_SERVICE)
    rows = [at(0, 0, marks=Mark.DETOUR), at(9, 0, start_s=60), at(19, 0, start_s=60)]
    assert remark_on(report, rows) == Remark(5, Mark.DETOUR, 60)
