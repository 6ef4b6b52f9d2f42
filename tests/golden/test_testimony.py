"""A log with private passengers' testimonies keeps opening, and keeps giving the same notices."""

import io
from pathlib import Path

from busproof.replay import replay

FOLDER = Path(__file__).parent / "testimony-v1"


def test_four_testimonies_convict_and_a_doubled_and_a_forged_one_do_not_count():
    out = io.BytesIO()
    with (FOLDER / "inputs.jsonl").open("rb") as inputs:
        replay(inputs, out)
    assert out.getvalue() == (FOLDER / "notices.jsonl").read_bytes()
    assert out.getvalue().count(b'"kind":"passenger"') == 4
