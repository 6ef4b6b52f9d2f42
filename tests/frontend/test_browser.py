"""The pages in Chromium, on the real back-end's verdicts on a simulated city."""

import csv
import re
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import msgspec
import pytest
from playwright.sync_api import expect

from busproof.wire.admin import Device
from busproof.wire.display_replies import FleetReply, Whereabouts
from busproof.wire.notices import EpochNotice
from busproof.wire.position_notices import FalsePosition, Vote
from busproof.wire.replies import DevicesReply, Enrolled, Status
from busproof_tools.serving import serving
from busproof_web.settings import Tiles
from tests.frontend.rig import OVERFLOWING, Rig, every_page
from tests.frontend.sources import HOSTILE, ListSource, SimulatedCity, fine
from tests.harness import MIDNIGHT

_ROUTE = {"route", "stop"}
# What each kind's map must draw, and explain in its legend.
_EVIDENCE = {
    "off_route": _ROUTE | {"track", "breach"},
    "late": _ROUTE | {"timepoint", "claim"},
    "early": _ROUTE | {"timepoint", "claim"},
    "missed_trip": _ROUTE | {"origin"},
    "headway_gap": _ROUTE | {"origin"},
    "service_shortfall": _ROUTE,
    "false_position": {"claim", "range", "heard"},
    "impossible_move": {"origin", "claim", "range", "leap"},
}
_BLANK_TILE = b'<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>'
_SETTLED = "() => !document.querySelector('.map') || document.querySelector('.ground canvas')"


@contextmanager
def served(source, folder, **settings):
    with (
        Rig(source, folder / "index.sqlite", **settings) as rig,
        serving(rig.app, "127.0.0.1", 0) as rig.url,
    ):
        yield rig


@pytest.fixture(scope="module")
def url(city_site):
    with serving(city_site.app, "127.0.0.1", 0) as address:
        yield address


def listed(page):
    links = page.locator("table.fines a.kind").evaluate_all("all => all.map(a => a.pathname)")
    return [link.removeprefix("/fines/") for link in links]


