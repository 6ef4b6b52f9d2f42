"""A fleet whose buses are all the same whole hours off their trips has a wrong clock."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from busproof.arithmetic.columns import Ints, clamp, ints, least_of_each
from busproof.tracking.days import ServiceDay
from busproof.tracking.faults import Sign
from busproof.tracking.watch import Watch

READ_EVERY_MINUTES = 3  # Less than any run lasts.
_OFFSET_STEP_S = 1800  # Time zones differ by half hours,
_OFFSET_S_MIN = 3600  # but a storm can hold a whole fleet up for one.
_OFFSET_S_MAX = 14 * 3600  # Beyond the farthest zone, it is another day's trip.
_AHEAD_S, _BEHIND_S = 600, 1200  # How far buses stray from their times, by any one clock.
_AGREEING_PERCENT = 70  # Of the buses; the rest may bear a wrong id.
_BUSES_MIN = 3  # So many are not late together, by the same hour, by chance.


def read(
    watch: Watch, days: Iterable[ServiceDay], time: int, seen: Ints, not_assessed: Counter[str]
) -> None:
    """`seen` has a column for each run under way: device, trip key, pattern, progress and time."""
    device, delay_s = _delays_s(watch, days, seen)
    operator = watch.registry.operator[device]
    far_off = np.unique(operator[np.abs(delay_s) >= _OFFSET_S_MIN - _BEHIND_S]).tolist()
    names = watch.registry.operator_ids
    for name in dict.fromkeys([*(names[at] for at in far_off), *watch.faults.suspects("clock")]):
        own_s = delay_s[operator == names.index(name)]
        if offset_s := _shared_offset_s(own_s):
            span = time - READ_EVERY_MINUTES * 60, time + READ_EVERY_MINUTES * 60
            sign = Sign(*span, 100 * (len(own_s) >= _BUSES_MIN), offset_s)
            not_assessed["clock_fault"] += watch.faults.note(name, "clock", sign)
        elif len(own_s):
            watch.faults.note_sound(name, "clock", time)


def _shared_offset_s(delays_s: Ints) -> int:
    """By how much the clock is ahead, or 0 if the buses do not agree on that."""
    if not len(delays_s):
        return 0
    median_s = int(np.sort(delays_s)[len(delays_s) // 2])
    offset_s = (median_s + _AHEAD_S) // _OFFSET_STEP_S * _OFFSET_STEP_S
    agreeing = (delays_s >= offset_s - _AHEAD_S) & (delays_s <= offset_s + _BEHIND_S)
    is_shared = 100 * agreeing.sum() >= _AGREEING_PERCENT * len(delays_s)
    return offset_s if is_shared and abs(offset_s) >= _OFFSET_S_MIN else 0


def _delays_s(watch: Watch, days: Iterable[ServiceDay], seen: Ints) -> tuple[Ints, Ints]:
    """Each vehicle's delay on the trip that it names, whenever that is due, at an even pace."""
    network, (device, trip_key, pattern, along_dm, time) = watch.network, seen
    length_dm = np.maximum(network.length_dm[pattern], 1)
    done_permille = clamp((along_dm - network.start_dm[pattern]) * 1000 // length_dm, 0, 1000)
    found = [np.zeros((2, 0), np.int64)]
    for day in days:
        row, trip = day.trips_named(trip_key)
        due_s = (
            network.trip_start_s[trip] + network.trip_duration_s[trip] * done_permille[row] // 1000
        )
        delay_s = time[row] - day.start - due_s
        fits = network.course[network.trip_pattern[trip]] == network.course[pattern[row]]
        found.append(np.stack((device[row], delay_s))[:, fits & (np.abs(delay_s) <= _OFFSET_S_MAX)])
    table = np.concatenate(found, axis=1)
    device, delay_s = table[:, np.argsort(table[0], kind="stable")]
    nearest = least_of_each(device, np.abs(delay_s)) if len(device) else ints([])
    return device[nearest], delay_s[nearest]
