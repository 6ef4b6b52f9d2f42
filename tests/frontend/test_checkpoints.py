"""The dashboard offers a folder's daily checkpoints, and nothing else that lies there."""

from functools import partial

from busproof.wire import admin
from busproof_tools.checkpoints.files import read_header
from busproof_tools.dashboard.downloads import downloads_in
from tests.frontend.sources import ListSource
from tests.tools.story import CITY, DAY, busproof, write_log
from tests.town import EIGHT


def test_a_days_checkpoint_is_listed_and_downloaded_whole(rig, tmp_path):
    inputs, kept = tmp_path / "inputs.jsonl", tmp_path / "kept"
    write_log(inputs, lambda _: [(EIGHT + DAY, CITY, admin.encode(admin.Tick()))])
    assert busproof("replay", inputs, "--checkpoints", kept).status == 0
    daily, last = sorted(kept.glob("*.checkpoint"))
    (kept / "notes.checkpoint").write_text("private")
    site = rig(ListSource(), checkpoints=partial(downloads_in, kept))
    assert "/checkpoints" in site.client.get("/fines").text
    text = site.text("/checkpoints")
    assert read_header(daily).hash[:16] in text and "--from 2026-03-03 --to 2026-03-03" in text
    with site.client.get(f"/checkpoints/{daily.name}") as reply:
        assert reply.data == daily.read_bytes()
    journal = next(kept.glob("*.journal"))
    for name in (last.name, journal.name, "notes.checkpoint", "..%2Finputs.jsonl"):
        assert site.client.get(f"/checkpoints/{name}").status_code == 404


def test_without_a_folder_there_is_no_such_page(rig):
    site = rig(ListSource())
    assert site.client.get("/checkpoints").status_code == 404
    assert "/checkpoints" not in site.client.get("/fines").text
