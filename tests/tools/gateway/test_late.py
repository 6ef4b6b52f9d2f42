"""Stored reports go from a device or a feed, through the gateway, to the back-end as late ones."""

import json
import threading
from contextlib import closing

import pytest

from busproof.wire import batch
from busproof.wire.codes import Code
from busproof.wire.contract_rules import Contract
from busproof.wire.late import is_late
from busproof.wire.replies import Result
from busproof.wire.rules import Rules
from busproof_tools.device.outbox import Outbox
from busproof_tools.device.runner import identify
from busproof_tools.gateway import results
from busproof_tools.gateway.client import GatewayClient
from tests.chain_fixtures import running_stack
from tests.harness import MIDNIGHT, key_for
from tests.tools.bridge.test_bridge import agency, bridge_to
from tests.tools.gateway.rig import GRACE_S, City, counts, linked, metrics


@pytest.fixture(scope="module")
def city():
    with running_stack("anvil", MIDNIGHT, claim_every_s=None) as stack:
        yield City(stack, Rules(grace_s=GRACE_S, contract=Contract(late_report_days=1)))


@pytest.fixture
def minute(city):
    """It has just ended, and the two hours before it are unused."""
    city.stack.set_time(city.chain.time() + 7200)
    return city.fresh_minute()


def late_on_chain(city, minute):
    """Each late report of the last two hours, in order: its device, and how many minutes before."""
    payloads = (item.payload for item in city.stack.rollup.inputs(0) if is_late(item.payload))
    return [
        (device, minute - frames.minute)
        for frames in map(batch.split, payloads)
        for device in batch.decode(frames)[0].device.tolist()
        if frames.minute > minute - 120
    ]


def test_a_device_sends_what_is_in_time_and_then_its_oldest(city, tmp_path, minute):
    with (
        city.gateway(tmp_path, late_gather_s=0) as gateway,
        closing(Outbox(tmp_path / "outbox.sqlite")) as outbox,
    ):
        identify(key_for("s1"), outbox, GatewayClient(gateway.url), threading.Event())
        for before in (*range(42, 20, -1), 1, 0):
            outbox.put(minute - before, city.signed(minute - before, 1))
        outbox.deliver(GatewayClient(gateway.url))
        assert outbox.run("SELECT ? - minute FROM reports", minute) == [(24,), (23,), (22,), (21,)]
        gateway.step()
        outbox.deliver(GatewayClient(gateway.url))
        assert outbox.outcomes == {"sent": 24}
        done = city.settle(gateway)
        assert done["reports_delivered"] == done["reports_stored"] == 24
        assert metrics(gateway.url)["reports_delivered_late"] == 22
    assert city.devices_on_chain(minute) == [1]
    assert late_on_chain(city, minute) == [(1, before) for before in range(42, 20, -1)]


def test_a_report_waits_for_older_ones_and_is_never_paid_for_twice(city, tmp_path, minute):
    with city.gateway(tmp_path, late_gather_s=1000) as gateway:
        for before in (40, 42, 41):
            assert gateway.intake.submit_reports(city.signed(minute - before, 2)).stored == 1
            gateway.step()
        too_old = gateway.intake.submit_reports(city.signed(minute - 1441, 2))
        assert too_old.refused[0].code == "late"
    with city.gateway(tmp_path, late_gather_s=1000) as gateway:
        assert counts(gateway)["reports_waiting:gathering"] == 3
    with city.gateway(tmp_path, late_gather_s=0) as gateway:
        city.settle(gateway)
    with city.gateway(tmp_path) as gateway:  # By now it has forgotten the reports themselves.
        replayed = gateway.intake.submit_reports(city.signed(minute - 41, 2))
        assert replayed.refused[0].code == "duplicate"
    assert late_on_chain(city, minute) == [(2, 42), (2, 41), (2, 40)]


def test_what_an_outage_of_the_chain_held_up_goes_late(city, tmp_path, minute):
    fix = {"vehicle_id": "v1", "timestamp": minute * 60, "latitude": 1, "longitude": 1}
    with (
        linked(city.stack.rpc_url) as link,
        city.gateway(tmp_path, link.url, late_gather_s=0) as gateway,
    ):
        link.rewrite = lambda body: b"{}" if b"eth_sendRawTransaction" in body else body
        gateway.intake.submit_reports(city.signed(minute - 1, 3))
        gateway.step()
        assert counts(gateway)["reports_waiting:sending"] == 1
        link.cut, link.rewrite = True, lambda body: body
        gateway.intake.submit_reports(city.signed(minute, 3))
        gateway.intake.submit_fixes(json.dumps(fix).encode(), {"A"})
        city.stack.set_time(minute * 60 + 3600)
        link.cut = False
        done = city.settle(gateway)
    assert (done["reports_delivered_late"], "reports_expired" in done) == (3, False)
    assert late_on_chain(city, minute) == [(3, 1), (3, 0), (city.numbers["v1"], 0)]


def test_a_back_end_with_no_room_is_tried_again(city, tmp_path, minute, monkeypatch):
    answers, real = [Result(False, Code.LIMIT_REACHED)], results.result_of
    monkeypatch.setattr(results, "result_of", lambda item: answers.pop() if answers else real(item))
    with city.gateway(tmp_path, late_gather_s=0) as gateway:
        gateway.intake.submit_reports(city.signed(minute - 30, 4))
        done = city.settle(gateway)
    assert done["reports_delivered"] == done["reports_stored"] == 1
    assert late_on_chain(city, minute) == [(4, 30)] * 2


def test_the_bridge_passes_on_the_old_fixes_that_a_feed_publishes(city, tmp_path, minute):
    rows = [f"v2,{(minute - before) * 60},1,1,{minute * 60}" for before in (30, 31, 0)]
    body = "\n".join(["vehicle_id,timestamp,latitude,longitude,feed_timestamp", *rows]).encode()
    with agency(body) as feed, city.gateway(tmp_path, late_gather_s=0, linger_s=0) as gateway:
        bridge = bridge_to(gateway.url, feed)
        bridge.poll()
        bridge.pass_on()
        assert bridge.counts == {"stored": 3}
        city.settle(gateway)
    number = city.numbers["v2"]
    assert late_on_chain(city, minute) == [(number, 31), (number, 30)]
    assert city.devices_on_chain(minute) == [number]
