"""Filters, order, paging and sums, on the page, in CSV and in JSON."""

import csv
import io
import random
from collections import Counter

import pytest

from busproof.wire import notices
from busproof.wire.ledger_notices import StatusChange, StatusNotice
from busproof.wire.rules import Rules
from busproof_web.selection import KINDS
from busproof_web.source import Unavailable
from busproof_web.spreadsheet import safe_cell
from tests.frontend.sources import ListSource, fine
from tests.harness import MIDNIGHT

SAO_PAULO = notices.RulesNotice(1, 0, Rules(timezone="America/Sao_Paulo", currency="BRL"))


def cancel(*ids):
    return StatusNotice([StatusChange(id_, "cancelled", "cancelled", MIDNIGHT) for id_ in ids])


def exported(site, query=""):
    body = site.client.get(f"/fines.csv?{query}", buffered=True).data.decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(body, newline="")))


def test_any_filter_and_order_agrees_with_a_plain_list_as_fines_keep_arriving(rig):
    rng, site, issued, cancelled = random.Random(7), rig(ListSource()), [], set()
    keys = {
        "time": lambda entry: entry.start,
        "amount": lambda entry: entry.amount_cents,
        "vehicle": lambda entry: int(entry.vehicle[3:]) if entry.vehicle else -1,
        "line": lambda entry: int(entry.line),
        "operator": lambda entry: entry.operator,
        "kind": lambda entry: entry.kind,
    }
    starts = iter(rng.sample(range(MIDNIGHT, MIDNIGHT + 5 * 86_400), 600))
    for _ in range(6):
        for _ in range(100):
            made = fine(
                f"f{len(issued)}",
                next(starts),
                kind=rng.choice(KINDS),
                operator=rng.choice("AB"),
                line=rng.choice(["9", "10", "101"]),
                vehicle=rng.choice([None, f"bus{rng.randrange(400)}"]),
                amount_cents=rng.choice([1, 50_00, 10**12]),
            )
            issued.append(made)
            site.source.publish(made)
        cancelled |= (batch := {entry.id for entry in rng.sample(issued, 10)})
        site.source.publish(cancel(*sorted(batch)))
        site.sync()
        assert set(site.ids(status="cancelled")) == cancelled
        for by, key in keys.items():
            model, sign = rng.choice(issued), rng.choice([1, -1])
            names = rng.sample(["kind", "operator", "line", "vehicle"], rng.randrange(3))
            labels = {name: getattr(model, name) for name in names if getattr(model, name)}
            wanted = [
                entry
                for entry in sorted(issued, key=lambda entry: -entry.start)
                if entry.start >= MIDNIGHT + 86_400
                and all(getattr(entry, name) == label for name, label in labels.items())
            ]
            wanted.sort(key=key, reverse=sign < 0)
            query = {"sort": by if sign > 0 else f"-{by}", "from": "2026-03-03", **labels}
            assert site.ids(**query) == [entry.id for entry in wanted]
    owed = sum(entry.amount_cents for entry in issued if entry.id not in cancelled)
    assert f"${owed // 100:,}.{owed % 100:02} owed" in site.text("/fines")


def test_days_are_the_citys_own(rig):
    local_midnight = MIDNIGHT + 3 * 3600
    site = rig(ListSource(SAO_PAULO, fine("eve", local_midnight - 1), fine("day", local_midnight)))
    assert site.ids(to="2026-03-01") == ["eve"]
    assert site.ids(**{"from": "2026-03-02", "to": "2026-03-02"}) == ["day"]
    assert "1 Mar 2026, 23:59" in site.text("/fines")
    assert "Times are in America/Sao Paulo" in site.text("/fines")


def test_cancelled_fines_are_listed_but_never_owed(rig):
    site = rig(ListSource(fine("a"), fine("b", amount_cents=7_00)))
    assert "2 fines · $107.00 owed" in site.text("/fines")
    site.source.publish(cancel("a"))
    site.sync()
    assert "2 fines · $7.00 owed · 1 cancelled" in site.text("/fines")
    for path in ("/", "/operator?id=A", "/line?id=L", "/vehicle?id=bus1"):
        assert "Fines 1 Cancelled, and not counted: 1 Amount owed $7.00" in site.text(path)
    for path in ("/operators", "/lines", "/vehicles"):
        assert " 1 $7.00" in site.text(path)


