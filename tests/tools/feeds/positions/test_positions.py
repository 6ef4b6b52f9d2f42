"""Each form of feed gives the same positions, or a message that names the cause."""

import bz2
import gzip
import json
import zipfile
from functools import reduce

import pytest
from google.protobuf.json_format import MessageToJson
from google.transit.gtfs_realtime_pb2 import FeedMessage
from hypothesis import given
from hypothesis import strategies as st

from busproof_tools.cli.position_options import read_options
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import (
    NmeaReader,
    Position,
    ReadOptions,
    Tally,
    read_bytes,
    read_paths,
)

NOON = 1_773_500_405  # 2026-03-14 12:00:05 in São Paulo.
HEADER = "vehicle_id,timestamp,latitude,longitude"
PLAIN = Position("7", NOON, -22_90000, -43_20000)
RIO = PLAIN._replace(speed_cm_s=1000, line_id="917")


def read(data, name="feed", **options):
    tally = Tally()
    data = data.encode() if isinstance(data, str) else data
    positions = list(read_bytes(data, name, ReadOptions(**options), tally))
    assert tally.read == len(positions) + tally.dropped.total()
    return positions, tally


def times(*cells, **options):
    rows = "".join(f'7,"{cell}",-22.9,-43.2\n' for cell in cells)
    positions, tally = read(f"{HEADER}\n{rows}", **options)
    return [position.time for position in positions], tally


def snapshot(feed_time=NOON + 4):
    feed = FeedMessage()
    feed.header.gtfs_realtime_version, feed.header.timestamp = "2.0", feed_time
    vehicle = feed.entity.add(id="0").vehicle
    vehicle.vehicle.id, vehicle.timestamp = "7", NOON
    vehicle.trip.trip_id, vehicle.trip.route_id = "T1", "917"
    vehicle.position.latitude, vehicle.position.longitude = -22.9, -43.2
    vehicle.position.speed, vehicle.position.bearing = 10, 90
    feed.entity.add(id="8").vehicle.trip.trip_id = "T2"
    feed.entity.add(id="alert").alert.cause = 1
    return feed


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n"


RMC = sentence("GNRMC,150005.00,A,2254.0000,S,04312.0000,W,19.44,90.0,140326,,,A")
GGA = sentence("GNGGA,150005.00,2254.0000,S,04312.0000,W,1,08,1.2,10.0,M,0.0,M,,")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{HEADER}\n7,{NOON},-22.9,-43.2", PLAIN),
        (f"{HEADER},heard\n7,{NOON},-22.9,-43.2,", PLAIN._replace(heard=())),
        (f"{HEADER},heard\n7,{NOON},-22.9,-43.2,8.0 V9", PLAIN._replace(heard=("8", "V9"))),
        (f"{HEADER},speed,route_id,trip_id\n7.0,{NOON}.0,-22.9,-43.2,10,917.0,nan", RIO),
        (f"{HEADER}\n7,{NOON},22.9 S,43.2°W", PLAIN),
        (f'{HEADER}\n"12,701",{NOON},-22.9,-43.2', PLAIN._replace(vehicle_id="12701")),
        (f"Fleet\n\nVehicle ID;Time;Lat;Lon;Speed (km/h);Line\n7;{NOON};-22,9;-43,2;36;917", RIO),
        (
            "dataHora,ordem,linha,latitude,longitude,velocidade\n"
            '03-14-2026 12:00:05,7,917,"-22.9","-43.2",36',
            RIO,
        ),
        (
            "longitude,latitude,vei_nro_gestor,direcao,velocidade,linha,comunicacao\n"
            "-43.2,-22.9,7,3,36,917,2026-03-14 12:00:05",
            RIO,
        ),
        (
            '{"COLUMNS":["DATAHORA","ORDEM","LINHA","LATITUDE","LONGITUDE","VELOCIDADE","DIRECAO"],'
            '"DATA":[["Sat Mar 14 2026 12:00:05 GMT-0300 (BRT)","7",917,-22.9,-43.2,36,90]]}',
            RIO._replace(heading_deg=90),
        ),
        (
            f'[{{"ordem":"7","latitude":"-22,9","longitude":"-43,2","datahora":"{NOON}000",'
            f'"velocidade":"36","linha":"917","datahoraservidor":"{NOON + 9}000"}}]',
            RIO._replace(feed_time=NOON + 9),
        ),
        (
            f'{{"veiculos":[{{"codigo":"7","linha":"917","latitude":-22.9,"longitude":-43.2,'
            f'"dataHora":{NOON}000,"velocidade":36}}]}}',
            RIO,
        ),
        (
            "location_ping_id,service_date,event_timestamp,trip_id_performed,trip_id_scheduled,"
            "vehicle_id,latitude,longitude\n1,2026-03-14,2026-03-14T15:00:05Z,p1,T1,7,-22.9,-43.2",
            PLAIN._replace(trip_id="T1", day=NOON // 86_400),
        ),
        (
            ",id,vehicle.position.latitude,vehicle.position.longitude,vehicle.timestamp,"
            f"vehicle.vehicle.id\n0,entity,-22.9,-43.2,{NOON},7",
            PLAIN,
        ),
        (
            f'{{"bus_id":"7","lat":-22.9,"lon":-43.2,"spd":36,"ts":{NOON},"links":["B1"]}}',
            PLAIN._replace(speed_cm_s=1000, heard=("B1",)),
        ),
        (f'{{"vehicle":"7","lat":-22.9,"lon":-43.2,"time":{NOON},"links":[]}}', PLAIN),
    ],
)
def test_forms(text, expected):
    assert read(text)[0] == [expected]
    assert read(text.replace("\n", "\r\n").encode("utf-16"))[0] == [expected]
    assert read(gzip.compress(text.encode()))[0] == [expected]


