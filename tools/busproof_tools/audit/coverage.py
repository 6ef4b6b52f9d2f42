"""The minutes in which the recording was running. Only for these does the audit send ticks."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

_BRIDGED_MINUTES = 3  # A feed may be polled less often than once a minute.
_NEAR_MINUTES = 15
_DAY_MINUTES = 720
_ABSENT_VEHICLES_USUAL = 5


def running_minutes(live: Iterable[tuple[int, str]]) -> set[int]:
    """`live` gives, in order of time, each minute and vehicle with a fresh fix.

    A vehicle counts while one fix follows another, so a stray fix counts for nothing. A minute
    needs half of the most vehicles within a quarter of an hour, which cuts off ragged edges and
    partial outages, and a tenth of the day's most, so that a few buses cannot cover a long gap.
    In a small fleet a few absent buses are the finding, and no sign of an outage.
    """
    tracked: Counter[int] = Counter()
    last_seen: dict[str, int] = {}
    for minute, vehicle in live:
        before = last_seen.get(vehicle, minute)
        if minute - before <= _BRIDGED_MINUTES:
            for between in range(before + 1, minute + 1):
                tracked[between] += 1
        last_seen[vehicle] = minute
    minutes = np.array(sorted(tracked), np.int64)
    counts = np.array([tracked[minute] for minute in minutes.tolist()], np.int64)

    def peak(minute: int, reach: int) -> int:
        first, end = np.searchsorted(minutes, (minute - reach, minute + reach + 1))
        return int(counts[first:end].max())

    def is_running(minute: int, count: int) -> bool:
        near = peak(minute, _NEAR_MINUTES)
        steady = 2 * count >= near or near - count <= _ABSENT_VEHICLES_USUAL
        return steady and 10 * count >= peak(minute, _DAY_MINUTES)

    return {minute for minute, count in tracked.items() if is_running(minute, count)}
