"""The index follows its source, whatever happens to the source or to the process."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

from busproof.wire import notices, replies
from busproof.wire.ledger_notices import StatusChange, StatusNotice
from busproof_web import follower
from busproof_web.index.store import INDEX_VERSION, BadIndex, Index
from tests.chain_fixtures import wait_for
from tests.frontend.sources import ListSource, crash_source, fine
from tests.harness import MIDNIGHT

ROOT = Path(__file__).parents[2]
GOLDEN = ROOT / "tests" / "golden"


def fines(prefix, count):
    return [fine(f"{prefix}{number}", MIDNIGHT + number) for number in range(count)]


def ids(published):
    return [entry.id for entry in reversed(published)]


def test_it_reads_many_pages_and_resumes_after_a_restart(rig):
    source = ListSource(*fines("a", 2500))
    assert rig(source).client.get("/api/status").json["fines"] == 2500
    source.publish(fine("new", MIDNIGHT + 9999))
    starts, read = [], source.notices
    source.notices = lambda start, count: starts.append((start, count)) or read(start, count)
    reply = rig(source).client.get("/api/fines").json
    assert (reply["total"], reply["fines"][0]["id"]) == (2501, "new")
    assert [start for start, count in starts if count == 1000 and start < 2499] == []


def test_a_page_says_that_reading_is_under_way(rig):
    site = rig(ListSource())
    site.source.publish(*fines("a", 1500))
    site.follower.step()
    assert "Notices to go: 500" in site.text("/")
    site.sync()
    assert "Notices to go" not in site.text("/")


@pytest.mark.parametrize("count", [0, 3, 10, 25], ids=["empty", "shorter", "as long", "longer"])
def test_a_reset_chain_replaces_everything(rig, count):
    site = rig(ListSource(*fines("old", 10)))
    assert len(site.ids()) == 10
    site.source.entries = ListSource(*fines("new", count)).entries
    site.sync()
    assert site.ids() == ids(fines("new", count))
    site.text("/fines/old0", 404)


@pytest.mark.parametrize("position", [0, 150, 340])
def test_a_reorganisation_that_leaves_the_last_notice_in_place_is_found(rig, monkeypatch, position):
    monkeypatch.setattr(follower, "_CHECK_EVERY_S", 0)
    site = rig(ListSource(*fines("a", 350)))
    payload = notices.encode(fine("other"))
    site.source.entries[position] = site.source.entries[position]._replace(payload=payload)
    for _ in range(5):
        site.sync()
    assert set(site.ids()) ^ set(ids(fines("a", 350))) == {"other", f"a{position}"}


def test_the_same_notice_in_another_block_is_read_again(rig):
    site = rig(ListSource(fine("a")))
    site.source.entries[0] = site.source.entries[0]._replace(block_number=777)
    site.sync()
    assert "in block 777" in site.text("/fines/a")


def test_another_deployment_without_notices_drops_the_old_names(rig, city):
    source = ListSource()
    source.replies = {query: city.inspect(query) for query in ("status", "registry")}
    assert "Aurora" in rig(source).text("/operators")
    status = msgspec.json.decode(source.replies["status"], type=replies.Status)
    other = msgspec.structs.replace(status, deployment="00" * 16)
    source.replies = {"status": msgspec.json.encode(other)}
    assert "Aurora" not in rig(source).text("/operators")


def test_with_the_node_down_it_shows_what_it_has_and_says_so(rig, city, monkeypatch):
    off_route = city.fines("off_route")[0]
    assert "not answering" not in rig(city).text("/")
    monkeypatch.setattr(city, "down", True)
    site = rig(city)
    assert len(site.ids()) == len(city.fines())
    assert site.client.get("/api/status").json["node_reachable"] is False
    page = site.text(f"/fines/{off_route.id}")
    assert "The node is not answering. This is what was known on" in page
    assert "Not known while the node is not answering" in page
    assert '"role": "route"' in site.client.get(f"/fines/{off_route.id}").text
    monkeypatch.setattr(city, "down", False)
    site.sync()
    assert "not answering" not in site.text("/")


def test_a_route_that_the_back_end_has_forgotten_is_kept(rig, city):
    site, entry = rig(city), city.fines("off_route")[0]
    site.index.keep_reply(f"shape/1/{entry.evidence.pattern}", None)
    assert '"role": "route"' in site.client.get(f"/fines/{entry.id}").text


def test_visitors_cannot_flood_the_node_with_inspects(rig):
    site = rig(ListSource(fine("a")))
    site.source.asked.clear()
    for _ in range(5):
        site.text("/vehicle?id=bus1")
        site.text("/vehicle?id=nobody", 404)
    assert site.source.asked == ["vehicle/bus1"]


@pytest.mark.parametrize(
    "payload",
    [
        b'{"type":"weather","v":1}',
        b'{"type":"fine"',
        b'{"type":"\xff"}',
        notices.encode(fine("x", v=2)),
        notices.encode(fine("x", kind="speeding")),
        notices.encode(fine("x", start=1 << 60)),
        notices.encode(fine("x", amount_cents=-1)),
        notices.encode(notices.EpochNotice(MIDNIGHT, True, 1, 1, {"a": 1, "b": 1 << 63}, {})),
    ],
    ids=range(8),
)
def test_a_notice_that_cannot_be_read_is_counted_and_left_out_whole(rig, payload):
    settlement = bytes(224)
    site = rig(ListSource(fine("a"), payload, settlement, fine("b")))
    assert site.ids() == ["b", "a"]
    assert "has left out: 1." in site.text("/")
    assert "Bus-minutes reported: 0" in site.text("/")


def test_a_new_release_reads_again_what_the_old_one_could_not(rig, monkeypatch):
    source = ListSource(fine("a"), b'{"type":"weather"}')
    rig(source)
    source.down = True
    assert rig(source).ids() == ["a"]
    monkeypatch.setattr("busproof_web.index.store.__version__", "99")
    assert rig(source).ids() == []


def test_a_fine_that_comes_twice_or_from_two_followers_counts_once(rig):
    cancel = StatusNotice([StatusChange("a", "cancelled", "cancelled", MIDNIGHT)])
    site = rig(ListSource(fine("a"), cancel, fine("a")))
    site.index.append(0, site.source.entries)
    assert site.ids() == site.ids(status="cancelled") == ["a"]
    assert site.client.get("/api/status").json["notices"] == 3


def test_rebuild_reads_everything_again(rig):
    source = ListSource(fine("a"))
    rig(source)
    source.down = True
    site = rig(source, rebuild=True)
    assert site.ids() == []
    source.down = False
    site.sync()
    assert site.ids() == ["a"]


_FOLLOW_UNTIL_STUCK = """
import sys, time
from pathlib import Path
from busproof.wire import notices
from tests.frontend.rig import Rig
from tests.frontend.sources import crash_source

