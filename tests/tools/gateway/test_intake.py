"""What the gateway takes, refuses and passes on, through its HTTP API and on a real chain."""

import json

import pytest

from busproof.wire import admin, reports
from busproof.wire.rules import Rules
from busproof_tools.chain.keys import dev_account
from busproof_tools.errors import UnusableInput
from busproof_tools.gateway.limits import RateLimit, read_tokens
from busproof_tools.gateway.web import serve_gateway
from tests.chain_fixtures import running_stack
from tests.harness import MIDNIGHT, key_for
from tests.tools.gateway.rig import (
    GRACE_S,
    TOKEN,
    TOKEN_B,
    City,
    call,
    counts,
    keyed,
    linked,
    metrics,
)


@pytest.fixture(scope="module")
def city():
    # The chain's date is not the host's, so anything judged by the host's clock would fail.
    with running_stack("embedded", MIDNIGHT, claim_every_s=None) as stack:
        yield City(stack)


@pytest.fixture
def gateway(city, tmp_path):
    with city.gateway(tmp_path, linger_s=200) as gateway:
        yield gateway


def fix(time, vehicle="v1", **fields):
    place = {"latitude": -22.9, "longitude": -43.1 + time % 60 / 1e4}
    return {"vehicle_id": vehicle, "timestamp": time, **place, **fields}


def post_fixes(gateway, rows, token=TOKEN):
    return call(f"{gateway.url}/v1/fixes", token=token, json=rows).json()


def post_reports(gateway, payload):
    return call(f"{gateway.url}/v1/reports", payload).json()


def codes(receipt):
    return {entry["row"]: entry["code"] for entry in receipt["refused"]}


def test_signed_reports_from_many_posts_share_one_transaction(city, gateway):
    minute = city.fresh_minute()
    assert post_reports(gateway, city.signed(minute, 3))["stored"] == 1
    assert post_reports(gateway, city.signed(minute, *range(4, 41)))["stored"] == 37
    assert metrics(gateway.url)["reports_waiting:gathering"] == 38
    city.settle(gateway)
    assert [len(part) for part in city.batches(minute)] == [38]
    shown = metrics(gateway.url)
    assert shown["reports_stored"] == shown["reports_delivered"] == 38
    assert shown["up:chain"] == shown["up:node"] == 1
    assert shown["balance_ether"] > 0


def test_each_bad_report_of_a_batch_is_refused_alone(city, gateway):
    minute = city.fresh_minute()

    def record(device, signer):
        report = reports.Report(device, minute, [reports.Fix(0, 1, 1)])
        return reports.sign_report(report, city.deployment, key_for(signer))

    vouched = city.numbers["v1"]
    records = [record(1, "s2"), record(1, "s1"), record(999, "s1"), record(vouched, "s1")]
    records += [record(1, "s1")[:-1] + b"\0", record(2, "s2")[:-9]]
    receipt = post_reports(gateway, next(reports.encode_batches(minute, records, signed=True)))
    assert receipt["stored"] == 1
    assert codes(receipt) == {
        0: "bad_signature",
        2: "unknown_device",
        3: "bad_signature",
        4: "duplicate",
        5: "truncated",
    }
    assert city.settle(gateway)["reports_refused:bad_signature"] == 2
    assert city.devices_on_chain(minute) == [1]


def test_a_retry_is_a_repeat_even_after_the_minute_closed(city, gateway):
    minute = city.fresh_minute()
    post_reports(gateway, city.signed(minute, 1))
    assert codes(post_reports(gateway, city.signed(minute, 1, east_m=50))) == {0: "duplicate"}
    city.settle(gateway)
    city.stack.set_time(minute * 60 + 60 + GRACE_S)
    gateway.step()
    receipt = post_reports(gateway, city.signed(minute, 1, 2))
    assert (receipt["repeated"], codes(receipt)) == (1, {1: "late"})
    assert city.devices_on_chain(minute) == [1]


