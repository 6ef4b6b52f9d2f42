"""Appeals, rulings and waivers from Chromium, through a real chain and node, and back."""

import re

import pytest
from playwright.sync_api import expect

from busproof.wire import admin
from busproof.wire.contract_rules import Contract
from busproof.wire.rules import Rules
from busproof_tools.chain import addresses
from busproof_tools.chain.keys import DEV_CITY, DEV_OPERATOR, dev_account
from busproof_tools.dashboard.serving import node_dashboard
from busproof_tools.dashboard.stand_in import StandIn
from busproof_web.settings import Chain, Settings
from tests.chain_fixtures import running_stack, wait_for
from tests.frontend.rig import OVERFLOWING
from tests.frontend.sources import HOSTILE
from tests.frontend.wallet import Wallet
from tests.harness import CITY, GATEWAY, MIDNIGHT
from tests.town import EIGHT, Town, drive, played, reported

OPERATOR = dev_account(DEV_OPERATOR)


def late_morning():
    """Line L has three trips and line M, far from it, has one. Each runs 7 minutes late."""
    town, buses = Town(), []
    for bus, (line, north) in enumerate((("L", 0), ("L", 0), ("L", 0), ("M", 9000)), 1):
        corners, due = [(0, north), (1800, north)], EIGHT + 60 * bus
        town.trip(f"t{bus}", due, town.pattern(corners, (0, 900, 1800), line))
        buses.append(reported(drive(due + 420, *corners), trip=f"t{bus}", bus=bus))
    terms = Contract(period="day", late_report_days=0, allowance_permille=0, excuse_unticked=False)
    return played(town.open(Rules(contract=terms), buses=4), *buses)


@pytest.fixture(scope="module")
def stack():
    chain = Chain(addresses.DEV_DAPPS["1.5"], addresses.DEV_CHAIN_ID, addresses.INPUT_BOX)
    with running_stack("anvil", start_time=MIDNIGHT - 3600) as running:
        gateway = admin.Gateway(running.city.address, ("A",))
        first, *others = late_morning().inputs
        assert running.send(first.payload).accepted
        enrolment = admin.Enrol((admin.Operator("A", address=OPERATOR.address),), (), (gateway,))
        assert running.send(enrolment).accepted
        for item in others:
            assert item.sender in (CITY, GATEWAY)
            if item.timestamp > running.chain.time():
                running.set_time(item.timestamp)
            running.rollup.send_input(running.city, item.payload)
        running.node.sync()
        stand_in = StandIn(running.rollup, (DEV_CITY, DEV_OPERATOR))
        settings = Settings(chain=chain, poll_s=0.1, stand_in=stand_in)
        with node_dashboard(running.graphql_url, settings) as running.url:
            yield running


def sign(page, button, done):
    page.get_by_role("button", name=button).click()
    expect(page.locator("#progress")).to_have_text(done)
    with page.expect_navigation():
        page.keyboard.press("Enter")  # The link to the result has the focus.


def submit(page, button, within="main"):
    with page.expect_navigation():
        page.locator(within).get_by_role("button", name=button).click()


