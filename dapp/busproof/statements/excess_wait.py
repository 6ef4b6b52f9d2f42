"""Excess wait: how much longer a passenger who comes at random waits than the timetable implies.

The mean wait is the sum of the squared headways over twice their sum. It is taken between fixed
ends, the first and the last planned bus, and only proven drives count. So a bus that goes silent
joins two headways into one, which can only lengthen the wait.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import Flags, Ints
from busproof.statements.store import Stored
from busproof.wire.contract_rules import Contract

_BREAK_PERCENT = 200  # Of the headway. A longer planned gap is a break in the service.


class Wait(NamedTuple):
    likely_s: int  # By the middle of each drive's two times. This is published.
    at_least_ms: int  # By the headways most like the planned ones that those allow. This is priced.


def on_link(due: Ints, headway_s: Ints, excused: Flags, proven: Flags, drives: Stored) -> Wait:
    """The first four go by slot, and one that is not frequent has no headway."""
    likely = at_least = seconds = 0
    for start, end in _spans(due[headway_s > 0].tolist(), headway_s[headway_s > 0].tolist()):
        planned = (due >= start) & (due <= end)
        planned_squares = int((np.diff(due[planned]) ** 2).sum())
        # An excused trip is taken to have run. It is priced so even if its bus was seen, or else
        # hiding that bus could pay.
        by, after = _passing(drives, [start, *due[planned & excused & ~proven], end])
        likely += int((np.diff(by + after) ** 2).sum()) // 4 - planned_squares

        # As the headways' sum is fixed, the sum of their squares goes by how far each is from
        # the usual one. Each is taken as near to that as its two buses' times allow.
        by, after = _passing(drives, [start, *due[planned & excused], end])
        usual_s = (end - start) // (int(planned.sum()) - 1)
        too_long_s, too_short_s = by[1:] - after[:-1] - usual_s, usual_s - after[1:] + by[:-1]
        off_s = np.maximum(np.maximum(too_long_s, too_short_s), 0)
        squares = int((off_s**2 - usual_s**2).sum()) + 2 * usual_s * (end - start)
        at_least += squares - planned_squares
        seconds += end - start
    if not seconds:
        return Wait(0, 0)
    return Wait((likely + seconds) // (2 * seconds), at_least * 1000 // (2 * seconds))


def credit_permille(excess_ms: int, contract: Contract) -> int:
    beyond_ms = max(excess_ms - contract.excess_wait_s * 1000, 0)
    lost_permille = beyond_ms * contract.excess_wait_percent * 10 // 60_000
    return max(1000 - lost_permille, contract.excess_wait_floor_percent * 10)


def _passing(drives: Stored, sure: list[int]) -> tuple[Ints, Ints]:
    """The two times of each bus in order, between the first and the last of those that are sure."""
    by = np.append(sure, np.clip(drives.left_by, sure[0], sure[-1]))
    after = np.append(sure, np.clip(drives.left_after, sure[0], sure[-1]))
    order = np.argsort(by + after, kind="stable")
    return by[order], after[order]


def _spans(due: list[int], headway_s: list[int]) -> list[tuple[int, int]]:
    """The stretches of unbroken frequent service."""
    spans: list[tuple[int, int]] = []
    for (time, every_s), (next_time, _) in pairwise(zip(due, headway_s, strict=True)):
        if (next_time - time) * 100 <= every_s * _BREAK_PERCENT:
            joins = spans and spans[-1][1] == time
            spans.append((spans.pop()[0] if joins else time, next_time))
    return [(start, end) for start, end in spans if start < end]
