"""Block time as the inputs showed it, and the minutes in which the chain was alive."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints

HISTORY_MINUTES = 8192  # Over five days: longer than any service day with its aftermath.


class Clock:
    def __init__(self) -> None:
        self.now = 0
        self.input_index = 0
        # Rings by minute. A slot holds its own minute, so that an old entry cannot pass for new.
        self._alive = np.full(HISTORY_MINUTES, -1, np.int64)
        self._disowned = np.full(HISTORY_MINUTES, -1, np.int64)
        self._input_minute = np.full(HISTORY_MINUTES, -1, np.int64)
        self._first_input = np.zeros(HISTORY_MINUTES, np.int64)

    def advance(self, block_time: int, input_index: int) -> None:
        self.now, self.input_index = block_time, input_index
        minute = block_time // 60
        if self._input_minute[minute % HISTORY_MINUTES] != minute:
            self._input_minute[minute % HISTORY_MINUTES] = minute
            self._first_input[minute % HISTORY_MINUTES] = input_index

    def tick(self, grace_s: int) -> None:
        """A tick got through, so the reports of every minute now in its grace period could."""
        minutes = np.arange((self.now - grace_s) // 60, self.now // 60, dtype=np.int64)
        self._alive[minutes % HISTORY_MINUTES] = minutes

    def disown(self, minute: int) -> None:
        """What happened in this minute is unknown, so no absence may rest on it."""
        slot = minute % HISTORY_MINUTES
        self._disowned[slot] = max(self._disowned[slot], minute)

    def alive(self, start: int, end: int) -> Flags:
        """For each minute that this span of seconds touches, whether the chain was alive."""
        return _holds(self._alive, start, end) & ~self.disowned(start, end)

    def disowned(self, start: int, end: int) -> Flags:
        return _holds(self._disowned, start, end)

    def minutes_with_inputs(self, since: int) -> int:
        return int(np.count_nonzero(self._input_minute >= since // 60))

    def first_input_since(self, time: int) -> int:
        later = ints(self._first_input[self._input_minute >= time // 60])
        return int(later.min(initial=self.input_index))


def _holds(ring: Ints, start: int, end: int) -> Flags:
    minutes = np.arange(start // 60, max(start, end - 1) // 60 + 1, dtype=np.int64)
    return np.equal(ring[minutes % HISTORY_MINUTES], minutes)
