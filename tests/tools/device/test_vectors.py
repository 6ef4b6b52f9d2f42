"""The formats in docs/devices.md, against the code.

The encoder here follows that page's tables alone: it shares no code with the product, not even the
Ed25519 library.
"""

import json
import re
from hashlib import sha256
from pathlib import Path

import pytest
from Crypto.Signature import eddsa
from hypothesis import given
from hypothesis import strategies as st
from nacl.signing import SigningKey

from busproof.wire import attestations, batch, reports
from busproof.wire.envelope import Genesis

_PAGE = (Path(__file__).parents[3] / "docs" / "devices.md").read_text()
VECTORS = json.loads(re.search(r"## Test vectors.*?```json(.*?)```", _PAGE, re.DOTALL)[1])
SEED, DEPLOYMENT = bytes.fromhex(VECTORS["seed"]), bytes.fromhex(VECTORS["deployment"])


def u(bits, value):
    return value.to_bytes(bits // 8, "little")


def i(bits, value):
    return value.to_bytes(bits // 8, "little", signed=True)


def signature(seed, message):
    return eddsa.new(eddsa.import_private_key(seed), "rfc8032").sign(message)


def id_key(identifier):
    if not identifier:
        return u(32, 0)
    first = sha256(identifier.encode()).digest()[:4]
    return first if any(first) else u(32, 1)


def documented_batch(device, minute, trip_id, line_id, fixes, heard):
    origin = [(axis + 500) // 1000 for axis in fixes[0][1:3]] if fixes else [0, 0]
    report = u(8, len(fixes)) + u(8, 255 if heard is None else len(heard)) + u(32, device)
    report += id_key(trip_id) + id_key(line_id) + i(16, origin[0]) + i(16, origin[1])
    for second, latitude, longitude, speed, heading, accuracy in fixes:
        report += i(16, latitude - 1000 * origin[0]) + i(16, longitude - 1000 * origin[1])
        report += u(8, second)
        report += u(8, 255 if speed is None else min(round(speed / 25), 254))
        report += u(8, 255 if heading is None else heading // 2)
        report += u(8, 255 if accuracy is None else min(accuracy, 254))
    for other in sorted(heard or (), key=int):
        report += u(32, int(other) * 4096 + heard[other])
    header = u(8, 1) + u(8, 1) + u(32, minute)
    return header + report + signature(SEED, DEPLOYMENT + header + report)


def product_batch(device, minute, trip_id, line_id, fixes, heard):
    masks = heard and {int(other): mask for other, mask in heard.items()}
    report = reports.Report(
        device, minute, [reports.Fix(*fix) for fix in fixes], trip_id, line_id, masks
    )
    record = reports.sign_report(report, DEPLOYMENT, SigningKey(SEED))
    return next(reports.encode_batches(minute, [record], signed=True))


def test_the_deployment_and_the_public_key():
    text = f"busproof:{VECTORS['city']}:{VECTORS['name']}"
    assert sha256(text.encode()).digest()[:16] == DEPLOYMENT
    assert Genesis(VECTORS["city"], VECTORS["name"]).deployment == DEPLOYMENT
    assert bytes(SigningKey(SEED).verify_key).hex() == VECTORS["public_key"]


@pytest.mark.parametrize("vector", VECTORS["reports"])
def test_the_report_vectors(vector):
    fields = {name: value for name, value in vector.items() if name != "batch"}
    assert documented_batch(**fields) == product_batch(**fields) == bytes.fromhex(vector["batch"])


@st.composite
def any_report(draw):
    latitude, longitude = draw(st.integers(-89_00000, 89_00000)), draw(st.integers(1, 179_00000))
    longitude *= draw(st.sampled_from([1, -1]))
    near, devices = st.integers(-15_000, 15_000), st.integers(1, 1_048_575)
    measures = [st.none() | st.integers(0, top) for top in (9000, 359, 400)]
    fixes = [
        [second, latitude + draw(near), longitude + draw(near), *map(draw, measures)]
        for second in sorted(draw(st.sets(st.integers(0, 59), max_size=12)))
    ]
    masks = st.integers(1, max(2 ** len(fixes) - 1, 1))
    heard = draw(st.none() | st.dictionaries(devices, masks, max_size=64 if fixes else 0))
    return draw(devices), draw(st.integers(0, 2**32 - 1)), draw(st.text()), "917", fixes, heard


@given(any_report())
def test_any_report_made_by_the_page_is_the_products_and_is_well_formed(fields):
    made = documented_batch(*fields)
    assert made == product_batch(*fields)
    assert batch.decode(batch.split(made))[1].tolist() == [True]


def test_the_attestation_and_answer_vectors():
    witness, answer = VECTORS["attestation"], VECTORS["answer"]
    device, nonce, seed = answer["device"], *map(bytes.fromhex, (answer["nonce"], witness["seed"]))

    def when_and_where(entry):
        return u(32, entry["time"]) + i(32, entry["latitude"]) + i(32, entry["longitude"])

    record = u(32, witness["witness"]) + when_and_where(witness)
    record += signature(seed, DEPLOYMENT + b"\x01\xff" + u(32, device) + nonce + record)
    body = u(8, 1) + u(8, 4) + u(32, device) + nonce + when_and_where(answer) + u(8, 1) + record
    assert record == bytes.fromhex(witness["record"])
    assert body + signature(SEED, DEPLOYMENT + body) == bytes.fromhex(answer["input"])

    attestation = attestations.attest(
        DEPLOYMENT,
        SigningKey(seed),
        witness=witness["witness"],
        device=device,
        nonce=nonce,
        time=witness["time"],
        lat_e5=witness["latitude"],
        lon_e5=witness["longitude"],
    )
    place = answer["time"], answer["latitude"], answer["longitude"]
    made = attestations.Answer(device, nonce, *place, [attestation])
    assert attestations.sign_answer(made, DEPLOYMENT, SigningKey(SEED)) == bytes.fromhex(
        answer["input"]
    )
