"""docs/format2.md, against the code. What is written here follows that page alone."""

import json
import re
import zlib
from pathlib import Path

from Crypto.Hash import BLAKE2b
from nacl.signing import SigningKey

from busproof.wire import batch, reports, seals
from tests.tools.device.test_vectors import DEPLOYMENT, SEED, documented_batch, signature, u
from tests.tools.device.test_vectors import VECTORS as FORMAT_1

_PAGE = (Path(__file__).parents[3] / "docs" / "format2.md").read_text()
VECTORS = json.loads(re.search(r"## Test vectors.*?```json(.*?)```", _PAGE, re.DOTALL)[1])
KEYS = {int(minute): bytes.fromhex(key) for minute, key in VECTORS["keys"].items()}
REPORT = {name: value for name, value in FORMAT_1["reports"][0].items() if name != "batch"}
MINUTE, BATCH = REPORT["minute"], bytes.fromhex(VECTORS["batch"])


def digest(purpose, minute, data=b""):
    fields = u(8, purpose) + DEPLOYMENT + u(32, minute) + u(32, 17) + KEYS[minute]
    return BLAKE2b.new(digest_bits=512, data=fields + data).digest()


def expanded(payload):
    frames = batch.split(payload)
    return frames.minute, frames.unsigned_records()


def test_the_page_gives_its_own_vectors():
    assert all(digest(1, m)[:16] == KEYS[m - 1] for m in KEYS if m > min(KEYS))
    for time, tag in VECTORS["tags"].items():
        third, second = divmod(int(time) % 60, 20)
        assert digest(3, MINUTE, u(8, third))[3 * second :][:3].hex() == tag
    header = u(8, 1) + u(8, 10) + u(32, MINUTE)
    message = (
        documented_batch(**REPORT)[6:-64] + (0xA1B2C3 ^ 0x0F0F0F).to_bytes(3, "big") + bytes(3)
    )
    record = message + digest(2, MINUTE, message)[:8] + KEYS[MINUTE - 3]
    assert header + record + signature(SEED, DEPLOYMENT + header + record) == BATCH


def test_the_code_gives_them_too():
    chain = seals.KeyChain(DEPLOYMENT, 17, MINUTE, 2, KEYS[MINUTE + 1])
    assert {minute: chain.key(minute) for minute in KEYS} == KEYS
    tags = {time: u(24, chain.tag(int(time))).hex() for time in VECTORS["tags"]}
    assert tags == VECTORS["tags"]
    fixes = [reports.Fix(*fix) for fix in REPORT["fixes"]]
    report = reports.Report(17, MINUTE, fixes, "T-0815", "917", {300: 1, 5: 3})
    record = chain.seal(report, {5: 0xC3B2A1 ^ 0x0F0F0F})
    signed = seals.sign_sealed(record, MINUTE, DEPLOYMENT, SigningKey(SEED))
    assert list(reports.encode_batches(MINUTE, [signed], signed=True, sealed=True)) == [BATCH]
    assert expanded(bytes.fromhex(VECTORS["compact"])) == (MINUTE, [record])
    disclosure = bytes.fromhex(VECTORS["disclosure"])
    assert list(seals.encode_keys(MINUTE, {17: KEYS[MINUTE]})) == [disclosure]


def test_a_compact_batch_that_is_written_from_the_page_is_read():
    def planes(rows):
        return b"".join(map(bytes, zip(*rows, strict=True)))

    def step(row, before, widths, bias):
        """Field by field; `bias` goes on the 16-bit ones."""
        stepped, at = b"", 0
        for width in widths:
            now, then = (int.from_bytes(each[at : at + width], "little") for each in (row, before))
            stepped += u(8 * width, (now - then + bias * (width == 2)) % (1 << 8 * width))
            at += width
        return stepped

    sent = [REPORT | {"device": 900}, REPORT | {"fixes": [], "heard": None}, REPORT]
    records = [documented_batch(**report)[6:-64] for report in sent]
    tables, before = [[] for _ in range(7)], bytes(18)
    for record in records:
        tables[0].append(record[:2] + step(record[2:6], before[2:6], [4], 0))
        tables[1].append(record[6:14])
        tables[2].append(step(record[14:18], before[14:18], [2, 2], 128))
        before, end, fix, device = record, 18 + 8 * record[0], bytes(8), 0
        for at in range(18, end, 8):
            tables[3 + (at > 18)].append(step(record[at:], fix, [2, 2, 1, 1, 1, 1], 128))
            fix = record[at:]
        for at in range(end, len(record), 4):
            number, mask = divmod(int.from_bytes(record[at : at + 4], "little"), 4096)
            tables[5].append(u(24, number - device))
            tables[6].append(u(16, mask))
            device = number
    columns = b"".join(b"".join(t) if n == 1 else planes(t) for n, t in enumerate(tables))
    payload = u(8, 1) + u(8, 8) + u(32, MINUTE) + u(16, 3) + zlib.compress(columns, wbits=-15)
    assert expanded(payload) == (MINUTE, records)