@pytest.mark.parametrize(
    "encode",
    [
        FeedMessage.SerializeToString,
        lambda feed: bz2.compress(feed.SerializeToString()),
        MessageToJson,
        lambda feed: MessageToJson(feed, preserving_proto_field_name=True, indent=None),
    ],
)
def test_gtfs_realtime(encode):
    assert read(encode(snapshot()))[0] == [
        RIO._replace(heading_deg=90, trip_id="T1", feed_time=NOON + 4),
        Position("8", NOON + 4, None, None, trip_id="T2", feed_time=NOON + 4)._replace(
            borrows_time=True, borrows_id=True
        ),
    ]
    empty = snapshot()
    del empty.entity[:]
    assert read(encode(empty))[0] == []


@pytest.mark.parametrize(
    "cell",
    [
        f"{NOON}123",
        f"{NOON}123456789",
        f"{NOON:,}",
        "1.773500405e9",
        "2026-03-14T15:00:05.250Z",
        "2026-03-14 12:00:05-03",
        "2026-03-14 15:00:05 UTC",
        "2026/3/14 12:00:05",
        "20260314120005",
        "14/03/2026 12:00:05",
        "3/14/26 12:00:05 PM",
        "14.03.2026 12:00:05",
        "14-Mar-2026 12:00:05",
        "March 14, 2026, 12:00:05 p.m.",
        "14 de março de 2026 12:00:05",
        "Sat, 14 Mar 2026 15:00:05 GMT",
    ],
)
def test_spellings_of_one_time(cell):
    assert times(cell, timezone="America/Sao_Paulo")[0] == [NOON]


def test_day_and_month_are_told_apart_by_any_row_or_by_the_option():
    first_of_march, later = "01/03/2026 15:00:05", "14/03/2026 15:00:05"
    expected = NOON - 13 * 86_400
    assert times(first_of_march, later, timezone="UTC")[0] == [expected, NOON]
    assert times(first_of_march, timezone="UTC", date_order="dmy")[0] == [expected]
    with pytest.raises(UnusableInput, match=r"feed, row 2: 01/03/2026 .* --date-order"):
        times(first_of_march, timezone="UTC")


def test_rio_writes_the_month_first():
    (position,), _ = read("dataHora,ordem,latitude,longitude\n03-01-2026 12:00:05,7,-22.9,-43.2")
    assert position.time == NOON - 13 * 86_400


def test_the_option_outranks_the_default_zone_and_neither_moves_an_offset():
    local = "2026-03-14 12:00:05"
    assumed, tally = times(local, default_timezone="America/Sao_Paulo")
    assert assumed == [NOON] and "--timezone" in tally.warnings[0]
    zones = {"timezone": "UTC", "default_timezone": "America/Sao_Paulo"}
    assert times(local, f"{local}-03:00", **zones)[0] == [NOON - 3 * 3600, NOON]


def test_hours_that_a_clock_change_repeats_or_skips_are_not_guessed():
    cells = "2026-11-01 01:30:00", "2026-03-08 02:30:00", "2026-11-01 01:30:00 EST"
    found, tally = times(*cells, timezone="America/New_York")
    assert found == [1_793_514_600] and tally.dropped == {"ambiguous_time": 2}


def test_times_without_seconds_draw_a_warning():
    assert "no seconds" in times("2026-03-14 12:00", timezone="UTC")[1].warnings[0]


def test_columns_and_units_can_be_named():
    mappings = ["vehicle_id=Carro", "date=Dia", "timestamp=H", "latitude=Y", "longitude=X"]
    options = read_options([*mappings, "speed=V", "route_id="], "america/sao_paulo", "KPH")
    text = b"Carro,Dia,H,X,Y,V,line\n7,14/03/2026,12:00:05,-43.2,-22.9,36,row 1"
    assert list(read_bytes(text, "feed", options, Tally())) == [PLAIN._replace(speed_cm_s=1000)]


