"""Publishing a timetable: the form, and a browser wallet on a real chain with a real node."""

import io
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pytest
from playwright.sync_api import expect

from busproof.wire import admin, replies
from busproof_tools.chain import addresses
from busproof_tools.chain.keys import DEV_OPERATOR, dev_account
from busproof_tools.dashboard import importing
from busproof_tools.dashboard.importing import import_timetable
from busproof_tools.dashboard.serving import node_dashboard
from busproof_web.settings import UPLOAD_BYTES_MAX, BadUpload, Chain, Settings
from tests.chain_fixtures import PATIENCE_S, running_stack, wait_for
from tests.frontend.rig import words
from tests.frontend.sources import ListSource
from tests.frontend.wallet import Wallet
from tests.tools.feeds.timetables.gtfs_feeds import write_feed

ROUTES = "route_id,route_short_name,route_long_name,route_type\nR,<script>,=1+1,3\n"
SCHEDULE = {
    "bus_id": "B00",
    "route": [[-22.9, -43.11], [-22.9, -43.1]],
    "stops": [[-22.9, -43.11], [-22.9, -43.1]],
    "schedule": [["07:00:00", "07:05:00"], ["08:00:00"]],
}


@pytest.fixture(scope="module")
def feed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("feed")
    gtfs = write_feed(folder / "gtfs", routes=ROUTES)
    return Path(shutil.make_archive(folder / "feed", "zip", gtfs))


@pytest.fixture(scope="module")
def stack(request):
    rollups = getattr(request, "param", "1.5")
    chain = Chain(addresses.DEV_DAPPS[rollups], addresses.DEV_CHAIN_ID, addresses.INPUT_BOX)
    with (
        running_stack(rollups=rollups) as running,
        node_dashboard(running.graphql_url, Settings(chain=chain, poll_s=0.2)) as running.url,
    ):
        yield running


def preview(page, feed):
    page.goto("/timetable")
    page.get_by_label("Timetable file").set_input_files(feed)
    with page.expect_navigation():
        page.get_by_role("button", name="Preview").click()
    return page.locator("#publish"), page.locator("#progress")


def post(site, name, content, **fields):
    reply = site.client.post("/timetable", data={"file": (io.BytesIO(content), name), **fields})
    return reply.status_code, words(reply.text)


@pytest.mark.parametrize("stack", ["1.5", "2"], indirect=True)
def test_an_official_publishes_through_their_wallet(stack, feed, open_page):
    page = open_page(stack.url, width=360)
    wallet, before = Wallet(stack, page), stack.rollup.input_count()
    publish, progress = preview(page, feed)
    expect(page.locator("#size")).to_contain_text("kB")
    page.locator(".map .network").dispatch_event("click")
    expect(page.locator(".leaflet-popup p")).to_have_text(["<script>", "=1+1"])

    wallet.chain_id = 1
    publish.click()
    expect(progress).to_contain_text("The wallet is on chain 1. Switch it to chain 31337")
    wallet.chain_id, wallet.account = stack.chain.id, dev_account(DEV_OPERATOR)
    publish.click()
    expect(progress).to_contain_text("which is not the city's")
    assert wallet.sent == 0

    wallet.account, wallet.refuse_at = stack.city, 2
    publish.click()
    expect(progress).to_contain_text("User rejected the request")
    publish.click()
    expect(progress).to_have_text("Published as version 1.")
    assert stack.rollup.input_count() - before == int(page.locator("#transactions").inner_text())
    assert stack.client.inspect("status", replies.Status).timetable_version == 1
    (line,) = stack.client.inspect("lines", replies.LinesReply).lines
    assert (line.id, line.name) == ("R", "<script>")
    wait_for(lambda: "=1+1" in page.request.get("/lines").text())
    page.goto("/timetable")
    expect(page.locator(".history li")).to_contain_text(["Version 1 In force"])


