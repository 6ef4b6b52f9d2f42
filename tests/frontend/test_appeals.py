"""What the forms hand to a wallet, and what the real ledger then makes of it."""

import random
import re
from itertools import chain
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from busproof.wire import admin
from busproof.wire.ledger_notices import StatusChange, StatusNotice
from busproof.wire.types import Area
from busproof_tools.dashboard.stand_in import StandIn
from busproof_tools.errors import UnusableInput
from busproof_web.forecast import forecast
from busproof_web.selection import KINDS
from tests.frontend.rig import CHAIN, order_on, words
from tests.frontend.sources import HOSTILE, ListSource, SimulatedCity, fine
from tests.harness import MIDNIGHT


def review(site, query="", status=200, **form):
    reply = site.client.post(f"/appeals/review?{query}", data={"reason": "Why", **form})
    assert reply.status_code == status, words(reply.text)
    return reply.text


def test_the_forecast_of_a_waiver_is_what_the_ledger_then_cancels(rig):
    city, rng = SimulatedCity(vehicles=30, minutes=50, offender_share=0.9), random.Random(3)
    site, outcomes = rig(city), []
    spots = [fix[1:] for each in city.fines() for fix in getattr(each.evidence, "track", ())]
    for number in range(60):
        model = rng.choice(city.fines())
        start = model.end + rng.choice([-900, -60, 0, 1])
        near = [fix[1:] for fix in getattr(model.evidence, "track", ())] or spots
        waiver = admin.Waive(
            *(f"w{number}", start, start + rng.choice([1, 300, 1500]), "Works"),
            lines=rng.choice([(), (), (model.line or "none",)]),
            areas=tuple(
                Area(*rng.choice(near), rng.choice([5, 60, 400, 2000]))
                for _ in range(rng.choice([0, 1, 1, 1, 2]))
            ),
            kinds=rng.choice([(), (model.kind,), tuple(rng.sample(KINDS, 3))]),
        )
        with site.app.test_request_context():
            expected = forecast(waiver)
            positions = expected.fines.values["position"].tolist()
        before = set(site.ids(status="cancelled"))
        foretold = {city.decoded_at(position).id for position in positions}
        city.send(waiver)
        site.sync()
        assert set(site.ids(status="cancelled")) - before == foretold, waiver
        outcomes.append((bool(waiver.areas), bool(foretold)))
    assert len(set(outcomes)) == 4


def test_an_appeal_of_all_that_a_filter_selects_is_signed_by_their_operator(city, city_site):
    operator = city.fines("late")[0].operator
    wanted = city_site.ids(operator=operator, status="open")
    query, form = f"operator={operator}", {"action": "appeal", "all": "fines"}
    page = review(city_site, query, count=len(wanted), reason=f" Rain\r\n{HOSTILE}", **form)
    signer, (payload,) = order_on(page)
    appeal, enrolled = admin.decode(payload), city.simulation.enrolment.operators
    assert sorted(appeal.fine) == sorted(wanted) and appeal.reason == f"Rain\n{HOSTILE}"
    assert signer == next(entry.address for entry in enrolled if entry.id == operator)
    assert HOSTILE not in page
    assert "The list has changed" in review(city_site, query, 422, count=len(wanted) - 1, **form)
    everyones = len(city_site.ids(status="open"))
    assert "choose one operator" in review(city_site, "", 422, count=everyones, **form)


def test_what_can_no_longer_be_ruled_on_is_left_out(city, city_site):
    ids = [city.appealed.id, city.upheld.id, city.fines("late")[0].id, "unknown"]
    page = review(city_site, action="uphold", id=ids)
    signer, (payload,) = order_on(page)
    assert admin.decode(payload) == admin.Ruling(city.appealed.id, "uphold", "Why")
    assert signer == city.simulation.scenario.genesis.city and "can take: 3." in words(page)
    for form, cause in (
        ({"id": city.upheld.id}, "it has been done already"),
        ({}, "Tick at least one"),
        ({"id": ids, "reason": " "}, "Give a reason"),
        ({"id": ids, "reason": "x" * 1001}, "at most 1000 characters"),
        ({"id": ids[0], "amount": "5"}, "only to uphold part of one deduction"),
    ):
        assert cause in review(city_site, status=422, action="uphold", **form)
    review(city_site, status=400, action="pardon", id=ids)


