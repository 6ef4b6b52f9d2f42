import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from busproof.arithmetic import geo
from busproof.arithmetic.columns import ints
from busproof.wire import admin, batch, notices
from busproof.wire.envelope import Genesis
from busproof.wire.reports import (
    STRANGER_REPORTS_MAX,
    Fix,
    Report,
    encode_batches,
    encode_report,
    sign_report,
)
from tests.harness import GATEWAY, GENESIS, MIDNIGHT, STRANGER, Backend, key_for, place

MINUTE = MIDNIGHT // 60 + 10
NOW = MINUTE * 60 + 65


def report(device, minute=MINUTE, seconds=(0, 30)):
    return Report(device, minute, [Fix(second, *place(second)) for second in seconds])


def signed(name, number, minute=MINUTE, genesis=GENESIS):
    return sign_report(report(number, minute), genesis.deployment, key_for(name))


def packed(*records, minute=MINUTE, is_signed=True):
    (payload,) = encode_batches(minute, records, signed=is_signed)
    return payload


def judged(backend):
    backend.wait(600)
    return sum(notice.reports for notice in backend.notices(notices.EpochNotice))


@pytest.fixture
def backend():
    made = Backend()
    made.enrol("one", "two", keyed=True)
    made.enrol("plain")
    made.now = NOW
    return made


@st.composite
def reports(draw):
    lat, lon = draw(st.integers(-89_00000, 89_00000)), draw(st.integers(1_00000, 179_00000))
    near = st.integers(-15_000, 15_000)
    fixes = [
        Fix(
            second,
            lat + draw(near),
            lon + draw(near),
            draw(st.none() | st.integers(0, 254).map(lambda n: n * 25)),
            draw(st.none() | st.integers(0, 179).map(lambda n: n * 2)),
            draw(st.none() | st.integers(0, 254)),
        )
        for second in sorted(draw(st.sets(st.integers(0, 59), min_size=1, max_size=12)))
    ]
    devices, masks = st.integers(1, 2**20 - 1), st.integers(1, 2 ** len(fixes) - 1)
    heard = draw(st.none() | st.dictionaries(devices, masks, max_size=8))
    return Report(draw(devices), MINUTE, fixes, heard=heard)


@given(st.lists(reports(), min_size=1, max_size=4))
def test_the_columns_hold_what_was_encoded(sent):
    columns, valid = batch.decode(batch.split(packed(*map(encode_report, sent), is_signed=False)))
    assert valid.all()
    fields = "time", "lat_e5", "lon_e5", "speed_cm_s", "heading_deg", "accuracy_m"
    for row, original in enumerate(sent):
        one = batch.join([columns.select(ints(range(len(sent))) == row), batch.NO_REPORTS])
        fixes = zip(*(getattr(one, f"fix_{name}").tolist() for name in fields), strict=True)
        assert list(fixes) == [
            (MINUTE * 60 + fix.second, *(-1 if value is None else value for value in fix[1:]))
            for fix in original.fixes
        ]
        heard = dict(zip(one.heard_device.tolist(), one.heard_mask.tolist(), strict=True))
        assert (None if one.heard_count[0] < 0 else heard) == original.heard


@given(st.integers(-70_00000, 70_00000), st.integers(-9000, 9000), st.integers(-9000, 9000))
def test_distances_agree_with_the_sphere(lat_e5, north_e5, east_e5):
    lon_e5 = 179_99000  # So that some pairs cross the antimeridian.
    to_lon_e5 = (lon_e5 + east_e5 + 180_00000) % 360_00000 - 180_00000
    a, b, turn = (math.radians(e5 / 1e5) for e5 in (lat_e5, lat_e5 + north_e5, east_e5))
    chord = math.sin((b - a) / 2) ** 2 + math.cos(a) * math.cos(b) * math.sin(turn / 2) ** 2
    true_dm = 2 * 63_710_000 * math.asin(math.sqrt(chord))
    ours = geo.distance_dm(*(ints([e5]) for e5 in (lat_e5, lon_e5, lat_e5 + north_e5, to_lon_e5)))
    assert ours[0] == pytest.approx(true_dm, rel=0.006, abs=3)


def altered(record, at):
    return record[:at] + bytes([record[at] ^ 0x40]) + record[at + 1 :]