def test_the_back_ends_refusal_is_reported(stack, feed, open_page):
    page, heir = open_page(stack.url, locale="pt-BR"), dev_account(DEV_OPERATOR)
    wallet = Wallet(stack, page)
    page.goto("/timetable")
    page.locator("#file").set_input_files(feed)
    with page.expect_navigation():
        page.get_by_role("button", name="Ver prévia").click()
    assert stack.send(admin.HandOver(heir.address)).accepted
    page.locator("#publish").click()
    expect(page.locator("#progress")).to_contain_text("A transação 1 foi recusada")
    expect(page.locator("#progress")).to_contain_text("(unauthorised)")
    assert wallet.sent > 1
    assert stack.send(admin.HandOver(stack.city.address), heir).accepted


def test_a_browser_without_a_wallet_is_told(stack, feed, open_page):
    publish, progress = preview(open_page(stack.url), feed)
    publish.click()
    expect(progress).to_contain_text("This browser has no wallet")


def test_the_papers_json_needs_a_zone_and_says_what_was_left_out(rig):
    site, content = rig(ListSource(), importer=import_timetable), json.dumps(SCHEDULE).encode()
    status, page = post(site, "line.json", content)
    assert status == 422 and "states no time zone; the time zone field settles it" in page
    start = f"{datetime.now(UTC).year + 1}-01-02T03:04"
    status, page = post(site, "line.json", content, timezone="Asia/Tokyo", effective_from=start)
    assert status == 200 and "Lines 1 Stops 2 Trips 1" in page
    assert "trip B00;2: it has 1 times for 2 stops" in page
    assert f"In force from 1 Jan {start[:4]}, 18:04" in page  # In the city's zone, which is UTC.
    assert "It cannot be sent from here" in page


def test_a_timetable_whose_days_are_over_carries_a_warning(rig, feed):
    source = ListSource(b"")
    source.entries[0] = source.entries[0]._replace(timestamp=2_000_000_000)
    status, page = post(rig(source, importer=import_timetable), "feed.zip", feed.read_bytes())
    assert status == 200 and "All its service days are over" in page


def test_bad_uploads_name_the_cause_and_no_server_path(rig, feed, monkeypatch):
    site = rig(ListSource(), importer=import_timetable)
    for name, content, fields, cause in (
        ("", b"", {}, "Choose a file first"),
        ("a.zip", b"", {"first_day": "soon"}, "One of the dates cannot be read"),
        ("../../<b>.zip", b"PK\x03\x04 cut short", {}, "The file was not read. b.zip: "),
        ("a.zip", feed.read_bytes(), {"effective_from": "2020-01-01T00:00"}, "in the past"),
    ):
        status, page = post(site, name, content, **fields)
        assert status == 422 and cause in page and "busproof-upload" not in page
    monkeypatch.setattr(importing, "_DEADLINE_S", 0)
    assert "took over 0 s" in post(site, "a.zip", feed.read_bytes())[1]


def test_an_upload_past_the_limit_is_refused_unread(rig):
    reply = rig(ListSource(), importer=import_timetable).client.post(
        "/timetable",
        content_type="multipart/form-data; boundary=x",
        environ_overrides={"CONTENT_LENGTH": str(UPLOAD_BYTES_MAX + 1)},
    )
    assert reply.status_code == 413 and "over the limit of 100 MB" in words(reply.text)


def test_one_upload_is_read_at_a_time(rig):
    reading, finish = threading.Event(), threading.Event()

    def slow_importer(upload):
        reading.set()
        finish.wait(PATIENCE_S)
        raise BadUpload("Finished.")

    site = rig(ListSource(), importer=slow_importer)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(post, site, "a.zip", b"")
        assert reading.wait(PATIENCE_S)
        status, page = post(site, "b.zip", b"")
        finish.set()
    assert status == 429 and "Another timetable is being read" in page
    assert first.result()[0] == post(site, "c.zip", b"")[0] == 422