def test_an_operator_appeals_and_the_city_rules_and_waives(stack, open_page, serious_faults):
    page = open_page(stack.url, width=390)
    wallet = Wallet(stack, page)

    def fines():
        found = page.request.get("/api/fines?kind=late").json()["fines"]
        return {fine["trip"]: fine for fine in found}

    wait_for(lambda: len(fines()) == 4 and "short-M" in page.request.get("/lines").text())

    # One fine, from its own page. The city's wallet cannot do it for the operator.
    page.goto(f"/fines/{fines()['t1']['id']}")
    page.get_by_text("Appeal, or cancel it").click()
    page.get_by_label("Reason").fill(HOSTILE)
    submit(page, "Appeal, as the operator")
    assert serious_faults(page) == []
    page.get_by_role("button", name="Sign with my wallet").click()
    expect(page.locator("#progress")).to_contain_text("which is not the operator's")
    wallet.account = OPERATOR
    sign(page, "Sign with my wallet", "The appeal is lodged.")
    expect(page.locator(".due")).to_contain_text("Under appeal")
    expect(page.locator("blockquote")).to_have_text(HOSTILE)

    # All that a filter selects, in one transaction.
    page.goto("/appeals/open")
    page.get_by_label("Line", exact=True).select_option("L")
    submit(page, "Filter")
    page.get_by_label("All that the filter selects: 2").check()
    page.get_by_label("The operator's reason").fill("A flood")
    submit(page, "Appeal")
    sign(page, "Sign with my wallet", "The appeal is lodged.")
    expect(page.locator("#matches")).to_contain_text("3 fines")
    assert wallet.sent == 2

    # The city upholds the most urgent with its wallet, and cancels the rest as in the demo.
    wallet.account = stack.city
    page.goto("/")
    page.get_by_role("link", name="Rule on them").click()
    page.locator("tbody [type=checkbox]").first.check()
    page.get_by_label("The city's reason").fill("No flood is on record")
    submit(page, "Uphold")
    sign(page, "Sign with my wallet", "The ruling is made.")
    expect(page.locator(".due")).to_contain_text("Final")
    expect(page.locator(".history")).to_contain_text("No flood is on record")
    page.goto("/appeals")
    page.get_by_label("Tick all").check()
    page.get_by_label("The city's reason").fill("It is now")
    submit(page, "Cancel the charge")
    sign(page, "Send as the city", "The ruling is made.")
    expect(page.locator("#matches")).to_contain_text("2 cancelled")

    # A circle far from line M would cancel nothing, and one on it cancels its fine.
    page.goto("/waivers/new")
    page.get_by_role("button", name="Add one at the map's centre").click()
    page.get_by_label("Name").fill("works")
    page.get_by_label("From").fill("2026-03-02T06:00")
    page.get_by_label("Reason").fill("Roadworks")
    submit(page, "See what it would cancel")
    expect(page.locator("#forecast")).to_have_text("0 fines · $0.00")
    page.locator(".map .waived").click()
    expect(page.get_by_label("Circles")).to_have_value("")
    expect(page.get_by_role("button", name="Sign with my wallet")).to_be_hidden()
    spot = page.evaluate(
        """async () => {
          const { map } = await import("/static/map.js");
          return map.setView([0.081, 10.008], 14, { animate: false }).getSize().divideBy(2);
        }"""
    )
    page.locator(".map").click(position=spot)
    expect(page.get_by_label("Circles")).to_have_value(re.compile(r"^0\.08\d+, 10\.00\d+, 300$"))
    submit(page, "See what it would cancel")
    expect(page.locator("#forecast")).to_have_text("1 fine · $50.00")
    sign(page, "Sign with my wallet", "The waiver is published.")
    expect(page.locator(".waiver")).to_contain_text("Roadworks")
    page.goto(f"/fines/{fines()['t4']['id']}")
    expect(page.locator(".history")).to_contain_text("Cancelled by a waiver")
    statuses = {trip: fine["status"] for trip, fine in fines().items()}
    assert statuses == {"t1": "final", "t2": "cancelled", "t3": "cancelled", "t4": "cancelled"}
    assert wallet.sent == 4


def test_a_trip_of_a_statement_is_appealed_and_upheld_in_part(stack, open_page, serious_faults):
    """Each trip is worth $9.00, and loses a quarter of that by being 7 minutes late."""
    page = open_page(stack.url)

    def follow(name):
        with page.expect_navigation():
            page.locator("main").get_by_role("link", name=name, exact=True).first.click()
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(OVERFLOWING) == [], page.url
        assert serious_faults(page) == [], page.url

    (statement,) = wait_for(lambda: page.request.get("/api/statements").json()["statements"])
    assert statement["deduction_cents"] == pytest.approx(4 * 225, abs=5)
    page.goto("/")
    for name in ("Deductions", "A", "short-L", "Mon 2 Mar", "08:01", "In the statement"):
        follow(name)
    page.get_by_label("t2, 2 Mar 2026, 08:02").check()
    page.get_by_label("reason to appeal").fill("A parade")
    submit(page, "Appeal")
    sign(page, "Send as A", "The appeal is lodged.")
    expect(page.get_by_role("row", name="t2, 2 Mar")).to_contain_text("Under appeal")

    page.goto("/appeals")
    queue = page.get_by_role("form", name="Deductions")
    expect(queue).to_contain_text("A parade")
    queue.get_by_label("Tick all").check()
    queue.get_by_label("The city's reason").fill("Half of it")
    queue.get_by_label("To uphold only a part").fill("1")
    submit(page, "Uphold", "[aria-labelledby=deductions]")
    sign(page, "Send as the city", "The ruling is made.")
    expect(page.get_by_role("row", name="t2, 2 Mar")).to_contain_text("$1.00Final")
    (after,) = page.request.get("/api/statements").json()["statements"]
    assert statement["deduction_cents"] - after["standing_cents"] == pytest.approx(125, abs=2)
    sheets = re.findall(rb"/MediaBox \[0 0 (\d+)\S* (\d+)", page.pdf(prefer_css_page_size=True))
    assert sheets in ([(b"594", b"841")], [(b"594", b"841")] * 2)  # A4, in points.