def test_wrong_clocks_are_judged_by_the_chain(city, gateway):
    minute = city.fresh_minute()
    for minutes, code in ((30, "future"), (-30, "late"), (-7168 * 1440, "clock_rollover")):
        gateway.step()
        response = call(f"{gateway.url}/v1/reports", city.signed(minute + minutes, 1))
        assert (response.status_code, codes(response.json())) == (422, {0: code})


def test_a_quiet_chain_goes_by_its_clock_and_not_its_last_block(city, gateway):
    minute = city.fresh_minute() + 60
    city.chain.rpc("evm_increaseTime", 3600)
    assert post_reports(gateway, city.signed(minute, 1))["stored"] == 1
    assert city.settle(gateway)["reports_delivered"] == 1


def test_without_a_pending_block_an_early_report_waits_until_a_block_is_seen(city, tmp_path):
    minute = city.fresh_minute() + 60
    city.chain.rpc("evm_increaseTime", 3600)
    with linked(city.stack.rpc_url) as link:
        link.rewrite = lambda body: body.replace(b'"pending"', b'"latest"')
        with city.gateway(tmp_path, link.url) as gateway:
            assert codes(post_reports(gateway, city.signed(minute, 1))) == {0: "try_later"}
            city.stack.send(admin.Tick())
            gateway.step()
            assert post_reports(gateway, city.signed(minute, 1))["stored"] == 1
            assert codes(post_reports(gateway, city.signed(minute + 30, 1))) == {0: "future"}


def test_in_an_outage_the_hosts_clock_stands_in_only_for_a_steady_chain(city, tmp_path):
    minute = city.fresh_minute()
    city.chain.rpc("evm_increaseTime", 5)  # So that the pending block shows a running clock.
    with linked(city.stack.rpc_url) as link, city.gateway(tmp_path, link.url) as gateway:
        link.cut = True
        assert codes(post_reports(gateway, city.signed(minute + 60, 1))) == {0: "future"}
        link.cut = False
        city.fresh_minute()
        gateway.step()
        link.cut = True
        assert codes(post_reports(gateway, city.signed(minute + 60, 1))) == {0: "try_later"}


def test_the_fixes_of_a_minute_become_one_report_once_it_is_over(city, gateway):
    minute = city.fresh_minute()
    start = minute * 60
    post_fixes(gateway, fix(start + 20, trip_id="T", heard=[]))
    gateway.step()
    paper = {"bus_id": "v1", "trip_id": "T", "lat": -22.9, "lon": -43.1, "spd": 2.5, "ts": start}
    post_fixes(gateway, paper | {"links": ["v2", "nobody"]})
    lines = "\n".join(json.dumps(fix(start + second, "v2")) for second in range(60))
    assert call(f"{gateway.url}/v1/fixes", lines, TOKEN).json()["stored"] == 60
    gateway.step()
    assert city.batches(minute) == []

    city.stack.set_time(start + 60 + 200)
    done = city.settle(gateway)
    assert (done["fixes_stored"], done["fixes_left_out:thinned"]) == (62, 48)
    assert done["reports_delivered"] == 2
    (sent,) = city.batches(minute)
    assert sent.fix_time[:2].tolist() == [start, start + 20]
    assert (sent.fix_lat_e5[0], sent.fix_lon_e5[0], sent.fix_speed_cm_s[0]) == (
        -22_90000,
        -43_10000,
        250,
    )
    assert sent.trip_key.tolist() == [reports.key_of("T"), 0]
    assert sent.heard_count.tolist() == [1, -1]
    assert (sent.heard_device[0], sent.heard_mask[0]) == (city.numbers["v2"], 1)

    receipt = post_fixes(gateway, [fix(start + 30), fix(start + 5, "v2"), fix(start, "v3")])
    assert (codes(receipt), receipt["repeated"], receipt["stored"]) == ({0: "minute_sent"}, 1, 1)
    assert city.settle(gateway)["reports_delivered"] == 3