def test_filtering_sorting_sharing_and_exporting(url, city, open_page):
    wanted = city.fines("off_route")[0]
    expected = [entry for entry in city.fines("off_route") if entry.operator == wanted.operator]
    expected.sort(key=lambda entry: entry.start)
    page = open_page(url)
    page.goto("/fines")
    assert len(listed(page)) == len(city.fines()) > len(expected) > 1
    page.get_by_label("Kind").select_option(label="Off route")
    page.get_by_label("Operator").select_option(wanted.operator)
    page.get_by_label("From").fill("2026-03-02")
    with page.expect_navigation():
        page.get_by_role("button", name="Filter").click()
    with page.expect_navigation():
        page.get_by_role("link", name="Time", exact=True).click()
    choices = {"from": "2026-03-02", "kind": "off_route", "operator": wanted.operator}
    assert parse_qs(urlsplit(page.url).query) == {
        name: [value] for name, value in (choices | {"sort": "time"}).items()
    }
    friend = open_page(url)
    friend.goto(page.url)
    assert listed(friend) == [entry.id for entry in expected]
    expect(friend.get_by_label("Kind")).to_have_value("off_route")
    with friend.expect_download() as download:
        friend.get_by_role("link", name="Download CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == listed(friend)


@pytest.mark.parametrize("kind", _EVIDENCE)
def test_each_kind_has_its_evidence_on_a_map_without_tiles(url, city, open_page, kind):
    entry, page = city.fines(kind)[0], open_page(url)
    page.goto(f"/fines/{entry.id}")
    expect(page.locator("#story")).to_contain_text(entry.vehicle or f"ine {entry.line}")
    expect(page.locator(".leaflet-control-scale")).to_contain_text("m")
    frame = page.locator(".map").bounding_box()
    for role in _EVIDENCE[kind]:
        # Leaflet gives a shape that is out of view an empty path.
        expect(page.locator(f'.map .{role}:not([d="M0 0"])').first).to_be_attached()
        expect(page.locator(f".legend .{role}")).to_be_attached()
    for pin in page.locator(".map .pin").all():
        box = pin.bounding_box()
        assert 0 < box["x"] - frame["x"] < frame["width"]
        assert 0 < box["y"] - frame["y"] < frame["height"]
    if kind in ("late", "early"):
        times = page.locator(".inset dd").all_inner_texts()
        label = f"Promised: {times[0]} Actual: {times[1]}"
        expect(page.locator(".leaflet-tooltip")).to_have_text(label)


def test_the_reachable_circle_is_drawn_to_scale(url, city, open_page):
    entry, page = city.fines("impossible_move")[0], open_page(url)
    page.goto(f"/fines/{entry.id}")
    circle, origin, claim = (
        page.locator(f".map .{role}").evaluate("shape => shape.getBoundingClientRect().toJSON()")
        for role in ("range", "origin", "claim")
    )
    moved_px = abs(complex(claim["x"] - origin["x"], claim["y"] - origin["y"]))
    reachable_share = entry.evidence.reachable_m / entry.evidence.distance_m
    assert circle["width"] / 2 / moved_px == pytest.approx(reachable_share, rel=0.05)


def test_witnesses_are_told_apart_without_colour(tmp_path, open_page):
    claim = fine("a").evidence.track[0]
    votes = [
        Vote(name, "fixed", None, claim._replace(lon_e5=east), claim, east, heard, supports, 900)
        for name, east, heard, supports in (
            ("friend", 60, True, True),
            ("deaf", -60, False, False),
            ("far", 400, True, False),
        )
    ]
    evidence = FalsePosition(claim, [], 100, votes, [(-50, 350), (50, 350), (0, 450)])
    with served(ListSource(fine("a", kind="false_position", evidence=evidence)), tmp_path) as rig:
        page = open_page(rig.url)
        page.goto("/fines/a")
        looks = page.locator(".map .pin:not(.claim)").evaluate_all(
            """pins => pins.map(pin => [
              pin.querySelector("use").getAttribute("href"),
              getComputedStyle(pin).borderRadius + getComputedStyle(pin).transform,
            ])"""
        )
        assert [len(set(trait)) for trait in zip(*looks, strict=True)] == [3, 3]
        expect(page.locator(".map .region")).to_be_visible()
        expect(page.get_by_role("row", name="deaf")).to_contain_text("Against")
        expect(page.get_by_role("row", name="friend")).to_contain_text("For")


def test_the_chart_switches_to_amounts_and_has_a_table(url, city, open_page):
    page = open_page(url)
    page.goto("/")
    drawn = """() => window.Chart?.getChart(document.querySelector("canvas"))
      ?.data.datasets.flatMap((set) => set.data).reduce((a, b) => a + b)"""
    standing = [entry for entry in city.fines() if entry.id != city.cancelled.id]
    assert page.wait_for_function(drawn).json_value() == len(standing)
    page.get_by_role("button", name="Amount").click()
    assert page.evaluate(drawn) == sum(entry.amount_cents for entry in standing) / 100
    page.get_by_text("Show as a table").click()
    cells = page.locator("details td:not(:last-child)").all_inner_texts()
    assert sum(map(int, cells)) == len(standing)


@pytest.mark.parametrize(("locale", "width"), [("en", 1280), ("pt-BR", 360)])
def test_every_page_is_accessible_and_fits(url, city, open_page, serious_faults, locale, width):
    page = open_page(url, width=width, locale=locale)
    for path in every_page(city, kinds=("late", "false_position")):
        page.goto(path)
        assert page.locator("html").get_attribute("lang") == locale
        page.wait_for_function(_SETTLED)
        # Colours are slow to check, and a phone has the same ones.
        assert serious_faults(page, colours=width > 360) == [], path
        assert page.evaluate(OVERFLOWING) == [], path


def test_the_language_switch_keeps_the_filter_and_is_remembered(url, city, open_page):
    page = open_page(url, width=360)
    page.goto("/fines?kind=late")
    page.get_by_role("link", name="Português").click()
    expect(page.locator("#matches")).to_contain_text(f"{len(city.fines('late'))} multas · R$ ")
    page.get_by_role("link", name="Atraso").first.click()
    expect(page.locator("#story")).to_contain_text("depois, ainda não havia")
    expect(page.get_by_role("button", name="Aproximar")).to_be_visible()


def test_the_keyboard_reaches_a_fine_and_its_map(url, city, open_page):
    page = open_page(url)

    def tab_to(selector):
        for _ in range(60):
            page.keyboard.press("Tab")
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                assert (
                    page.evaluate("() => getComputedStyle(document.activeElement).outlineStyle")
                    != "none"
                )
                return
        pytest.fail(f"Tab never reaches {selector}")

    page.goto("/fines?kind=false_position")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to the content")).to_be_in_viewport()
    page.keyboard.press("Enter")
    tab_to("a.kind")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    tab_to(":has(> .pin.heard)")
    page.keyboard.press("Enter")
    expect(page.locator(".leaflet-popup")).to_contain_text("Heard the bus")


def test_hostile_names_stay_text_in_pages_and_pop_ups(tmp_path, open_page):
    hostile = SimulatedCity(hostile=True)
    with served(hostile, tmp_path) as rig:
        page = open_page(rig.url)
        for path in every_page(hostile):
            page.goto(path)
            assert HOSTILE in page.title()
            for shape in (".route", ".stop", ".pin", ".visit"):
                for drawn in page.locator(f".map {shape}").all()[:2]:
                    drawn.dispatch_event("click")
            injected = "() => window.hacked || document.querySelector('img, [onerror]')"
            assert not page.evaluate(injected), path
        page.goto(f"/fines/{hostile.cancelled.id}")
        for shape in (".route", ".stop"):
            page.locator(f".map {shape}").first.dispatch_event("click")
            expect(page.locator(".leaflet-popup p").last).not_to_be_empty()
            expect(page.locator(".leaflet-popup p", has_text=HOSTILE).first).to_be_attached()
        expect(page.locator("blockquote").first).to_contain_text(HOSTILE)
        page.get_by_role("link", name=hostile.cancelled.vehicle).click()
        expect(page.locator("h1")).to_have_text(f"Vehicle {hostile.cancelled.vehicle}")
        expect(page.get_by_text("Trust score")).to_be_visible()


def test_the_policy_stops_a_script_that_gets_into_a_page(url, browser):
    page = browser.new_page()
    page.goto(url)
    with page.expect_console_message(lambda line: "Content Security Policy" in line.text):
        page.evaluate(
            """() => document.body.append(Object.assign(
              document.createElement("script"), { textContent: "window.hacked = 1" }))"""
        )
    assert page.evaluate("() => window.hacked") is None
    page.close()


def test_tiles_come_from_the_chosen_server_with_their_credit(tmp_path, city, open_page):
    asked = []

    def tile_server(environ, start_response):
        asked.append(environ["PATH_INFO"])
        start_response("200 OK", [("Content-Type", "image/svg+xml")])
        return [_BLANK_TILE]

    with (
        serving(tile_server, "127.0.0.1", 0) as tiles_url,
        served(city, tmp_path, tiles=Tiles(tiles_url + "/{z}/{x}/{y}.svg", HOSTILE)) as rig,
    ):
        page = open_page(rig.url, also_from=[tiles_url])
        page.goto(f"/fines/{city.cancelled.id}")
        expect(page.locator("img.leaflet-tile-loaded").first).to_be_attached()
        expect(page.locator(".leaflet-control-attribution")).to_have_text(HOSTILE)
        assert re.fullmatch(r"/\d+/\d+/\d+\.svg", asked[0])
        page.close()


def test_the_citys_network_is_the_ground_and_streets_come_only_when_asked(url, city, open_page):
    streets, asked = "https://tile.openstreetmap.org/", []
    page = open_page(url, also_from=[streets])

    def answer(route):
        asked.append(route.request.url)
        route.fulfill(content_type="image/svg+xml", body=_BLANK_TILE)

    page.route(streets + "**", answer)
    page.goto(f"/fines/{city.fines('false_position')[0].id}")
    page.wait_for_function(
        """() => [...document.querySelectorAll(".ground canvas")].some((tile) =>
          tile.getContext("2d").getImageData(0, 0, 256, 256).data.some(Boolean))"""
    )
    assert asked == []
    page.get_by_role("button", name="Show streets").click()
    expect(page.locator("img.leaflet-tile-loaded").first).to_be_attached()
    expect(page.get_by_role("link", name="© OpenStreetMap contributors")).to_be_visible()
    assert re.fullmatch(r"\d+/\d+/\d+\.png", asked[0].removeprefix(streets))
    page.get_by_role("button", name="Show streets").click()
    expect(page.locator(".map img")).to_have_count(0)


def test_a_large_fleet_is_drawn_on_one_canvas_and_follows_the_minutes(tmp_path, open_page):
    devices = [Enrolled(n, False, Device(f"{HOSTILE}{n}", operator="A")) for n in range(1, 4501)]

    def judge(source, time, count):
        rows = [
            Whereabouts(n, time, 0, n % 70 * 99, n // 70 * 99, 3 if n == 7 else 1, -1, -1, -1, -1)
            for n in range(1, count + 1)
        ]
        source.replies["fleet"] = msgspec.json.encode(FleetReply(time, None, rows, 0))
        source.publish(EpochNotice(time, True, count, count, {}, {}))

    source = ListSource()
    status = Status("0", "0x0", "", "00", "0x0", MIDNIGHT, 0, None, "", 4500)
    source.replies["status"] = msgspec.json.encode(status)
    source.replies["devices/1"] = msgspec.json.encode(DevicesReply(devices, None))
    judge(source, MIDNIGHT, 4500)
    with served(source, tmp_path) as rig:
        page = open_page(rig.url)
        page.clock.install()
        page.goto("/live")
        expect(page.locator(".map")).to_have_attribute("data-buses", "4500")
        assert page.locator(".leaflet-overlay-pane > *, .leaflet-marker-pane > *").count() == 1
        page.get_by_role("button", name="Verdict").click()
        expect(page.locator("[data-fresh=verdict]")).to_contain_text("Plausible 4,499")
        judge(source, MIDNIGHT + 60, 4400)
        rig.sync()
        page.clock.fast_forward(11_000)
        expect(page.locator(".figures")).to_contain_text("Buses reporting4,400")
        expect(page.locator(".map")).to_have_attribute("data-buses", "4400")
        page.locator("[data-bus]").press("Enter")
        expect(page.locator(".leaflet-popup a", has_text=f"{HOSTILE}7")).to_be_visible()
        expect(page.locator(".leaflet-popup")).to_contain_text("Verdict: Rejected")
        page.close()


def test_a_city_can_turn_the_streets_off(tmp_path, open_page):
    with served(ListSource(fine("a")), tmp_path, streets=None) as rig:
        page = open_page(rig.url)
        policy = page.goto("/fines/a", wait_until="networkidle").headers["content-security-policy"]
        expect(page.locator(".map .track")).to_be_attached()
        expect(page.get_by_text("Show streets")).to_be_hidden()
        assert "openstreetmap" not in policy + page.content()
        page.close()


def test_new_fines_are_offered_without_a_reload(tmp_path, open_page):
    with served(ListSource(fine("a")), tmp_path) as rig:
        page = open_page(rig.url)
        page.clock.install()
        page.goto("/fines")
        offer = page.get_by_role("link", name="There are new fines")
        with page.expect_response("**/api/status"):
            page.clock.fast_forward(6000)
        expect(offer).to_be_hidden()
        rig.source.publish(fine("b"))
        rig.sync()
        page.clock.fast_forward(6000)
        with page.expect_navigation():
            offer.click()
        assert listed(page) == ["b", "a"]
        page.close()
