import json
from datetime import UTC, date, datetime

import pytest

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.timetables import load_timetable
from tests.tools.feeds.timetables.gtfs_feeds import publish

DAY = {"first_day": date(2024, 6, 25), "last_day": date(2024, 6, 25)}
SCHEDULE = {
    "bus_id": "B00",
    "line_name": "Niterói",
    "route": [[-22.9, -43.11], [-22.9, -43.1]],
    "stops": [[-22.9, -43.11], [-22.9, -43.1]],
    "schedule": [["07:00:00", "07:05:00"], ["08:00:00", "08:05:00"]],
}


def write(path, encoding="utf-8", **changes):
    path.write_text(json.dumps(SCHEDULE | changes, ensure_ascii=False), encoding)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_trips_are_named_by_their_row_and_run_in_the_given_zone(tmp_path, encoding):
    path = write(tmp_path / "line.json", encoding)
    loaded = load_timetable(path, timezone="America/Sao_Paulo", **DAY)
    publish(loaded)
    timetable = loaded.timetable
    assert [trip.id for trip in timetable.trips] == ["B00;1", "B00;2"]
    assert timetable.lines[0].long_name == "Niterói"
    assert timetable.timings[0].timepoints == [0, 1]
    leaves = timetable.days[0].start + timetable.trips[0].start_s
    assert leaves == datetime(2024, 6, 25, 10, tzinfo=UTC).timestamp()


def test_without_a_zone_no_time_is_promised(tmp_path):
    loaded = load_timetable(write(tmp_path / "line.json"))
    publish(loaded)
    assert not loaded.times_known and loaded.timetable.timings[0].timepoints == []
    assert "--timezone settles it" in loaded.notes[0]


def test_ids_that_differ_by_a_zero_are_different_lines(tmp_path):
    for line in ("B00", "B0", 15):
        write(tmp_path / f"{line}.json", bus_id=line)
    assert [line.id for line in load_timetable(tmp_path).timetable.lines] == ["15", "B0", "B00"]


def test_ragged_rows_and_broken_files_are_named_and_the_rest_keep_their_ids(tmp_path):
    write(tmp_path / "a.json", schedule=[["07:00:00"], ["08:00:00", "08:05:00"]])
    write(tmp_path / "b.json", bus_id="B1", stops=[[1, 2, 3]])
    loaded = load_timetable(tmp_path)
    assert [trip.id for trip in loaded.timetable.trips] == ["B00;2"]
    assert "b.json: stops must be a list of [latitude, longitude]" in loaded.skipped[0]
    assert loaded.skipped[1] == "trip B00;1: it has 1 times for 2 stops"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"bus_id": }', "row 2: not valid JSON"),
        ('{"a": 1}', "not a line schedule: it has no bus_id, stops, schedule"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=["syntax", "other JSON", "deep"],
)
def test_an_unusable_file_gets_its_cause(tmp_path, text, message):
    (tmp_path / "line.json").write_text(text)
    with pytest.raises(UnusableInput, match=message):
        load_timetable(tmp_path / "line.json")
