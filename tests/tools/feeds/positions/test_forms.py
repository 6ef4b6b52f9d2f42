"""SIRI-VM, workbooks, Parquet, envelopes and headless tables give the plain CSV's positions."""

import gzip
import io
import json
import zipfile
from datetime import UTC, date, datetime, time

import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

from busproof.wire.remarks import Mark
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import from_bytes
from tests.tools.feeds.positions.test_positions import HEADER, NOON, PLAIN, read

MOMENT = datetime.fromtimestamp(NOON, UTC)
LOCAL = datetime.fromisoformat("2026-03-14 12:00:05")
ZONE = {"timezone": "America/Sao_Paulo"}
RECORD = {"vehicle_id": "7", "timestamp": NOON, "latitude": -22.9, "longitude": -43.2}
ENTITY = {
    "vehicle": {"id": "7"},
    "timestamp": NOON,
    "position": {"latitude": -22.9, "longitude": -43.2},
}
JOURNEY = {
    "LineRef": "R1",
    "FramedVehicleJourneyRef": {"DataFrameRef": "2026-03-14", "DatedVehicleJourneyRef": "T1"},
    "PublishedLineName": "São João",
    "VehicleLocation": {"Longitude": -43.2, "Latitude": -22.9},
    "Bearing": 90,
    "Velocity": 10,
    "BlockRef": "B1",
    "VehicleRef": "7",
}
ON_T1 = PLAIN._replace(
    speed_cm_s=1000,
    heading_deg=90,
    trip_id="T1",
    line_id="R1",
    feed_time=NOON + 20,
    day=NOON // 86_400,
)


def siri(*journeys):
    activities = [
        {"RecordedAtTime": MOMENT.isoformat(), "MonitoredVehicleJourney": j} for j in journeys
    ]
    delivery = {"ResponseTimestamp": "2026-03-14T15:00:25Z", "VehicleActivity": activities}
    return {"Siri": {"ServiceDelivery": {"VehicleMonitoringDelivery": [delivery]}}}


def xml(value, name="", prefix=""):
    if isinstance(value, list):
        return "".join(xml(item, name, prefix) for item in value)
    if isinstance(value, dict):
        inner = "".join(xml(part, key, prefix) for key, part in value.items())
    else:
        inner = json.dumps(value) if isinstance(value, bool) else str(value)
    return f"<{prefix}{name}>{inner}</{prefix}{name}>\n" if name else inner


def in_soap(message):
    return f'<Envelope xmlns:s="urn:siri"><Body>{xml(message, prefix="s:")}</Body></Envelope>'


def in_latin_2(message):
    text = f'<?xml version="1.0" encoding="ISO-8859-2"?>{xml(message)}'
    return text.encode("iso-8859-2", "xmlcharrefreplace")


@pytest.mark.parametrize("write", [xml, json.dumps, in_soap, in_latin_2])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, {}),
        ({"VehicleStatus": "cancelled"}, {"marks": Mark.OUT_OF_SERVICE}),
        ({"ExtraJourney": True}, {"marks": Mark.EXTRA}),
        ({"LineRef": "Ł", "PublishedLineName": "Ł"}, {"line_id": "Ł", "marks": Mark.LINE_IS_NAME}),
        ({"FramedVehicleJourneyRef": {}}, {"trip_id": "B1", "marks": Mark.TRIP_IS_BLOCK, "day": 0}),
    ],
)
def test_siri(write, change, expected):
    assert read(write(siri(JOURNEY | change)))[0] == [ON_T1._replace(**expected)]


def test_siri_json_may_wrap_each_text():
    wrapped = JOURNEY | {"VehicleRef": {"value": "7"}, "LineRef": [{"Value": "R1"}]}
    assert read(json.dumps(siri(wrapped)))[0] == [ON_T1]


@pytest.mark.parametrize("write", [xml, json.dumps])
def test_siri_with_no_vehicle_or_with_a_guessed_place(write):
    assert read(write(siri()))[0] == []
    guesses = JOURNEY | {"Monitored": False}, JOURNEY | {"ProgressStatus": ["layover", "spooking"]}
    found = read(write(siri(*guesses)))[0]
    assert [(row.withheld, row.trip_id) for row in found] == [("marked_bad", "T1")] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE Siri [<!ENTITY a "b">]><Siri>&a;</Siri>', "entities"),
        ('<!DOCTYPE Siri [<!ENTITY a SYSTEM "absent.txt">]><Siri>&a;</Siri>', "entities"),
        ("<Siri>" + "<a>" * 100, "nested too deeply"),
        (xml(siri(JOURNEY))[:-30], "cut short"),
        (xml({"Siri": {"ServiceDelivery": {"StopMonitoringDelivery": "x"}}}), "not Vehicle Mon"),
        ('{"Siri": {"ServiceDelivery": {"ErrorCondition": {}}}}', "answered with an error"),
    ],
)
def test_xml_that_is_refused(text, cause):
    with pytest.raises(UnusableInput, match=cause):
        read(text)


