"""A compact batch gives back the very bytes that went in, or says what is wrong with it."""

import random
import zlib

import pytest

from busproof.wire import batch, compact
from busproof.wire.codes import Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX
from busproof.wire.reports import DEVICE_MAX, FIXES_MAX, HEARD_MAX, Fix, Report, encode_report
from busproof.wire.seals import KeyChain

MINUTE = 29_540_160
CHAIN = KeyChain(bytes(16), 1, MINUTE, 1, bytes(16))


def any_report(chance):
    """Anywhere on Earth, with the widest steps that a report can hold."""
    lat_e5, lon_e5 = chance.randint(-89_00000, 89_00000), chance.randint(-179_00000, 179_00000)
    fixes = [
        Fix(
            second,
            lat_e5 + chance.randint(-16_000, 16_000),
            lon_e5 + chance.randint(-16_000, 16_000),
            *(chance.choice((None, 0, chance.randrange(7000))) for _ in range(3)),
        )
        for second in sorted(chance.sample(range(60), chance.choice((0, 1, 6, FIXES_MAX))))
    ]
    others = chance.sample(range(1, DEVICE_MAX + 1), chance.choice((0, 3, HEARD_MAX)) * bool(fixes))
    heard = {other: chance.randrange(1, 1 << len(fixes)) for other in others}
    ids = (chance.choice(("", str(chance.random()))) for _ in range(2))
    return Report(chance.randint(1, DEVICE_MAX), MINUTE, fixes, *ids, chance.choice((heard, None)))


@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.parametrize("count", [1, 2, 17, 1200])
def test_nothing_is_lost(count, sealed):
    chance = random.Random(count)
    made = [any_report(chance) for _ in range(count)]
    tags = [{other: chance.getrandbits(24) for other in r.heard or ()} for r in made]
    records = list(map(CHAIN.seal, made, tags) if sealed else map(encode_report, made))
    payloads = list(compact.encode_compact(MINUTE, records, sealed=sealed))
    assert max(map(len, payloads)) <= INPUT_BYTES_MAX and (len(payloads) > 1) == (count == 1200)
    found = [batch.split(payload) for payload in payloads]
    assert [frames.record(row) for frames in found for row in range(len(frames))] == records
    if sealed:
        read = [batch.tags_of(frames, batch.decode(frames)[0]).tolist() for frames in found]
        assert [tag for part in read for tag in part] == [t[n] for t in tags for n in sorted(t)]


def test_what_compresses_very_well_still_keeps_to_the_limits():
    fixes = [Fix(second, 1, 1) for second in range(FIXES_MAX)]
    for heard in (None, dict.fromkeys(range(1, HEARD_MAX + 1), 1)):
        records = [encode_report(Report(1, MINUTE, fixes, heard=heard))] * 5000
        payloads = compact.encode_compact(MINUTE, records, sealed=False)
        assert [
            record for each in payloads for record in batch.split(each).unsigned_records()
        ] == records


def test_a_broken_batch_is_refused_with_its_cause():
    record = encode_report(Report(1, MINUTE, [Fix(0, 1, 1)], heard={2: 1}))
    (good,) = compact.encode_compact(MINUTE, [record], sealed=False)
    header, columns = good[:8], zlib.decompress(good[8:], -15)

    def packed(data):
        return header + zlib.compress(data, wbits=-15)

    for payload, code, cause in [
        (good[:7], "truncated", "header"),
        (good[:-2], "truncated", "DEFLATE"),
        (good + b"\0", "malformed", "bytes follow"),
        (header + b"\xff" * 9, "malformed", "not a DEFLATE"),
        (good[:6] + b"\0\0" + good[8:], "malformed", "1 to 4096"),
        (good[:6] + b"\x01\x10" + good[8:], "malformed", "1 to 4096"),
        (packed(columns[:-1]), "truncated", "column"),
        (packed(columns + b"\0"), "malformed", "last column"),
        (packed(b"\x0d" + columns[1:]), "malformed", "too many"),
        (packed(b"\x01\x41" + columns[2:]), "malformed", "too many"),
        (packed(bytes(5_000_000)), "oversized", "expand past"),
    ]:
        with pytest.raises(Rejection, match=f"{code}: .*{cause}"):
            batch.split(payload)
