import zlib

import msgspec
import pytest
from msgspec.structs import replace

from busproof.wire import admin
from busproof.wire import timetable as wire
from busproof.wire.rules import Rules
from tests.dapp.offences.test_off_route import town
from tests.harness import CITY, GATEWAY, MIDNIGHT, STRANGER, Backend, key_for, place
from tests.town import Town

OPERATOR = "0x" + "aa" * 20
KEY = bytes(key_for("x").verify_key).hex()
CITY_ONLY = [
    admin.encode(admin.Tick()),
    admin.encode(admin.SetRules(Rules())),
    admin.encode(admin.Enrol(tickers=(STRANGER,))),
    admin.encode(admin.Revoke(gateways=(GATEWAY,))),
    admin.encode(admin.HandOver(STRANGER)),
    admin.encode(admin.Waive("w", MIDNIGHT, MIDNIGHT + 60, "works")),
    admin.encode(admin.Ruling("f", "cancel", "why")),
    *wire.encode(town().table, "UTC")[-2:],
]


@pytest.mark.parametrize("sender", [STRANGER, GATEWAY, OPERATOR])
def test_only_the_city_administers(sender):
    backend = Backend()
    assert {backend.send(payload, sender).code for payload in CITY_ONLY} == {"unauthorised"}


def test_a_ticker_may_only_tick():
    backend = Backend()
    backend.command(admin.Enrol(tickers=(STRANGER.upper().replace("X", "x"),)))
    accepted = [backend.send(payload, STRANGER).accepted for payload in CITY_ONLY]
    assert accepted == [True] + [False] * (len(CITY_ONLY) - 1)


def test_the_city_hands_itself_over():
    backend = Backend()
    deployment = backend.inspect("status")["deployment"]
    backend.command(admin.HandOver(STRANGER))
    assert backend.command(admin.Tick(), CITY).code == "unauthorised"
    assert backend.command(admin.Tick(), STRANGER).accepted
    assert backend.inspect("status")["deployment"] == deployment


@pytest.mark.parametrize(
    ("payload", "code"),
    [
        (b"", "truncated"),
        (b"\x01\x01\x00", "truncated"),
        (b"\x02\x01" + bytes(100), "unsupported_version"),
        (b"\x01\x7f", "malformed"),
        (bytes(60_001), "oversized"),
        (b'{"type":"tick"', "malformed"),
        (b'{"type":"tick","v":2}', "unsupported_version"),
        (b'{"type":"\xff"}', "malformed"),
        (b'{"a":' + b"[" * 4000, "malformed"),
        (b'{"type":"rules","rules":{"grace":60}}', "malformed"),
        (b'{"type":"rules","rules":{"grace_s":60.5}}', "malformed"),
        (b'{"type":"rules","rules":{},"effective_from":5}', "in_the_past"),
        (b"\x01\x03nonsense", "malformed"),
        (b"\x01\x03" + zlib.compress(b" " * 5_000_000), "oversized"),
        (b"\x01\x03" + zlib.compress(b"{}" * 99)[:-6], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else repr(value[:24]),
)
def test_reason_codes(payload, code):
    result = Backend().send(payload)
    assert (result.accepted, result.code) == (False, code)


@pytest.mark.parametrize(
    ("devices", "code"),
    [
        ([admin.Device("b", operator="nobody")], "not_found"),
        ([admin.Device("b")], "malformed"),
        ([admin.Device("b", "fixed", key=KEY)], "malformed"),
        ([admin.Device("b", operator="A")] * 2, "duplicate"),
        ([admin.Device(name, "phone", key=KEY) for name in "bc"], "conflict"),
    ],
)
def test_an_enrolment_is_all_or_nothing(devices, code):
    backend = Backend()
    good = admin.Device("a", operator="A")
    assert backend.command(admin.Enrol(devices=(good, *devices))).code == code
    assert backend.inspect("devices/1")["devices"] == []


def test_a_device_keeps_its_number_and_any_id_can_be_inspected():
    backend = Backend()
    assert backend.enrol("a", "ônibus 1/2?") == [1, 2]
    assert backend.enrol("c", "a", operator="B") == [3, 1]
    assert backend.inspect("vehicle/%C3%B4nibus%201%2F2%3F")["enrolled"]["number"] == 2
    assert backend.inspect("vehicle/a")["enrolled"]["device"]["operator"] == "B"


def test_rules_take_effect_at_their_time():
    backend = Backend()
    result = backend.command(admin.SetRules(Rules(currency="BRL"), MIDNIGHT + 600))
    assert result.data == {"version": 1}
    assert backend.inspect("rules")["version"] == 0
    backend.wait(600)
    assert backend.inspect("rules")["rules"]["currency"] == "BRL"
    assert backend.inspect("rules/0")["rules"]["currency"] == "USD"


def test_a_timetable_takes_effect_only_when_all_of_it_has_arrived():
    backend = Backend()
    *chunks, commit = wire.encode(town().table, "UTC")
    assert backend.send(chunks[1]).code == "conflict"
    for chunk in chunks[:-1]:
        assert backend.send(chunk).accepted
    assert backend.send(commit).code == "conflict"
    assert backend.inspect("lines")["code"] == backend.inspect("shape/1/0")["code"] == "not_found"
    backend.send(chunks[-1])
    assert backend.send(commit).data == {"version": 1}
    assert backend.send(commit).code == "conflict"
    (line,) = backend.inspect("lines")["lines"]
    assert (line["id"], line["operator"], line["patterns"]) == ("L", "A", [0])
    assert backend.inspect("shape/1/0")["points"] == [list(place(0)), list(place(6000))]


def test_long_paths_are_spread_over_chunks():
    made = Town()
    for line in range(60):
        made.pattern([(0, line), (500_000, line)], (0, 500_000), line=str(line))
    assert len(made.open().inspect("lines")["lines"]) == 60


BROKEN = {
    "patterns": [
        lambda row: replace(row, line=5),
        lambda row: replace(row, stops=row.stops[::-1]),
        lambda row: replace(row, lat_steps_e5=[89_00000, 2_00000]),
        lambda row: replace(row, lat_steps_e5=[0, 0, 0]),
    ],
    "timings": [
        lambda row: replace(row, arrival_s=row.arrival_s[::-1]),
        lambda row: replace(row, timepoints=[9]),
    ],
    "trips": [
        lambda row: replace(row, pattern=1),
        lambda row: replace(row, frequencies=(wire.Frequency(9, 3, 60),)),
    ],
}


@pytest.mark.parametrize(("table", "spoil"), [(t, f) for t, each in BROKEN.items() for f in each])
def test_an_inconsistent_timetable_is_refused(table, spoil):
    made, backend = town().table, Backend()
    getattr(made, table)[0] = spoil(getattr(made, table)[0])
    codes = [backend.send(payload).code for payload in wire.encode(made, "UTC")]
    assert next(filter(None, codes)) == "invalid_timetable"
    assert backend.inspect("status")["timetable_version"] is None


@pytest.mark.parametrize("query", [b"", b"nope", b"rules/x", b"shape/1", b"\xff/", b"a" * 9999])
def test_a_bad_query_is_rejected_with_a_code(query):
    outcome = Backend().app.inspect(query)
    assert not outcome.accepted
    assert msgspec.json.decode(outcome.reports[0])["code"] in (
        "not_found",
        "malformed",
        "oversized",
    )
