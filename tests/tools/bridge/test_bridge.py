"""The bridge between a local feed that misbehaves and a real gateway."""

import gzip
import json
import logging
import threading
from contextlib import contextmanager, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from time import time as now

import msgspec
import pytest
from google.protobuf.json_format import ParseDict
from google.transit.gtfs_realtime_pb2 import FeedMessage

from busproof.wire import admin, batch, log
from busproof.wire.envelope import Kind, kind_of
from busproof.wire.remarks import Mark, decode_remarks
from busproof.wire.reports import REPORT_HEADER, key_of
from busproof_tools.audit.run import Request, run_audit
from busproof_tools.bridge.feed import FEED_BYTES_MAX, Feed, FeedError
from busproof_tools.bridge.relay import Bridge
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import ReadOptions, Tally, read_paths
from busproof_tools.gateway.api import Receipt, Refused, Unavailable
from busproof_tools.gateway.client import GatewayClient
from busproof_tools.gateway.fixes import PostedFix
from busproof_tools.gateway.limits import Tokens
from busproof_tools.gateway.web import serve_gateway
from busproof_tools.inputs import enrolment_payloads
from tests.chain_fixtures import PATIENCE_S, free_port, running_stack
from tests.harness import MIDNIGHT
from tests.tools.gateway.rig import TOKEN, City, counts, finished

KEY = "s3cret-key-of-the-feed"


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.headers)
        reply = self.server.replies.pop(0)
        with suppress(ConnectionError):
            (reply if callable(reply) else answer(200, reply))(self)

    def log_message(self, *_):
        pass


def answer(status, body=b"", **headers):
    def send(handler):
        handler.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            handler.send_header(name.replace("_", "-"), value)
        handler.end_headers()
        handler.wfile.write(body)

    return send


def stall(handler):
    handler.server.closing.wait(PATIENCE_S)


def trickle(handler):
    answer(200, Content_Length=10**6)(handler)
    while not handler.server.closing.wait(0.05):
        handler.wfile.write(b" ")