decode = notices.decode
def stick(payload):
    if b'"id":"a750"' in payload:
        Path(sys.argv[1], "stuck").touch()
        time.sleep(600)
    return decode(payload)
notices.decode = stick
Rig(crash_source(), Path(sys.argv[1], "index.sqlite"))
"""


def test_a_kill_in_the_middle_of_a_page_loses_nothing_and_repeats_nothing(rig, tmp_path):
    command = [sys.executable, "-c", _FOLLOW_UNTIL_STUCK, tmp_path]
    with subprocess.Popen(command, cwd=ROOT) as process:
        try:
            wait_for((tmp_path / "stuck").exists)
        finally:
            process.kill()
    with closing(Index(tmp_path / "index.sqlite")) as index, closing(index.reader()) as reader:
        assert reader.notice_count() == 1000
    site = rig(crash_source())
    assert sorted(site.ids()) == sorted(f"a{number}" for number in range(900))
    assert "Bus-minutes reported: 900" in site.text("/")


def test_it_leaves_other_files_alone(tmp_path):
    text, theirs = tmp_path / "notes.txt", tmp_path / "theirs.sqlite"
    text.write_text("Minutes of the meeting. " * 20)
    with closing(sqlite3.connect(theirs)) as db:
        db.execute("CREATE TABLE payroll (name)")
    for path, cause in ((text, "not a database"), (theirs, "not a dashboard's index")):
        before = path.read_bytes()
        with pytest.raises(BadIndex, match=cause):
            Index(path, rebuild=True)
        assert path.read_bytes() == before
    with pytest.raises(BadIndex, match="unable to open"):
        Index(tmp_path / "no folder" / "index.sqlite")


def test_a_newer_index_is_refused_unless_it_is_rebuilt(tmp_path):
    path = tmp_path / "index.sqlite"
    Index(path).close()
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA user_version = {INDEX_VERSION + 1}")
    with pytest.raises(BadIndex, match="needs a newer busproof"):
        Index(path)
    Index(path, rebuild=True).close()
    Index(path).close()


def golden(rig, tmp_path, version):
    """With the node down, so that nothing can come from elsewhere."""
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as db:
        db.executescript((GOLDEN / f"dashboard-index-v{version}" / "index.sql").read_text("utf-8"))
    source = ListSource()
    source.down = True
    return rig(source)


def test_an_index_of_version_1_gains_its_deadlines_at_once_and_its_trips_from_the_node(
    rig, city, tmp_path, monkeypatch
):
    line = city.fines("late")[0].line
    paths = "/", "/appeals", "/appeals/open", "/trips", f"/trips?line={line}"
    site = rig(city)
    fresh = [site.text(path) for path in paths]
    with closing(sqlite3.connect(":memory:")) as old:
        old.executescript((GOLDEN / "dashboard-index-v1" / "index.sql").read_text("utf-8"))
        kept = {name for (name,) in old.execute("SELECT name FROM sqlite_master")}
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as db:
        tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        db.executescript(
            "".join(f"DROP TABLE {name};" for (name,) in tables if name not in kept)
            + "ALTER TABLE fine DROP COLUMN deadline; PRAGMA user_version = 1;"
            "DELETE FROM reply WHERE query LIKE 'schedule/%' OR query = 'fleet';"
            "DELETE FROM fact WHERE name = 'fleet_until';"
        )
    monkeypatch.setattr(city, "down", True)
    site = rig(city)
    assert "A burst main" in site.text("/appeals") and "No trip is known" in site.text(paths[-1])
    monkeypatch.setattr(city, "down", False)
    site.sync()
    assert [site.text(path) for path in paths] == fresh


def test_a_version_2_index_opens_whole(rig, tmp_path):
    site = golden(rig, tmp_path, 2)
    for path, phrase in {
        "/appeals": "A road was closed",
        "/live": "Buses reporting 1",
        "/statements": "$22.50",
        "/statements/s1": "Pay for the period $37.50",
        "/trips?line=L": "Scheduled trips 2 Runs seen 1",
        "/trip?line=L&id=t1": "7 min late",
    }.items():
        assert phrase in site.text(path)


def test_a_version_1_index_opens_whole(rig, tmp_path):
    site = golden(rig, tmp_path, 1)
    assert site.ids() == ["b", "a"]
    for path, phrase in {
        "/": "Witnessed 75%",
        "/fines/a": "The city cancelled the fine",
        "/line?id=L": "90 km of 100 km planned",
        "/operator?id=A": "On time 80%",
        "/vehicle?id=bus1": "Waiting for an answer",
        "/waivers": "Roadworks",
        "/timetable": "Version 1",
    }.items():
        assert phrase in site.text(path)
    assert '"role": "route"' in site.client.get("/fines/b").text