def test_two_currencies_are_not_added_up(rig):
    site = rig(ListSource(fine("a"), SAO_PAULO, fine("b", currency="BRL", amount_cents=5_50)))
    assert "Amount owed R$5.50 + $100.00" in site.text("/")
    assert "Valor devido R$ 5,50 + US$ 100,00" in site.text("/?lang=pt-BR")


def test_pages_cover_every_fine_once(rig):
    site = rig(ListSource(*(fine(f"f{number}") for number in range(120))))
    seen = Counter(id_ for page in (1, 2, 3, 4) for id_ in site.ids(per_page=50, page=page))
    assert list(seen.values()) == [1] * 120
    assert "Page 3 of 3" in site.text("/fines?page=3")
    assert "No fines match" in site.text("/fines?page=4")


def test_json_and_csv_hold_the_same_fields(rig):
    site = rig(ListSource(SAO_PAULO, fine("a", trip=None, amount_cents=12_05), fine("b", line="M")))
    shared = {
        "id": "a",
        "kind": "off_route",
        "operator": "A",
        "service_date": "2026-03-02",
        "start": "2026-03-01T21:00:00-03:00",
        "end": "2026-03-01T21:01:40-03:00",
        "currency": "USD",
        "status": "open",
    }
    row = shared | {"vehicle": "bus1", "line": "L", "trip": None, "amount_cents": 1205}
    reply = site.client.get("/api/fines?line=L").json
    assert reply == {"fines": [row], "total": 1, "page": 1, "pages": 1}
    cells = {"vehicle_id": "bus1", "route_id": "L", "trip_id": "", "amount": "12.05"}
    assert exported(site, "line=L") == [shared | cells]


def test_an_export_is_whole_and_in_order(rig):
    site = rig(ListSource(*(fine(str(number), MIDNIGHT + number) for number in range(4500))))
    assert [row["id"] for row in exported(site, "sort=time")] == list(map(str, range(4500)))


def test_only_two_exports_run_at_once_and_an_abandoned_one_frees_its_place(rig):
    site = rig(ListSource(fine("a")))
    with site.client.get("/fines.csv"), site.client.get("/fines.csv"):
        assert "Other downloads are under way" in site.text("/fines.csv", 429)
    assert [len(exported(site)) for _ in range(3)] == [1, 1, 1]


def test_an_export_breaks_off_when_the_index_is_rebuilt_under_it(rig):
    site = rig(ListSource(fine("a")))
    with site.client.get("/fines.csv") as reply:
        site.index.clear()
        with pytest.raises(Unavailable):
            reply.get_data()


def test_names_stay_text_in_csv(rig):
    hostile = fine("a", line="=1+1", operator="@SUM(A1)", vehicle='a,"b"\nç', trip="<script>")
    (row,) = exported(rig(ListSource(hostile)))
    names = row["route_id"], row["operator"], row["vehicle_id"], row["trip_id"]
    assert names == ("'=1+1", "'@SUM(A1)", 'a,"b"\nç', "<script>")


@pytest.mark.parametrize(
    ("text", "safe"),
    [("+1", "'+1"), (" -1", "' -1"), ("a;=1", "a;'=1"), ("\t=1", "'\t'=1"), ("B-63", "B-63")],
)
def test_a_formula_cannot_start_anywhere_in_a_cell(text, safe):
    assert safe_cell(text) == safe


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("from=2/3/2026", "“from” must be a date"),
        ("from=2026-03-03&to=2026-03-02", "ends before it begins"),
        ("kind=speeding", "“kind” must be one of: off_route"),
        ("status=paid", "“status” must be one of"),
        ("sort=id;DROP TABLE fine", "“sort” must be one of"),
        ("page=0", "“page” must be a number"),
        ("page=²", "“page” must be a number"),
        ("page=" + "9" * 5000, "“page” must be a number"),
    ],
    ids=range(8),
)
def test_a_bad_choice_is_named(rig, query, cause):
    site = rig(ListSource(fine("a")))
    assert cause in site.text(f"/fines?{query}", 400)
    reply = site.client.get(f"/api/fines?{query}")
    assert reply.status_code == 400 and cause in reply.json["error"]


def test_odd_but_valid_choices_work(rig):
    site = rig(ListSource(fine("a")))
    assert site.ids(**{"from": "0001-01-01", "to": "9999-12-31"}) == ["a"]
    assert site.ids(line="' OR 1=1 --") == site.ids(vehicle="\x00") == []
    assert site.client.get("/api/fines?per_page=1001").status_code == 400
