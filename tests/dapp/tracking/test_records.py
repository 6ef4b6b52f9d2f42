"""The trackers' records, against a dictionary of byte strings."""

import numpy as np

from busproof.arithmetic.columns import ints, starts_of
from busproof.tracking.records import Records
from busproof.tracking.track import ENTRY_BYTES


def test_a_record_is_read_back_whole_whenever_it_was_filed():
    chance, records, written = np.random.default_rng(0), Records(), {}
    filings = 0
    for minute in range(35):
        # Trackers come and go, and there are more of them than one pass takes.
        keys = ints(sorted({*written, *(chance.integers(1000, size=90) * 100 + minute).tolist()}))
        keys = keys[chance.random(len(keys)) < 0.8]
        counts = chance.integers(1, 4, len(keys))
        entries, bounds = chance.integers(1 << 62, size=(counts.sum(), 2)), starts_of(counts)
        records.add(keys, bounds, entries, len(entries))
        for key, start, end in zip(keys.tolist(), bounds, bounds[1:], strict=False):
            written[key] = (written.get(key, b"") + entries[start:end].tobytes())[
                -20 * ENTRY_BYTES :
            ]

        every = ints(sorted(written))
        kept = ints([len(written[key]) // ENTRY_BYTES for key in every])
        if records.is_due:
            records.file(every, kept)
            filings += 1
        ending = chance.random(len(every)) < (0.05 if minute < 34 else 1)
        expected = [written.pop(key) for key in every[ending].tolist()]
        assert list(records.take(every[ending], kept[ending])) == expected
    assert filings == 3