@pytest.mark.parametrize(
    "text", [f"{HEADER}\n7,{NOON},1,2", f'{{"vehicle":7,"time":{NOON},"lat":1,"lon":2}}']
)
def test_a_named_column_must_exist(text):
    with pytest.raises(UnusableInput, match="no column 'Viagem', which --column names"):
        read(text, columns={"trip_id": "Viagem"})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "empty"),
        ("<!DOCTYPE html><p>Bad gateway", "web page"),
        ("id,timestamp,lat,lon\n1,2,3,4", "row 1: no column for vehicle_id.*--column vehicle_id="),
        (f"{HEADER}\n7,2026-03-14 12:00:05,1,2", "row 2: .*--timezone"),
        (f"{HEADER}\n7,{NOON},-122.4,37.7", "row 2: .*swapped.*--column latitude="),
        (f"{HEADER}\n7,{NOON},north,2", "row 2: the latitude 'north' is not a number"),
        (f"{HEADER}\n7,1.77E+09,1,2", "row 2: a spreadsheet has rounded the time"),
        (f"{HEADER}\n3.49E+09,{NOON},1,2", "row 2: a spreadsheet has rounded an id"),
        (f"{HEADER}\n7,46095.5,1,2", "row 2: .*format the column as date"),
        (f"{HEADER}\n{'7' * 121},{NOON},1,2", "row 2: .*over 120 characters"),
        ('{"error": "quota"}', "record 1: no column for vehicle_id"),
        ('[\n{"vehicle": "7"},\n{"vehi', "line 3: the JSON is damaged or cut short"),
        ("[" * 100_000, "nested too deeply|damaged"),
        (snapshot().SerializeToString()[:-9], "GTFS-realtime message is damaged"),
        (GGA, "no dated fixes"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_unusable_files_name_the_cause(data, message):
    with pytest.raises(UnusableInput, match=message):
        read(data)


def test_a_few_bad_rows_are_counted_and_cost_no_other():
    bad = f"7,soon,1,2\n7,{NOON},1,2,3\n,{NOON},1,2\n7,0,1,2\n7,,1,2\n"
    positions, tally = read(f"{HEADER}\n{bad}" + f"7,{NOON},-22.9,-43.2\n" * 30)
    assert positions == [PLAIN] * 30
    assert tally.dropped == {"unreadable": 2, "no_vehicle": 1, "no_time": 2}
    assert "row 2: 'soon'" in str(tally.first_unreadable)


def test_json_is_read_across_chunks_and_past_damaged_lines():
    record = json.dumps({"vehicle_id": 7, "timestamp": NOON, "lat": -22.9, "lon": -43.2})
    assert read(f"[{', '.join([record] * 9000)}]")[0] == [PLAIN] * 9000
    lines = [record[-4:], *[record] * 9000, record[:30], record, record[:30]]
    positions, tally = read("\n".join(lines))
    assert positions == [PLAIN] * 9001 and set(tally.dropped) == {"unreadable"}


def test_a_folder_of_snapshots_survives_an_error_page(tmp_path):
    for count in range(4):
        (tmp_path / f"{count}.pb").write_bytes(snapshot(NOON + count).SerializeToString())
    (tmp_path / "4.pb").write_text("<html>")
    tally = Tally()
    assert len(list(read_paths([tmp_path], ReadOptions(), tally))) == 8
    assert "1 of 5 files" in tally.warnings[0] and "4.pb" in tally.warnings[0]
    (tmp_path / "5.pb").write_text("")
    with pytest.raises(UnusableInput, match=r"5\.pb: the file is empty"):
        list(read_paths([tmp_path], ReadOptions(), Tally()))


def test_nmea_from_a_live_receiver():
    tally = Tally()
    reader = NmeaReader("7", tally)
    void = sentence("GPRMC,,V,,,,,,,,,,N")
    lines = ["\x00\xff", void, GGA, RMC.replace("2254", "2255"), RMC[:30], f"12:00 {RMC}"]
    expected = PLAIN._replace(speed_cm_s=1000, heading_deg=90, accuracy_m=6)
    assert list(filter(None, map(reader.feed, lines))) == [expected]
    assert (tally.read, tally.dropped) == (4, {"no_fix": 1, "unreadable": 2})


def test_nmea_without_rmc_takes_its_date_from_zda():
    date = sentence("GNZDA,150004.00,14,03,2026,00,00")
    assert read(date + GGA, "7.nmea")[0] == [PLAIN._replace(accuracy_m=6)]


def test_two_logs_of_one_name_are_two_vehicles(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        archive.writestr("a/gps.log", RMC)
        archive.writestr("b/gps.log", RMC)
    positions = read_paths([tmp_path / "logs.zip"], ReadOptions(), Tally())
    assert len({position.vehicle_id for position in positions}) == 2


_CELLS = st.text("0123456789.,-+:/ eETZANSVW", max_size=24)


@given(st.sampled_from([RMC, GGA]), st.integers(1, 12), _CELLS)
def test_no_sentence_stops_the_nmea_reader(good, place, cell):
    cells = good[1:-5].split(",")
    cells[place] = cell
    tally = Tally()
    position = NmeaReader("7", tally, good[3:6]).feed(sentence(",".join(cells)))
    assert tally.read == bool(position) + tally.dropped.total() == 1


@given(st.integers(0, 3), _CELLS)
def test_any_cell_is_read_counted_or_named(place, cell):
    cells = ["7", str(NOON), "1", "2"]
    cells[place] = cell
    try:
        _, tally = read(HEADER.replace(",", ";") + "\n" + ";".join(cells), timezone="UTC")
    except UnusableInput as error:
        assert "row 2" in str(error)
    else:
        assert tally.read == 1
