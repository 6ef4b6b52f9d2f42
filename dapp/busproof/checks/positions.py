"""The position checks, as the state machine sees them."""

import numpy as np

from busproof.checks.model import Epoch, Judgement
from busproof.columns import Ints
from busproof.registry import Registry
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Input
from busproof.wire.notice_base import Notice
from busproof.wire.position_notices import Challenge, Trust
from busproof.wire.position_rules import PositionRules


def check_position_rules(rules: PositionRules) -> None:
    """Raise Rejection for rules that their types allow but the checks cannot use."""


class PositionChecks:
    def __init__(self, deployment: bytes) -> None:
        self._deployment = deployment

    def judge(self, epoch: Epoch, fined: Ints, judgement: Judgement) -> Ints:
        """Each report's verdict, as a position in VERDICTS.

        `fined` holds the devices that the timetable checks fined in this epoch.
        """
        return np.zeros(len(epoch.reports), np.int64)

    def expire(self, now: int, judgement: Judgement) -> None:
        """Close the challenges whose deadline block time has passed."""

    def check_answer(self, item: Input, now: int, registry: Registry) -> Challenge:
        """Verify an answer to a challenge, and change nothing."""
        raise Rejection(Code.NOT_FOUND, "no challenge is open")

    def accept_answer(self, answer: Challenge) -> list[Notice]:
        return []

    def trust_of(self, number: int) -> Trust | None:
        return None

    def challenge_of(self, number: int) -> Challenge | None:
        return None

    def open_challenges(self) -> list[Challenge]:
        return []
