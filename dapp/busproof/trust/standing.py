"""What is remembered of each device's verdicts, for notices and inspect."""

import numpy as np

from busproof.arithmetic.columns import Ints, grown
from busproof.trust.signals import ABSENT
from busproof.wire.position_notices import SIGNALS, VERDICTS

UNRATED, PLAUSIBLE, CONFIRMED, REJECTED = range(len(VERDICTS))


class Standing:
    def __init__(self) -> None:
        self.verdict = np.zeros(0, np.int64)
        self.published_gate = np.zeros(0, np.int64)
        self._minutes = np.zeros((0, len(VERDICTS)), np.int64)
        self._scores = np.zeros((0, 1 + len(SIGNALS)), np.int16)  # The score, then its signals.

    def grow(self, size: int) -> None:
        self.verdict, self._minutes = grown(self.verdict, size), grown(self._minutes, size)
        self.published_gate = grown(self.published_gate, size)
        new = max(size - len(self._scores), 0)
        self._scores = np.pad(self._scores, ((0, new), (0, 0)), constant_values=ABSENT)

    def record(self, device: Ints, verdict: Ints) -> None:
        self.verdict[device] = verdict
        self._minutes[device, verdict] += 1

    def record_scores(self, device: Ints, score: Ints, signals: Ints) -> None:
        self._scores[device, 0], self._scores[device, 1:] = score, signals.T

    def is_known(self, number: int) -> bool:
        return number < len(self._minutes) and bool(self._minutes[number].any())

    def minutes(self, number: int) -> list[int]:
        return list(self._minutes[number].tolist())

    def scores(self, number: int) -> tuple[int, dict[str, int]]:
        score, *signals = self._scores[number].tolist()
        named = zip(SIGNALS, signals, strict=True)
        return 1000 if score == ABSENT else score, {k: v for k, v in named if v != ABSENT}
