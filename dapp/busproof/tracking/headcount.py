"""A feed that lacks most of an operator's buses is down: the buses are not."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, grown, ints, totals
from busproof.city.registry import VEHICLE
from busproof.epochs.clock import HISTORY_MINUTES
from busproof.epochs.epoch import Epoch
from busproof.tracking.days import ServiceDay
from busproof.tracking.duties import NONE
from busproof.tracking.faults import Sign
from busproof.tracking.watch import Watch

_PRESENT_MINUTES = 5  # A feed may give a bus no oftener.
_PROOF_PERCENT = 20  # For each minute, so that a poll or two that failed are no outage.
_ABSENT_BUSES_MAX = 5  # In a small fleet, so many absent buses are the finding,
_ALL_LOST_BUSES_MIN = 3  # unless at least so many were there, and now none is.
_USUAL_KEPT_PERCENT = 97  # Each minute. A fleet goes home more slowly than this forgets it.

# The columns of the table, which has a row for each device number.
_MINUTE, _LINE, _WORKING = range(3)


class Headcount:
    def __init__(self, since: int) -> None:
        self._counted_until = since // 60
        self._table = np.zeros((0, _WORKING + 1), np.int64)
        self._usual_percent = ints([])  # By operator: a hundred for each bus lately in the feed.

    def note(self, epoch: Epoch, line: Ints, working: Flags) -> None:
        """By report: the line that it names, and whether it is out on the road to serve one."""
        device = epoch.reports.device
        vehicle = epoch.registry.kind[device] == VEHICLE
        self._table = grown(self._table, len(epoch.registry))
        self._table[device] = np.stack((epoch.minute * vehicle, line, working), axis=1)

    def count_until(
        self, time: int, watch: Watch, days: Collection[ServiceDay], not_assessed: Counter[str]
    ) -> None:
        """Look at each minute since the last call in which an absence could be fined."""
        first, end = max(self._counted_until, time // 60 - HISTORY_MINUTES), time // 60
        if first >= end:
            return
        self._counted_until = end
        for minute in (np.flatnonzero(watch.watched(first * 60, end * 60)) + first).tolist():
            if watch.rules_at(minute * 60).timetable.judge_absence:
                self._look(minute, watch, days, not_assessed)

    def _look(
        self, minute: int, watch: Watch, days: Collection[ServiceDay], not_assessed: Counter[str]
    ) -> None:
        names, owner, time = watch.registry.operator_ids, watch.line_operators(), minute * 60
        by_line = sum((day.buses_due_percent(time) for day in days), np.zeros_like(owner))
        due = totals(owner, by_line, len(names) + 1)[:-1] // 100
        present, working = self._count(minute, watch, owner)
        usual_percent = grown(self._usual_percent, len(names))
        usual = (usual_percent + 50) // 100

        short = due - working
        is_most_gone = (2 * present < due) | ((2 * present < usual) & (short > _ABSENT_BUSES_MAX))
        all_lost = (present == 0) & (np.minimum(usual, due) >= _ALL_LOST_BUSES_MIN)
        is_telling = (short > _ABSENT_BUSES_MAX) | all_lost
        faded_percent = np.maximum(usual_percent * _USUAL_KEPT_PERCENT // 100, present * 100)
        self._usual_percent = np.where(is_most_gone, usual_percent, faded_percent)

        for at in np.flatnonzero(is_most_gone).tolist():
            sign = Sign(
                time - _PRESENT_MINUTES * 60, time + 60, _PROOF_PERCENT * int(is_telling[at])
            )
            not_assessed["feed_outage"] += watch.faults.note(names[at], "outage", sign)
        for name in watch.faults.suspects("outage"):
            if due[at := names.index(name)] and not is_most_gone[at]:
                watch.faults.note_sound(name, "outage", time)

    def _count(self, minute: int, watch: Watch, owner: Ints) -> tuple[Ints, Ints]:
        """By operator, the vehicles that are in the feed, and those of them that are at work.

        One whose operator has no lines counts for that of the line that it names, or else for all.
        """
        device = np.flatnonzero(self._table[:, _MINUTE] > max(minute - _PRESENT_MINUTES, 0))
        _, line, working = self._table[device].T
        operator, size = watch.registry.operator[device], len(watch.registry.operator_ids) + 1
        has_lines = np.zeros(size, np.bool_)
        has_lines[owner] = True
        serves = np.where(has_lines[operator], operator, np.append(owner, NONE)[line]) % size
        present = np.bincount(serves, minlength=size)
        at_work = np.bincount(serves[working > 0], minlength=size)
        return ints(present[:-1] + present[-1]), ints(at_work[:-1])