def test_lingering_never_takes_more_than_half_the_grace_period(city, tmp_path):
    minute = city.fresh_minute()
    with city.gateway(tmp_path, linger_s=10_000, gather_s=10_000) as gateway:
        post_fixes(gateway, fix(minute * 60))
        city.stack.set_time(minute * 60 + 60 + GRACE_S // 2)
        assert city.settle(gateway)["reports_delivered"] == 1


def test_each_bad_fix_is_refused_alone_with_its_cause(city, gateway):
    now = city.fresh_minute() * 60
    gateway.step()
    rows = [
        (fix(now), None),
        (fix(now * 1000 + 1000), None),
        (fix(now, timestamp="2026-03-01T00:00:00-03:00"), "late"),
        (fix(now, timestamp="2026-03-02T00:00:00"), "malformed"),
        (fix(now, timestamp=1e300), "malformed"),
        (fix(now, latitude=-22.8), "duplicate"),
        (fix(now + 3600), "future"),
        (fix(now + 2, latitude=91), "malformed"),
        (fix(now + 2, trip="misspelt"), "malformed"),
        (fix(now + 2, lat=1), "malformed"),
        (fix(now, "ghost"), "unknown_device"),
        (fix(now, "vb"), "unauthorised"),
        (fix(now, "s1"), "signature_required"),
        ("text", "malformed"),
        (fix(now + 3, latitude=None, longitude=None, route_id=917), None),
    ]
    receipt = post_fixes(gateway, [row for row, _ in rows])
    assert codes(receipt) == {row: code for row, (_, code) in enumerate(rows) if code}
    assert receipt["stored"] == 3
    (refusal,) = post_fixes(gateway, fix(now, "vb"), TOKEN_B)["refused"]
    assert "not enrolled this gateway" in refusal["detail"]


@pytest.mark.parametrize(
    ("path", "body", "token", "status", "code"),
    [
        ("fixes", b"{}", None, 401, "unauthorised"),
        ("fixes", b"{}", TOKEN + "x", 401, "unauthorised"),
        ("fixes", b"<html>", TOKEN, 400, "malformed"),
        ("fixes", b'"\xff"', TOKEN, 400, "malformed"),
        ("fixes", b"[" * 100_000, TOKEN, 400, "malformed"),
        ("fixes", b"0\n" * 5001, TOKEN, 413, "oversized"),
        ("fixes", b" " * 1_000_001, TOKEN, 413, "oversized"),
        ("reports", b"\x01\x01" + bytes(60_000), None, 413, "oversized"),
        ("reports", b"", None, 400, "truncated"),
        ("reports", b"\x02\x01" + bytes(100), None, 400, "unsupported_version"),
        ("reports", b"\x01\x02" + bytes(100), TOKEN, 400, "malformed"),
        ("answers", b"\x01\x04", None, 400, "truncated"),
        ("devices/9999", None, None, 404, "unknown_device"),
        ("nothing", None, None, 404, "no_such_path"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_an_unusable_request_gets_a_status_and_a_code(gateway, path, body, token, status, code):
    response = call(f"{gateway.url}/v1/{path}", body, token)
    assert (response.status_code, response.json()["code"]) == (status, code)
    assert counts(gateway) == {f"requests_refused:{code}": 1}


def test_each_address_has_its_own_rate_limit_and_only_a_trusted_proxy_names_it(city, tmp_path):
    def statuses(url):
        clients = ["127.0.0.2", "127.0.0.2", "127.0.0.3"]
        replies = [call(f"{url}/healthz", headers={"X-Forwarded-For": ip}) for ip in clients]
        assert 0 < int(replies[1].headers["Retry-After"]) <= 60
        return [reply.status_code for reply in replies]

    with city.gateway(tmp_path, rate_per_minute=1) as gateway:
        assert statuses(gateway.url) == [200, 429, 429]
        with serve_gateway(gateway, trusted_proxy="127.0.0.1") as url:
            assert statuses(url) == [200, 429, 200]


def test_a_large_batch_overdraws_the_limit_rather_than_never_passing():
    limit = RateLimit(10)
    assert limit.charge("a", 300) == 0
    assert limit.charge("a", 1) > 1500


def test_what_the_back_end_drops_is_counted_by_its_reason(city, gateway, caplog):
    minute = city.fresh_minute()
    post_reports(gateway, city.signed(minute, 1, 2, 3))
    assert city.stack.send(city.signed(minute, 1), dev_account(5)).accepted
    assert city.stack.send(admin.Revoke(("s2",))).accepted
    done = city.settle(gateway)
    assert done["reports_dropped:duplicate"] == done["reports_dropped:revoked"] == 1
    assert done["reports_delivered"] == 1
    assert "the back-end dropped 1 duplicate, 1 revoked" in caplog.text
    city.stack.send(admin.Enrol(devices=(keyed("s2"),)))


def test_a_gateway_that_is_not_enrolled_relays_sixteen_at_a_time(city, tmp_path):
    minute = city.fresh_minute()
    with city.gateway(tmp_path, account=dev_account(6)) as gateway:
        post_reports(gateway, city.signed(minute, *range(1, 41)))
        assert city.settle(gateway)["reports_delivered"] == 40
    assert [len(part) for part in city.batches(minute)] == [16, 16, 8]


def test_it_restarts_and_delivers_while_the_node_is_down(city, tmp_path):
    minute = city.fresh_minute()
    with linked(city.stack.graphql_url) as link:
        link.cut = True
        with city.gateway(tmp_path, graphql_url=link.url) as gateway:
            assert call(f"{gateway.url}/healthz").status_code == 503
            assert call(f"{gateway.url}/v1/reports", city.signed(minute, 1)).status_code == 503
            link.cut = False
            gateway.step()
        link.cut = True
        with city.gateway(tmp_path, graphql_url=link.url) as gateway:
            assert post_reports(gateway, city.signed(minute, 1))["stored"] == 1
            gateway.step()
            gateway.step()
            health = call(f"{gateway.url}/healthz").json()
            assert health == {"v": 1, "ready": True, "node": "down", "chain": "up", "waiting": 1}
            assert city.devices_on_chain(minute) == [1]
            link.cut = False
            assert city.settle(gateway)["reports_delivered"] == 1


def test_new_devices_and_rules_that_start_later_are_learnt(city, gateway):
    minute = city.fresh_minute() + 30
    city.stack.send(admin.Enrol(devices=(admin.Device("new", operator="A"),)))
    city.stack.send(admin.SetRules(Rules(grace_s=30), minute * 60))
    city.stack.send(admin.SetRules(Rules(grace_s=GRACE_S), minute * 60 + 60))
    city.stack.set_time(minute * 60 + 200)
    gateway.step()
    receipt = post_fixes(gateway, [fix((minute + n) * 60, "new") for n in (-1, 0, 1)])
    assert (receipt["stored"], codes(receipt)) == (2, {1: "late"})


def test_a_data_folder_serves_one_gateway(city, gateway, tmp_path):
    with pytest.raises(UnusableInput, match="another process"), city.gateway(tmp_path):
        pass
    with city.gateway(tmp_path / "other"):
        pass
    with (
        pytest.raises(UnusableInput, match=f"belongs to sender {city.account.address}"),
        city.gateway(tmp_path / "other", account=dev_account(6)),
    ):
        pass


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tokens_come_from_a_file_and_the_environment(tmp_path, encoding):
    path = tmp_path / "tokens.txt"
    path.write_bytes(f"# All\r\nViação = {TOKEN}==\r\n\r\nB={TOKEN}==\r\n".encode(encoding))
    tokens = read_tokens(path, {"BUSPROOF_TOKENS": f"C={TOKEN_B}, D={TOKEN_B}"})
    assert tokens.operators(f"{TOKEN}==") == {"Viação", "B"}
    assert tokens.operators(TOKEN_B) == {"C", "D"}
    assert tokens.operators("") == tokens.operators("é") == set()


@pytest.mark.parametrize("entry", ["A=s3cret", "s3cret-without-an-operator"])
def test_a_bad_token_is_named_by_its_place_and_never_shown(entry):
    with pytest.raises(UnusableInput, match="BUSPROOF_TOKENS: entry 1") as raised:
        read_tokens(None, {"BUSPROOF_TOKENS": entry})
    assert "s3cret" not in str(raised.value)
