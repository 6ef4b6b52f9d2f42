"""Logs of reports in format 2 keep opening, with every report and every sighting."""

import lzma
from collections import Counter
from pathlib import Path

import pytest

from busproof.app import App
from busproof.wire import batch, log, notices


@pytest.mark.parametrize("name", ["sealed", "vouched"])
def test_the_sample_is_judged_whole(name):
    stored = lzma.decompress((Path(__file__).parent / f"reports-v2/{name}.jsonl.xz").read_bytes())
    genesis, inputs = log.read(stored.splitlines())
    app, counts, inputs = App(genesis), Counter(), list(inputs)
    sent = sum(len(batch.split(item.payload)) for item in inputs if item.payload[1] in batch.KINDS)
    for notice in (notices.decode(each) for item in inputs for each in app.advance(item).notices):
        if isinstance(notice, notices.EpochNotice):
            confirmed = notice.verdicts.get("confirmed", 0)
            counts.update(reports=notice.reports, fixes=notice.fixes, confirmed=confirmed)
    assert (counts["reports"], counts["fixes"]) == (sent, 6 * sent) == (142, 852)
    assert counts["confirmed"] > 20