BAD_REPORTS = {
    "another's key": (signed("one", 2), "bad_signature"),
    "another minute": (signed("two", 2, MINUTE - 1), "bad_signature"),
    "another deployment": (signed("two", 2, genesis=Genesis(GENESIS.city, "x")), "bad_signature"),
    "a moved fix": (altered(signed("two", 2), 18), "bad_signature"),
    "no key enrolled": (signed("plain", 3), "bad_signature"),
    "an unknown device": (signed("two", 99), "unknown_device"),
    "second 64": (altered(signed("two", 2), 22), "malformed"),
}


@pytest.mark.parametrize("case", BAD_REPORTS)
def test_a_bad_report_is_dropped_alone_and_does_not_use_up_the_minute(backend, case):
    bad, code = BAD_REPORTS[case]
    result = backend.send(packed(bad, signed("one", 1)), STRANGER)
    assert result.accepted
    assert [(dropped.row, dropped.code) for dropped in result.dropped] == [(0, code)]
    assert backend.send(packed(signed("two", 2)), STRANGER).accepted
    assert judged(backend) == 2


def test_a_truncated_batch_keeps_its_whole_reports(backend):
    result = backend.send(packed(signed("one", 1), signed("two", 2))[:-5], GATEWAY)
    assert [(dropped.row, dropped.code) for dropped in result.dropped] == [(1, "truncated")]
    assert judged(backend) == 1


def test_a_report_counts_once(backend):
    payload = packed(signed("one", 1), signed("one", 1))
    assert [dropped.code for dropped in backend.send(payload, STRANGER).dropped] == ["duplicate"]
    assert backend.send(payload, GATEWAY).code == "duplicate"
    assert judged(backend) == 1
    assert backend.send(payload, GATEWAY).code == "late"


def test_vouching_needs_the_operators_gateway_and_a_device_without_a_key(backend):
    other = "0x" + "77" * 20
    backend.command(admin.Enrol(gateways=(admin.Gateway(other, ("B",)),)))
    plain, keyed = (packed(encode_report(report(n)), is_signed=False) for n in (3, 1))
    assert backend.send(plain, STRANGER).code == "unauthorised"
    assert backend.send(plain, other).code == "unauthorised"
    assert backend.send(keyed, GATEWAY).code == "signature_required"
    assert backend.send(plain, GATEWAY).accepted


def test_a_stranger_may_relay_only_small_batches(backend):
    payload = packed(*[signed("one", 1)] * (STRANGER_REPORTS_MAX + 1))
    assert backend.send(payload, STRANGER).code == "oversized"
    assert backend.send(payload, GATEWAY).accepted


def test_revoking_a_key_also_voids_its_waiting_reports(backend):
    backend.send(packed(signed("one", 1), signed("two", 2)), GATEWAY)
    backend.command(admin.Revoke(devices=("one",)))
    later = packed(signed("one", 1, MINUTE + 1), minute=MINUTE + 1)
    assert backend.send(later, GATEWAY, at=NOW + 60).code == "revoked"
    assert judged(backend) == 1


@pytest.mark.parametrize(("after_s", "code"), [(179, None), (180, "late")])
def test_block_time_closes_an_epoch_after_the_grace_period(backend, after_s, code):
    assert backend.send(packed(signed("one", 1)), GATEWAY, MINUTE * 60 + after_s).code == code


@pytest.mark.parametrize(
    ("minute", "code"), [(MINUTE + 6, "future"), (MINUTE - 7168 * 1440, "clock_rollover")]
)
def test_a_wrong_clock_shuts_nobody_out(backend, minute, code):
    assert backend.send(packed(signed("one", 1, minute), minute=minute), GATEWAY).code == code
    assert backend.send(packed(signed("one", 1), signed("two", 2)), GATEWAY).dropped == []


def test_a_fix_ahead_of_its_block_is_dropped(backend):
    ahead = sign_report(report(2, seconds=(59,)), GENESIS.deployment, key_for("two"))
    result = backend.send(packed(signed("one", 1), ahead), GATEWAY, at=MINUTE * 60 + 10)
    assert [(dropped.device, dropped.code) for dropped in result.dropped] == [(2, "future")]


def test_open_epochs_and_vehicles_can_be_inspected(backend):
    backend.send(packed(signed("one", 1)), GATEWAY)
    expected = {"time": MINUTE * 60, "closes_at": MINUTE * 60 + 180, "reports": 1}
    assert backend.inspect("epochs")["open"] == [expected]
    assert backend.inspect("vehicle/one")["last_report"] is None
    judged(backend)
    assert backend.inspect("epochs")["open"] == []
    assert backend.inspect("vehicle/one")["last_report"] == MINUTE * 60
