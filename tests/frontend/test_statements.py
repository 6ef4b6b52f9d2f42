"""Statements, from their sums down to their trips, and what appeals make of a deduction."""

import csv
import io
import re

import pytest
from msgspec.structs import replace

from busproof.wire import admin, notices
from busproof.wire.contract_rules import Contract
from busproof.wire.ledger_notices import StatusChange, StatusNotice
from busproof.wire.rules import Rules
from busproof_web.statement_sheet import COLUMNS
from tests.frontend.rig import CHAIN, order_on, words
from tests.frontend.sources import ListSource, fine, proof, statement_of
from tests.town import EIGHT

DAY = 86_400
RULES = notices.RulesNotice(1, 0, Rules(contract=Contract()))
PROOFS = (
    proof("t1", EIGHT, (6000, "on_time", 1000)),
    proof("t2", EIGHT + 1800, (2000, "on_time", 1000), (6000, "late", 750)),
    proof("t3", EIGHT + 3600, (6000, "not_seen", 0)),
    proof("m1", EIGHT, (3000, "waived", 1000), (6000, "unheard", 0), line="=M"),
    proof("t1", EIGHT + DAY, (6000, "early", 500), day="2026-03-03"),
)
STATEMENT = statement_of(*PROOFS)


def table(site, path):
    body = site.client.get(path).data.decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(body, newline="")))


def test_a_statement_adds_up_by_line_by_day_and_by_trip(rig):
    site = rig(ListSource(RULES, *PROOFS, STATEMENT))
    page = site.text("/statements/s1")
    assert "Service proven 60% 18 km of 30 km planned On time 44.4%" in page
    assert re.search(r"Unproven . 9\.0 km Proven, but not earned in full . 4\.0 km", page)
    assert "Earned 17.0 km Planned value At $5.00 a kilometre $150.00" in page
    assert "Pay for the period $85.00" in page
    assert "witness and was not heard 3.0 3.0" in page and "The city waived it 3.0 -" in page
    assert "=M 0 / 1 6.0 0% 3.0 3.0 - $15.00 L 3 / 4 24.0 75% 0.0 6.0 44.4% $50.00" in page
    assert page.count("Total 3 / 5 30.0 60% 3.0 9.0 44.4% $65.00") == 2
    assert "Tue 3 Mar 1 / 1 6.0 100% 0.0 0.0 0% $15.00" in site.text("/statements/s1?line=L")
    assert "Not earned $50.00" in site.text("/statements/s1?day=2026-03-02")
    trips = site.text("/statements/s1?line=L&day=2026-03-02")
    assert "08:00 100% - 08:30 100% A bus drove it late $5.00 09:00 0% No fixes" in trips
    assert "2 - 6 km A bus drove it late 75%" in site.text("/trip?line=L&date=2026-03-02&id=t2")
    assert "Service proven 60%" in site.text("/") and "Deductions $65.00" in site.text("/")
    assert "Service proven 75%" in site.text("/line?id=L")
    assert "Service proven 100%" in site.text("/operator?id=A&from=2026-03-03")
    site.text("/statements/s1?line=L&day=2026-03-09", 404)
    site.text("/statements/s2", 404)


def test_a_period_under_way_shows_its_days_and_no_deduction(rig):
    site = rig(ListSource(RULES))
    assert "No service day has been summed up" in site.text("/statements")
    site.source.publish(*PROOFS)
    site.sync()
    assert "Periods under way" in site.text("/statements")
    page = site.text("/statements/s1")
    assert "Not earned $65.00" in page and "Deduction" not in page and "appeal" not in page
    assert table(site, "/statements.csv") == []


def test_the_downloads_hold_the_statement_and_what_stands_of_it(rig):
    part = StatusChange("p", "appealed", "appealed", EIGHT, "Why", 2 * EIGHT, "s1", "t3", 30_00)
    upheld = StatusChange("p", "final", "upheld", EIGHT, "Half", amount_cents=12_50)
    site = rig(ListSource(RULES, *PROOFS, STATEMENT, StatusNotice([part])))
    (row,) = site.client.get("/api/statements").json["statements"]
    assert (row["deduction_cents"], row["standing_cents"], row["status"]) == (
        6500,
        6500,
        "appealed",
    )
    assert row["figures"]["proven_m"] == 18_000
    site.source.publish(StatusNotice([upheld]))
    site.sync()
    (row,) = table(site, "/statements.csv?operator=A&from=2026-03-03")
    assert tuple(row)[: len(COLUMNS)] == COLUMNS
    assert (row["deductions"], row["standing"], row["status"]) == ("65.00", "47.50", "open")
    assert "Given back on appeal + $17.50 Pay for the period $102.50" in site.text("/statements/s1")
    for query in ("operator=B", "from=2026-03-04", "to=2026-03-01"):
        assert site.client.get(f"/api/statements?{query}").json["total"] == 0
    days = [
        (r["route_id"], r["unproven_km"], r["not_earned"])
        for r in table(site, "/statements/s1.csv")
    ]
    assert days == [("'=M", "3.000", "15.00"), ("L", "6.000", "35.00"), ("L", "0.000", "15.00")]


@pytest.mark.parametrize(
    ("deducted_cents", "amounts"), [(65_00, [5_00, 30_00]), (9_00, [5_00, 4_00])]
)
def test_trips_are_appealed_for_what_they_lost_as_far_as_the_deduction_goes(
    rig, city, deducted_cents, amounts
):
    operator = city.simulation.enrolment.operators[0].id
    statement = replace(STATEMENT, operator=operator, deduction_cents=deducted_cents)
    source = ListSource(RULES, *PROOFS, statement)
    source.replies = {query: city.inspect(query) for query in ("status", "registry", "faults")}
    client = rig(source, chain=CHAIN).client

    def review(**form):
        path = "/appeals/review?statement=s1&line=L&day=2026-03-02"
        return client.post(path, data={"action": "appeal", "reason": "Why", **form}).text

    names = ["t2@2026-03-02T08:30+00:00", "t3@2026-03-02T09:00+00:00"]
    parts = tuple(map(admin.Part, names, amounts))
    (payload,) = order_on(review(trip=names))[1]
    assert admin.decode(payload) == admin.Appeal("s1", "Why", parts)
    (payload,) = order_on(review(id="s1", amount="7.5", subject="Sunday"))[1]
    assert admin.decode(payload).parts == (admin.Part("Sunday", 7_50),)
    for amount in ("65.01", "0", "1.001", "NaN", "1e999999999", "1,5"):
        assert "no more than what stands" in review(id="s1", amount=amount)
    assert "done already" in words(review(trip="t1@2026-03-02T08:00+00:00"))


def test_a_breach_that_the_statement_prices_is_not_offered_for_appeal(rig):
    site = rig(ListSource(RULES, fine("a", amount_cents=0)))
    for path in ("/fines", "/fines/a"):
        assert "Evidence only" in site.text(path)
    assert "may appeal" not in site.text("/fines/a") and site.ids(status="open") == []
    assert "Nothing is open to appeal" in site.text("/appeals/open")


def test_rules_with_no_rate_show_kilometres_and_no_pay(rig):
    terms = Contract(rate_cents_per_km=0)
    unpriced = replace(STATEMENT, contract=terms, planned_cents=0, deduction_cents=0)
    site = rig(ListSource(replace(RULES, rules=Rules(contract=terms)), *PROOFS, unpriced))
    page = site.text("/statements/s1")
    assert "Earned 17.0 km These rules put no price" in page and "appeal" not in page
    assert "Service proven 60%" in site.text("/") and "Deductions" not in site.text("/")
