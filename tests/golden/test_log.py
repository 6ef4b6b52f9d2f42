"""An input log of version 1 keeps opening, and keeps giving the same notices."""

import json
import re
from pathlib import Path
from typing import get_args

from busproof.wire import notices, reasons, settlement
from busproof.wire.types import FineKind
from tests.golden.make_log import NOTICES, replayed


def test_the_log_gives_its_notices_byte_for_byte():
    """After a deliberate change of the rules: `python -m tests.golden.make_log`."""
    assert replayed().splitlines(keepends=True) == NOTICES.read_bytes().splitlines(keepends=True)


def test_the_stored_notices_open_and_hold_every_type_and_kind():
    opened = []
    for line in NOTICES.read_bytes().splitlines():
        abi = json.loads(line).get("abi")
        opened.append(settlement.decode(bytes.fromhex(abi[2:])) if abi else notices.decode(line))
    # By rules that are newer than the log.
    asked_for = {
        notices.ProofNotice,
        notices.Statement,
        notices.CheckpointNotice,
        notices.DetourNotice,
    }
    asked_for |= {notices.WitnessDayNotice, notices.FeedFaultNotice}
    asked_for |= {notices.RetiredNotice, notices.CarriedNotice, notices.OpenedNotice}
    assert {*map(type, opened), *asked_for} == {*get_args(notices.AnyNotice), settlement.Settlement}
    kinds = {notice.kind for notice in opened if isinstance(notice, notices.Fine)}
    assert kinds == set(get_args(FineKind))


def test_every_reason_that_the_checks_count_has_words():
    sources = Path(reasons.__file__).parents[1].rglob("*.py")
    counted = re.findall(r'not_assessed\["(\w+)"\]', "".join(map(Path.read_text, sources)))
    assert set(counted) == set(reasons.NOT_ASSESSED)
