import subprocess
import sys

from typer.testing import CliRunner

from busproof_tools.cli.timetable import app
from tests.tools.feeds.timetables.gtfs_feeds import TABLES, write_feed


def check(path):
    result = CliRunner().invoke(app, ["timetable", "check", str(path)], catch_exceptions=False)
    assert result.exit_code == 0
    return result.output


def test_it_says_what_it_read_what_it_cannot_judge_and_what_it_skipped(tmp_path):
    trips = TABLES["trips"] + "R,W,[red]X\x1b[2J,S\n"
    output = check(write_feed(tmp_path, shapes=None, trips=trips))
    assert "Trips: 1 (1 timed, 0 by headway)" in output
    assert "Off route: 0 of 1 trips" in output and "Late or early: 1 of 1 trips" in output
    assert "the shape is missing or unusable: line 1 shape S" in output
    assert "trip [red]X [2J: it has no rows in stop_times.txt" in output


def test_an_unusable_file_gets_one_line_and_status_2(tmp_path):
    (tmp_path / "page.zip").write_text("<html>Not found</html>")
    command = [sys.executable, "-m", "busproof_tools", "timetable", "check", tmp_path / "page.zip"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and "neither a GTFS zip" in done.stderr


def test_every_public_feed_and_schedule_is_accepted(shared_data):
    paths = [*shared_data.glob("gtfs/*"), *shared_data.glob("paper/schedules_*/*.json")]
    outputs = {path.name: check(path) for path in paths}
    assert len(outputs) >= 30
    assert "trip 608354: its times run backwards" in outputs["amazon-2017-08-06"]
    assert "Trips: 188 " in outputs["nested"]
