"""The overview never looks clean when little was judged."""

import msgspec

from busproof.wire import notices
from busproof.wire.replies import FaultsReply, FeedFault, Status
from busproof_web.settings import AuditFiles
from tests.frontend.sources import ListSource, run
from tests.harness import MIDNIGHT

TIMED = {"trip": "T", "scheduled_arrival_s": [0], "timepoints": [0], "on_time": 1}
UNTIMED = TIMED | {"timepoints": [], "on_time": 0, "late": 0, "early": 0}


def source(*runs, **not_assessed):
    epoch = notices.EpochNotice(MIDNIGHT, True, 1, 1, {}, not_assessed | {"no_fix": 50})
    return ListSource(epoch, notices.RunsNotice(1, [run(**fields) for fields in runs]))


def test_the_share_of_trips_judged_and_the_cause_of_a_low_one(rig):
    site = rig(source(TIMED, TIMED, UNTIMED))
    assert "judged on 2 of 3 scheduled trips" in site.text("/")
    assert "That is low" not in site.text("/")
    site.source.publish(notices.EpochNotice(MIDNIGHT, True, 0, 0, {}, {"claimed_not_seen": 5}))
    site.sync()
    assert "2 of 8 scheduled trips (25%). That is low" in site.text("/")
    assert "main cause: scheduled trips that a vehicle named" in site.text("/")
    assert "2 de 8 viagens programadas" in site.text("/?lang=pt-BR")


def test_an_audits_dashboard_gives_the_audits_own_share(rig, tmp_path):
    (tmp_path / "summary.json").write_text('{"trips_judged": 1, "trips_scheduled": 2}')
    files = AuditFiles(tmp_path / "inputs.jsonl", tmp_path / "notices.jsonl")
    assert "1 of 2 scheduled" in rig(source(TIMED, partial_recording=9), audit=files).text("/")


def test_each_fault_of_a_feed_is_shown_in_its_period(rig):
    span = {"operator": "North", "start": MIDNIGHT, "end": MIDNIGHT + 7200}
    faults = [
        FeedFault(kind="clock", offset_s=-3600, **span),
        FeedFault(kind="outage", offset_s=0, **span),
    ]
    feed = source(TIMED)
    feed.replies["faults"] = msgspec.json.encode(FaultsReply(faults))
    status = Status("0.1.0", "0x", "name", "00", "0x", MIDNIGHT, 1, None, "UTC", 0)
    feed.replies["status"] = msgspec.json.encode(status)
    site = rig(feed)
    assert "the clock of the fleet of North was 1" in site.text("/")
    assert "most buses of North were absent" in site.text("/")
    assert "North were" not in site.text("/?from=2030-01-01")