@pytest.mark.parametrize(
    "value",
    [
        {"status": "OK", "data": {"vehicles": [RECORD]}, "errors": []},
        {"result": {"stops": [{"name": "a"}], "buses": [RECORD]}},
        {"links": {"next": None}, "data": [RECORD]},
        {"response": {"header": {}, "entity": [{"vehicle": ENTITY}]}, "error": None},
    ],
)
def test_json_in_an_envelope(value):
    assert read(json.dumps(value))[0] == [PLAIN]


def test_an_envelope_may_be_empty():
    for inner in {"header": {"timestamp": NOON}}, {"vehicles": []}, siri():
        assert read(json.dumps({"status": "OK", "response": inner}))[0] == []


@pytest.mark.parametrize("top", ["", "when,depot,bus,y,x\n", "Export of Saturday\n\n"])
def test_columns_by_number(top):
    columns = {"timestamp": "1", "vehicle_id": "3", "latitude": "4", "longitude": "5"}
    rows = f"{NOON},4,7,-22.9,-43.2\n" * 3
    assert read(top + rows, columns=columns)[0] == [PLAIN] * 3
    european = (top + rows).replace(",", ";").replace(".", ",")
    assert read(european, columns=columns)[0] == [PLAIN] * 3
    with pytest.raises(UnusableInput, match="no column '9'"):
        read(top + rows, columns=columns | {"trip_id": "9"})


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if title == "padded":
            sheet["A2"].number_format = "000"
    book.save(file)
    return file.getvalue()


def repacked(data, **edits):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w", 8) as new:
        for name in old.namelist():
            edit = edits.get(name.rpartition("/")[2].removesuffix(".xml"), bytes)
            new.writestr(name, edit(old.read(name)))
    return file.getvalue()


def test_a_workbooks_sheets_dates_and_ids():
    names = HEADER.split(",")
    data = workbook(
        notes=[["Sent on Monday"]],
        plain=[["Positions"], [], names, [7.0, LOCAL, -22.9, -43.2]],
        split=[[*names, "date"], [7, time(12, 0, 5), -22.9, -43.2, date(2026, 3, 14)]],
        padded=[names, [7, NOON, "-22,9", -43.2]],
    )
    positions, tally = read(data, **ZONE)
    assert positions == [PLAIN, PLAIN, PLAIN._replace(vehicle_id="007")]
    assert "feed/notes" in tally.warnings[0]
    with pytest.raises(UnusableInput, match="--column"):
        read(workbook(notes=[["Sent on Monday"]]))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda part: b'<!DOCTYPE x [<!ENTITY a "b">]>' + part, "entities"),
        (lambda part: part + b" " * (40 << 20), "expands over 400 times"),
        (lambda part: part[:-40], "cannot be read"),
    ],
)
def test_a_workbook_has_the_limits_of_a_zip(edit, cause):
    data = workbook(plain=[HEADER.split(","), list(RECORD.values())])
    with pytest.raises(UnusableInput, match=cause):
        read(repacked(data, sheet2=edit))


def columnar(columns, **options):
    file = io.BytesIO()
    parquet.write_table(pyarrow.table(columns), file, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("when", "options"),
    [
        (pyarrow.array([MOMENT], pyarrow.timestamp("ns", "Asia/Tokyo")), {}),
        (pyarrow.array([MOMENT]), {"use_deprecated_int96_timestamps": True, "store_schema": False}),
        ([LOCAL], {}),
        ([NOON * 1000.0], {}),
    ],
)
def test_parquet_times_and_nested_columns(when, options):
    columns = {
        "vehicle": [{"id": 7}],
        "timestamp": when,
        "position": [{"latitude": -22.9, "longitude": -43.2}],
        "heard": [["8", "9"]],
        "trip_id": pyarrow.array([None], pyarrow.string()),
        "geometry": [b"\x00\xff\n"],
    }
    assert read(columnar(columns, **options), **ZONE)[0] == [PLAIN._replace(heard=("8", "9"))]


def test_parquet_that_is_refused():
    with pytest.raises(UnusableInput, match="cut short"):
        read(columnar({name: [value] for name, value in RECORD.items()})[:-9])
    with pytest.raises(UnusableInput, match="expands over 400 times"):
        read(columnar(dict.fromkeys(RECORD, pyarrow.nulls(9_000_000))))


def test_a_zip_may_hold_workbooks_and_parquet():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("a.xlsx", workbook(plain=[list(RECORD), list(RECORD.values())]))
        archive.writestr("b/part-0.parquet", columnar({k: [v] for k, v in RECORD.items()}))
        archive.writestr("b/_SUCCESS", "")
    assert read(file.getvalue())[0] == [PLAIN, PLAIN]


@pytest.mark.parametrize("line", ["\n", ",,,\r\n", f"7,{NOON},-22.9,-43.2\n"])
def test_padding_is_refused_before_it_is_parsed(line):
    data = gzip.compress(f"{HEADER}\n".encode() + line.encode() * ((40 << 20) // len(line)))
    lines = 0
    with pytest.raises(UnusableInput, match="which is the limit"):
        for _ in from_bytes(data, "feed")[0].lines():
            lines += 1
    assert lines <= 1 << 18


def test_a_file_of_rows_that_are_no_positions_is_refused_early():
    with pytest.raises(UnusableInput, match="row 100002: 100,000 rows on end"):
        read(f"{HEADER}\n" + "some other text\n" * 200_000)
