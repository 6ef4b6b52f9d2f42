"""A log with a contract, a remark, late reports and appeals of parts keeps giving its notices."""

import io
import json
from pathlib import Path

from jsonschema import Draft202012Validator

from busproof.replay import replay
from tests.golden.test_schemas import published

FOLDER = Path(__file__).parent / "statements-v1"


def test_the_log_gives_its_notices_byte_for_byte():
    out = io.BytesIO()
    with (FOLDER / "inputs.jsonl").open("rb") as inputs:
        replay(inputs, out)
    assert out.getvalue() == (FOLDER / "notices.jsonl").read_bytes()


def test_they_fit_their_schemas():
    stored = list(map(json.loads, (FOLDER / "notices.jsonl").read_text().splitlines()))
    for kind in ("proof", "statement", "fine_status"):
        own = [notice for notice in stored if notice["type"] == kind]
        assert own and all(map(Draft202012Validator(published(kind)).is_valid, own))