@pytest.mark.parametrize(("old", "sizes"), [(False, [500, 500, 200]), (True, [1] * 10)])
def test_many_go_in_as_few_inputs_as_the_back_end_takes_and_the_urgent_first(rig, city, old, sizes):
    fines = [fine(f"{n:016x}") for n in range(1200)]
    change = StatusChange("", "appealed", "appealed", MIDNIGHT, "Rain")
    changes = [replace(change, fine=f.id, deadline=2 * MIDNIGHT - n) for n, f in enumerate(fines)]
    source = ListSource(*fines, StatusNotice(changes))
    source.replies = {query: city.inspect(query) for query in ("status", "faults")[: 2 - old]}
    page = review(rig(source, chain=CHAIN), action="cancel", all="fines", count=1200)
    named = [admin.decode(payload).fine for payload in order_on(page)[1]]
    batches = [[each] if old else list(each) for each in named]
    assert list(map(len, batches)) == sizes
    assert list(chain(*batches)) == [each.id for each in reversed(fines)][: sum(sizes)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"id": " "}, "Give it a name"),
        ({"end": "2026-03-01T00:00"}, "ends before it begins"),
        ({"start": "soon"}, "cannot be read"),
        ({"start": "0001-01-01T00:00"}, "$.start"),
        ({"areas": "-22,9, -43,1, 300"}, "is no circle"),
        ({"areas": "-22.9, -43.1, 2001"}, "is no circle"),
        ({"areas": "1, 1, 1\r\n" * 33}, "at most 32 circles"),
        ({"kinds": "speeding"}, "$.kinds"),
    ],
)
def test_a_waiver_that_cannot_be_published_names_the_cause_and_keeps_the_draft(
    city_site, change, cause
):
    draft = {
        "id": "w",
        "reason": "My words",
        "start": "2026-03-02T08:00",
        "end": "2026-03-03T00:00",
    }
    reply = city_site.client.get("/waivers/new", query_string=draft | change)
    assert reply.status_code == 422 and cause in words(reply.text)
    assert "My words" in reply.text and 'id="order"' not in reply.text


def test_a_waivers_times_are_the_citys(city_site):
    query = "id=w&reason=r&start=2026-03-02T08:00&end=2026-03-02T09:00&areas=-12.5,-38.25,300"
    page = city_site.client.get(f"/waivers/new?{query}&kinds=late&lines=7&lines=7").text
    start, areas = MIDNIGHT + 11 * 3600, (Area(-12_50000, -38_25000, 300),)
    expected = admin.Waive("w", start, start + 3600, "r", ("7",), areas, ("late",))
    assert list(map(admin.decode, order_on(page)[1])) == [expected]
    assert not re.search("data-send=.demo", page)


def test_only_the_demos_own_pages_can_have_it_send_and_only_these_commands(rig):
    sent, own = [], {"Origin": "http://localhost"}
    ruling = admin.encode(admin.Ruling("a", "cancel", "Why")).decode()
    errand = {"signer": "0x" + "c1" * 20, "command": ruling}
    path = "/api/demo/inputs"
    assert rig(ListSource()).client.post(path, json=errand, headers=own).status_code == 404
    client = rig(ListSource(), stand_in=lambda *what: sent.append(what) or 7).client
    rebound = {"Origin": "http://rebound.example", "Host": "rebound.example"}
    for headers in ({}, {"Origin": "null"}, {"Origin": "http://localhost:81"}, rebound):
        assert client.post(path, json=errand, headers=headers).status_code == 403
    assert client.post(path, data=errand, headers=own).status_code == 403
    for command in (admin.encode(admin.HandOver(errand["signer"])).decode(), "{", "\ud800"):
        assert client.post(path, json=errand | {"command": command}, headers=own).status_code == 400
    assert "Access-Control-Allow-Origin" not in client.options(path, headers=rebound).headers
    assert sent == []
    assert client.post(path, json=errand, headers=own).json == {"input": 7}
    assert sent == [(errand["signer"], ruling.encode())]


def test_nobody_stands_in_on_another_chain():
    with pytest.raises(UnusableInput, match="only on the development chain"):
        StandIn(SimpleNamespace(chain=SimpleNamespace(is_development=False)), [0])