@contextmanager
def agency(*replies):
    """A feed that gives these replies in turn: bodies, or functions of the request handler."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.replies, server.requests, server.closing = list(replies), [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/feed?token={KEY}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


def snapshot(*sightings):
    feed = FeedMessage()
    feed.header.gtfs_realtime_version = "2.0"
    for name, time in sightings:
        vehicle = feed.entity.add(id=name).vehicle
        vehicle.vehicle.id, vehicle.timestamp, vehicle.trip.trip_id = name, time, "T"
        vehicle.position.latitude, vehicle.position.longitude = 1.5, 2.25
    return feed.SerializeToString()


def bridge_to(gateway_url, server, token=TOKEN):
    feed = Feed(server.url, "x-api-key", KEY, PATIENCE_S)
    return Bridge(feed, GatewayClient(gateway_url, token), ReadOptions())


class Pauses(threading.Event):
    """Stops a bridge once the feed has given all its replies, and notes its pauses instead."""

    def __init__(self, server):
        super().__init__()
        self.server, self.seconds = server, []

    def wait(self, timeout):
        self.seconds.append(timeout)
        if not self.server.replies:
            self.set()


@pytest.fixture(scope="module")
def city():
    with running_stack("anvil", MIDNIGHT, claim_every_s=None) as stack:
        yield City(stack)


@pytest.fixture
def start(city):
    return city.fresh_minute() * 60


@pytest.fixture
def gateway(city, start, tmp_path):
    with city.gateway(tmp_path, linger_s=0) as gateway:
        yield gateway


def test_each_fix_is_passed_on_once_through_errors_pages_and_empty_feeds(
    city, start, gateway, caplog
):
    caplog.set_level(logging.INFO)
    first = snapshot(("v1", start), ("ghost\x1b[2J", start), ("v2", start - 86_400))
    second = snapshot(("v1", start + 20), ("ghost\x1b[2J", start + 20), ("v2", start - 86_400))
    replies = [first, first, answer(500), b"<html>Maintenance</html>", b"", second[:-7]]
    replies += [answer(429, Retry_After=300), snapshot(), b"[]", second]
    with agency(*replies) as server:
        bridge, pauses = bridge_to(gateway.url, server), Pauses(server)
        bridge.run(10, pauses)
    assert [round(pause) for pause in pauses.seconds[2:7]] == [20, 40, 60, 60, 300]
    assert max(pauses.seconds[7:]) <= 10
    assert bridge.counts == {"stored": 2, "repeat": 4, "unknown_device": 2, "late": 1}
    assert bridge.rows == 9
    assert bridge.summary().endswith("Vehicles not enrolled: 1.")
    assert caplog.text.count(r"Not enrolled: 'ghost\x1b[2J'") == 1
    for said in ("HTTP 500", "web page", "cut short", "feed is empty", "feed works again"):
        assert said in caplog.text
    assert KEY not in caplog.text
    assert {request["x-api-key"] for request in server.requests} == {KEY}

    assert city.settle(gateway)["reports_delivered"] == 1
    (sent,) = city.batches(start // 60)
    assert sent.fix_time.tolist() == [start, start + 20]
    assert (sent.fix_lat_e5[0], sent.fix_lon_e5[0]) == (1_50000, 2_25000)
    assert sent.trip_key[0] == key_of("T")
    assert Kind.SIGNED_BATCH not in {kind_of(item.payload) for item in city.stack.rollup.inputs(0)}


def test_fixes_wait_for_a_gateway_that_is_down_and_a_restart_repeats_none(start, gateway):
    port, feed = free_port(), snapshot(("v1", start), ("v2", start))
    with agency(feed, feed) as server:
        bridge = bridge_to(f"http://127.0.0.1:{port}", server)
        bridge.poll()
        with pytest.raises(Unavailable):
            bridge.pass_on()
        with serve_gateway(gateway, Tokens([("A", TOKEN)]), port=port):
            bridge.pass_on()
        restarted = bridge_to(gateway.url, server)
        restarted.poll()
        restarted.pass_on()
    assert (bridge.counts, restarted.counts) == ({"stored": 2}, {"repeat": 2})


def test_a_feed_larger_than_one_post_is_cut_up(start, gateway, caplog):
    caplog.set_level(logging.ERROR, "busproof_tools")
    rows = [
        {"vehicle_id": f"bus{n}", "timestamp": start, "latitude": 1, "longitude": 1}
        | {"trip_id": "t" * (120 if n < 6000 else 1)}
        for n in range(12_000)
    ]
    with agency(json.dumps(rows).encode()) as server:
        bridge = bridge_to(gateway.url, server)
        bridge.poll()
        bridge.pass_on()
    assert bridge.counts == {"unknown_device": 12_000}


@pytest.mark.parametrize(
    ("reply", "timeout_s", "cause"),
    [
        (stall, 0.3, "no whole reply within 0.3 s"),
        (trickle, 0.3, "no whole reply within 0.3 s"),
        (answer(200, b"cut", Content_Length=100), PATIENCE_S, "connection failed"),
        (answer(403), PATIENCE_S, "HTTP 403; check BUSPROOF_FEED_KEY"),
        (answer(302, Location="not-a-scheme:feed"), PATIENCE_S, "no web address"),
    ],
)
def test_a_download_that_fails_names_its_cause_and_not_the_key(reply, timeout_s, cause):
    with agency(reply) as server, pytest.raises(FeedError, match=cause) as raised:
        Feed(server.url, "x-api-key", KEY, timeout_s).download()
    assert KEY not in str(raised.value)


@pytest.mark.parametrize("status", [200, 302])
def test_the_size_limit_holds_for_what_a_reply_expands_to(status):
    body = gzip.compress(bytes(FEED_BYTES_MAX + 1), 1)
    with (
        agency(answer(status, body, Content_Encoding="gzip", Location="/")) as server,
        pytest.raises(FeedError, match="larger than 64,000,000 bytes"),
    ):
        Feed(server.url, "x-api-key", KEY, PATIENCE_S).download()


def test_the_key_follows_a_redirect_only_on_the_same_server():
    with agency() as home, agency() as other:
        home.replies += [answer(301, Location="/moved"), answer(302, Location=other.url), b"feed"]
        other.replies += [answer(302, Location=home.url)]
        assert Feed(home.url, "apikey", KEY, PATIENCE_S).download() == b"feed"
        assert [request["apikey"] for request in home.requests] == [KEY, KEY, None]
        assert other.requests[0]["apikey"] is None
        home.replies += [answer(302, Location="/again")] * 6
        with pytest.raises(FeedError, match="over 5 redirects"):
            Feed(home.url, "apikey", KEY, PATIENCE_S).download()


def test_a_reply_that_quotes_the_key_does_not_put_it_in_the_log():
    with agency(f"Invalid key,{KEY}\n1,2\n".encode()) as server, pytest.raises(FeedError) as raised:
        bridge_to(server.url, server).poll()
    assert "s3cret" not in str(raised.value)


def test_a_token_that_the_gateway_does_not_know_ends_the_bridge(start, gateway):
    with agency(snapshot(("v1", start))) as server, pytest.raises(UnusableInput, match="TOKEN"):
        bridge_to(gateway.url, server, "not-a-known-token").run(10, Pauses(server))


def test_the_command_takes_its_secrets_from_the_environment(start, gateway):
    with agency(snapshot(("v1", start), ("ghost", start))) as server:
        arguments = "bridge", server.url, "--gateway", gateway.url, "--key-header", "Key", "--once"
        environment = {"BUSPROOF_TOKEN": TOKEN, "BUSPROOF_FEED_KEY": KEY}
        status, said, errors = finished(*arguments, environment=environment)
    assert (status, server.requests[0]["Key"]) == (0, KEY)
    assert said == "Read 2 rows: 1 stored, 1 unknown_device. Vehicles not enrolled: 1.\n"
    assert errors.endswith("Not enrolled: 'ghost'\n")
    assert counts(gateway)["fixes_stored"] == 1


@pytest.mark.parametrize(
    "recording",
    [
        "rio-api/2024-06-06_sppo_api.json",
        "rio-api/2014120410.json",
        "gtfs-realtime/minneapolis-vehiclePositions.pb",
    ],
)
def test_a_recorded_feed_reaches_the_back_end(shared_data, recording, tmp_path):
    tally = Tally()
    positions = list(read_paths([shared_data / recording], ReadOptions(), tally))
    now = sorted(position.time for position in positions)[len(positions) * 9 // 10]
    names = sorted({position.vehicle_id for position in positions})
    with running_stack("anvil", now - 3600, claim_every_s=None) as stack:
        city = City(stack)
        fleet = admin.Enrol(devices=tuple(admin.Device(name, operator="A") for name in names))
        assert all(stack.send(payload).accepted for payload in enrolment_payloads(fleet))
        stack.set_time(now)
        content = (shared_data / recording).read_bytes()
        with city.gateway(tmp_path) as gateway, agency(content, content) as server:
            bridge = bridge_to(gateway.url, server)
            bridge.run(10, Pauses(server))
            stack.set_time(stack.chain.time() + 150)
            done = city.settle(gateway)
    assert bridge.rows == bridge.counts.total() == 2 * tally.read
    assert bridge.counts["stored"] == done["fixes_stored"] > len(names) / 2
    assert done["reports_delivered"] > len(names) / 2
    assert not any(name.startswith("reports_dropped") for name in done)


def test_http_manners():
    dated = {"Retry_After": formatdate(now() + 800, usegmt=True)}
    replies = [answer(302, Location="/feed", Set_Cookie="visit=7"), answer(200, b"a", ETag='"1"')]
    with agency(*replies, answer(304), answer(204), answer(503, **dated), b"b") as server:
        feed = Feed(server.url.partition("?")[0], "x-api-key", None, PATIENCE_S)
        assert [feed.download() for _ in range(3)] == [b"a", None, None]
        with pytest.raises(FeedError) as refusal:
            feed.download()
        feed.forget()
        feed.download()
    assert 600 < refusal.value.retry_after_s <= 800
    tags = [request["If-None-Match"] for request in server.requests]
    assert tags == [None, None, '"1"', '"1"', '"1"', None]
    assert server.requests[1]["Cookie"] == "visit=7"
    assert server.requests[0]["Accept"].startswith("application/x-protobuf")


def talkative(start):
    """Three minutes in which v1 changes its story, v2 is frozen, and v3 gives no time or id."""
    stories = [{"schedule_relationship": "CANCELED"}, {"start_time": "25:00:00"}, {}]
    for step in range(6):
        time = start + 30 * step
        place = {"latitude": 1.5, "longitude": 2.25 + step / 1000}
        frozen = {"position": place | {"longitude": 2.0}, "timestamp": start - 86_400}
        vehicles = {
            "v1": {"position": place, "timestamp": time, "trip": stories[step // 2]},
            "v2": frozen | {"trip": {"schedule_relationship": "ADDED"}},
            "v3": {"position": place | {"longitude": 2.5 + step // 3}, "trip": {}},
        }
        entities = [
            {
                "id": "works",
                "alert": {"effect": "DETOUR", "informed_entity": [{"trip": {"trip_id": "of v3"}}]},
            }
        ]
        for name, vehicle in vehicles.items():
            vehicle["trip"] = vehicle["trip"] | {"trip_id": f"of {name}", "route_id": "R"}
            entities.append(
                {
                    "id": name,
                    "vehicle": vehicle | ({} if name == "v3" else {"vehicle": {"id": name}}),
                }
            )
        header = {"gtfs_realtime_version": "2.0", "timestamp": time}
        yield ParseDict({"header": header, "entity": entities}, FeedMessage()).SerializeToString()


def told(inputs, first_minute, first_device):
    """The reports and remarks of three minutes, with v1 to v3 as 0 to 2."""
    found = {}
    for payload in (item.payload for item in inputs):
        if kind_of(payload) == Kind.REMARKS:
            minute, said = decode_remarks(payload)
            found |= {
                ("remark", minute - first_minute, r.device - first_device): r[1:] for r in said
            }
        elif kind_of(payload) == Kind.VOUCHED_BATCH:
            frames = batch.split(payload)
            for record in map(frames.record, range(len(frames))):
                device = REPORT_HEADER.unpack_from(record)[2] - first_device
                found["report", frames.minute - first_minute, device] = record[:2] + record[6:]
    return {key: value for key, value in found.items() if 0 <= key[1] < 3}


def test_the_audit_and_the_bridge_with_its_gateway_tell_the_back_end_the_same(
    city, start, gateway, tmp_path
):
    snapshots = list(talkative(start - 120))
    (tmp_path / "feed").mkdir()
    for number, content in enumerate(snapshots):
        (tmp_path / "feed" / f"{number}.pb").write_bytes(content)
    run_audit(Request([tmp_path / "feed"], tmp_path / "out"))
    with (tmp_path / "out" / "inputs.jsonl").open("rb") as file:
        audited = told(log.read(file)[1], start // 60 - 2, 1)

    with agency(*snapshots) as server:
        bridge = bridge_to(gateway.url, server)
        for _ in snapshots:
            bridge.poll()
            bridge.pass_on()
    assert city.settle(gateway)["remarks_delivered"] == 8
    assert told(city.stack.rollup.inputs(0), start // 60 - 2, city.numbers["v1"]) == audited
    assert [audited.get(("remark", minute, 0)) for minute in range(3)] == [
        (Mark.OUT_OF_SERVICE, -1, 0),
        (0, 25 * 3600, 0),
        None,
    ]
    assert (audited["remark", 2, 1][0], audited["remark", 2, 2][0]) == (Mark.EXTRA, Mark.DETOUR)
    fix_counts = [[audited["report", minute, bus][0] for minute in range(3)] for bus in range(3)]
    assert fix_counts == [[2, 2, 2], [0, 0, 0], [1, 0, 0]]


def test_a_gateway_of_the_first_release_gets_only_the_fields_that_it_knows(start):
    class FirstRelease:
        kept = []

        def submit_fixes(self, fixes):
            rows = json.loads(msgspec.json.encode(fixes))
            new = [n for n, row in enumerate(rows) if row.keys() - PostedFix.__struct_fields__[:10]]
            self.kept += [row for n, row in enumerate(rows) if n not in new]
            refused = [Refused(n, "malformed", "Object contains unknown field `x`") for n in new]
            return Receipt(len(rows) - len(new), 0, refused)

    with agency(next(talkative(start))) as server:
        bridge = Bridge(Feed(server.url, "k", None, PATIENCE_S), FirstRelease(), ReadOptions())
        bridge.poll()
        bridge.pass_on()
    assert bridge.counts == {"stored": 4}
    trips = {row["vehicle_id"]: row.get("trip_id") for row in FirstRelease.kept}
    assert trips == {"v1": None, "v2": None, "v3": "of v3"}
