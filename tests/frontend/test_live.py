"""The live map's figures, and what the overview asks an official to attend to."""

from msgspec.structs import replace

from busproof.wire import admin, notices
from busproof.wire.ledger_notices import StatusChange, StatusNotice
from busproof.wire.reports import Fix, Report
from tests.frontend.sources import BackendSource, ListSource, fine
from tests.harness import MIDNIGHT, place
from tests.town import EIGHT, STRAIGHT, Town, drive, reported

DAY = 86_400


def under_way():
    """At 08:20: on time, 7 and 12 minutes late, 3 early, on no trip, and one that went quiet."""
    town, delays_s, reports = Town(days=30), (0, 420, 720, -180, 0, 0), []
    town.pattern()
    for bus, delay_s in enumerate(delays_s, 1):
        due = EIGHT + 300 - delay_s
        town.trip(f"t{bus}", due)
        fixes = drive(due + delay_s, *STRAIGHT)[: 60 if bus == 6 else 90]
        reports += reported(fixes, trip="" if bus == 5 else f"t{bus}", bus=bus)
    town.trip("later", EIGHT + 3600)
    backend = town.open(buses=6)
    lat_e5, lon_e5 = place(3000, 5000)
    masts = backend.enrol("hearing", "deaf", "dead", kind="fixed", lat_e5=lat_e5, lon_e5=lon_e5)
    for mast, heard in zip(masts, ({1: 1}, {}), strict=False):
        reports.append(Report(mast, EIGHT // 60 + 19, [Fix(0, lat_e5, lon_e5)], heard=heard))
    backend.play(reports, until=EIGHT + 1320)
    return backend


def test_buses_are_coloured_by_how_late_they_are_and_witnesses_by_their_health(rig):
    site = rig(BackendSource(under_way()))
    fleet = site.client.get("/api/map/fleet").json
    assert [(bus[0], bus[-2]) for bus in fleet["buses"]] == [
        *(("bus1", "on_time"), ("bus2", "late"), ("bus3", "very_late"), ("bus4", "early")),
        *(("bus5", "untimed"), ("bus6", "silent")),
    ]
    assert [(mast[0], mast[-1]) for mast in fleet["witnesses"]] == [
        *(("hearing", "working"), ("deaf", "deaf"), ("dead", "silent"))
    ]
    page = site.text("/live")
    assert "judged minute: 2 Mar 2026, 08:20" in page and "Buses reporting 5" in page
    assert "bus3 Line short-L 12 min late bus2 Line short-L 7 min late bus4" in page
    assert "dead It has never reported" in page
    assert "Buses reporting 0" in site.text("/live?operator=B")
    assert "Fixed witnesses that are silent: 1" in site.text("/")


def test_the_node_is_asked_once_a_judged_minute_however_many_watch(rig):
    backend = under_way()
    site = rig(BackendSource(backend))
    before = list(site.source.asked)
    edition = site.client.get("/api/map/fleet").headers["ETag"]
    for _ in range(5):
        site.text("/live")
        assert (
            site.client.get("/api/map/fleet", headers={"If-None-Match": edition}).status_code == 304
        )
        site.sync()
    assert site.source.asked == before and before.count("fleet") == 1
    backend.play(reported([(backend.now, 0, 0)]), until=backend.now + 240)
    site.sync()
    assert site.source.asked.count("fleet") == 2
    assert site.client.get("/api/map/fleet", headers={"If-None-Match": edition}).status_code == 200


def test_silence_needs_attention_only_while_trips_are_due_and_so_does_a_timetables_end(rig):
    backend = under_way()

    def overview_at(time):
        backend.command(admin.Tick(), at=time)
        return rig(BackendSource(backend)).text("/")

    assert "No report has been judged since" not in overview_at(EIGHT + 3500)
    page = overview_at(EIGHT + 5000)
    assert "Urgent No report has been judged since 2 Mar 2026, 08:20" in page
    assert "last day is" not in page
    assert "To do The timetable's last day is 31 Mar 2026" in overview_at(EIGHT + 25 * DAY)


def test_a_ruling_that_is_about_to_lapse_comes_first(rig):
    appealed = StatusChange("a", "appealed", "appealed", MIDNIGHT, "Flood", MIDNIGHT + 9 * DAY)
    site = rig(ListSource(fine("a"), fine("b"), StatusNotice([appealed])))
    assert "To do Appeals that await a ruling: 1. The first is due by 11 Mar" in site.text("/")
    urgent = replace(appealed, fine="b", reason="Strike", deadline=MIDNIGHT + DAY)
    site.source.publish(StatusNotice([urgent]))
    site.sync()
    assert "rules within three days: 1. The first lapses on 3 Mar 2026" in site.text("/")
    queue = site.text("/appeals")
    assert queue.index("Strike") < queue.index("Flood")
    site.source.publish(notices.EpochNotice(MIDNIGHT + 10 * DAY, True, 1, 1, {}, {}))
    site.sync()
    assert "Needs attention" not in site.text("/") and "No appeal awaits" in site.text("/appeals")
