"""Stored reports that are sent after their minute has closed. They serve only to prove service.

One counts only in a silence of its vehicle that was too long to bridge, after all that has been
taken for that silence, and unless witnesses heard the vehicle elsewhere.
"""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, first_of_each, ints
from busproof.arithmetic.tables import ByDevice
from busproof.statements.witnessing import Minutes
from busproof.tracking.drives import BESIDE_ITS_OWN, FIRST_OF_ITS_OWN, LAST_OF_ITS_OWN, Fixes
from busproof.tracking.posts import APART_DM_MAX
from busproof.wire.batch import Reports
from busproof.wire.codes import Code, Rejection
from busproof.wire.notice_base import Point

WAIT_S = 600  # By then the rest of the upload has come, and the minute that ends the silence.
WAITING_MAX = 100_000  # Reports. A gateway keeps the rest until there is room.
SILENCES_MAX = 100_000  # The latest. An older one can no longer be filled.
_TAKEN_MAX = 5000  # Reports at one go, which bounds the work.
_CONTRADICTIONS_MIN = 2  # Minutes. One witness's single sighting may be an error, or spite.


class _Waiting(NamedTuple):
    minute: int
    device: int
    received: int
    fixes: bytes  # Rows of a second, a latitude and a longitude.

    def points(self) -> list[Point]:
        rows = np.frombuffer(self.fixes, "<i4").reshape(-1, 3).tolist()
        return [Point(self.minute * 60 + second, *place) for second, *place in rows]


@dataclass
class _Silence:
    """`after` is None while it lasts. `before` moves up as late reports fill it."""

    device: int
    before: Point
    after: Point | None
    contradictions: int = 0

    def holds(self, minute: int) -> bool:
        return self.before.time // 60 < minute and not (
            self.after and self.after.time // 60 <= minute
        )


class LateReports(ByDevice):
    # Each vehicle's last fix.
    _time: Ints
    _lat_e5: Ints
    _lon_e5: Ints

    def __init__(self) -> None:
        super().__init__()
        self._waiting: deque[_Waiting] = deque()
        self._silences: deque[_Silence] = deque(maxlen=SILENCES_MAX)

    def check_room(self, count: int) -> None:
        if len(self._waiting) + count > WAITING_MAX:
            raise Rejection(Code.LIMIT_REACHED, "too many late reports wait; send these later")

    def add(self, minute: int, reports: Reports, now: int) -> None:
        columns = reports.fix_time % 60, reports.fix_lat_e5, reports.fix_lon_e5
        table = np.stack(columns, axis=1).astype("<i4")
        starts = np.flatnonzero(first_of_each(reports.fix_report)).tolist()
        for first, end in pairwise([*starts, len(table)]):
            device = int(reports.device[reports.fix_report[first]])
            self._waiting.append(_Waiting(minute, device, now, table[first:end].tobytes()))

    def note_live(self, fixes: Fixes, bridge_s: int) -> None:
        first = np.flatnonzero(first_of_each(fixes.device))
        device, last = fixes.device[first], np.append(first, len(fixes))[1:] - 1
        for row in first[fixes.time[first] - self._time[device] > bridge_s].tolist():
            number = int(fixes.device[row])
            after = Point(*(int(c[row]) for c in (fixes.time, fixes.lat_e5, fixes.lon_e5)))
            self._silences.append(_Silence(number, self._last(number), after))
        self._time[device] = fixes.time[last]
        self._lat_e5[device], self._lon_e5[device] = fixes.lat_e5[last], fixes.lon_e5[last]

    def note_bridged(self, gaps: list[tuple[int, int, int]]) -> None:
        """A tunnel's silence is proven already, so filling it would count that drive twice."""
        if not gaps:
            return
        oldest, recent = min(start for _, start, _ in gaps), []
        while (
            self._silences
            and (self._silences[-1].after or self._silences[-1].before).time >= oldest
        ):
            recent.append(self._silences.pop())
        spans = defaultdict(list)
        for device, start, end in gaps:
            spans[device].append((start, end))
        for silence in reversed(recent):
            first, last = silence.before.time, (silence.after or silence.before).time
            if not any(start <= first and last <= end for start, end in spans[silence.device]):
                self._silences.append(silence)

    def is_due(self, time: int) -> bool:
        return bool(self._waiting) and self._waiting[0].received + WAIT_S <= time

    def take(
        self, time: int, minutes: Minutes, bridge_s: int, reach_dm: int, not_assessed: Counter[str]
    ) -> list[Fixes]:
        """Some of the waiting reports, as the fixes that count: one part a minute, in order."""
        reports: list[_Waiting] = []
        while self._waiting and len(reports) < _TAKEN_MAX and self._waiting[0].minute < time // 60:
            reports.append(self._waiting.popleft())
        lasting = {r.device: _Silence(r.device, self._last(r.device), None) for r in reports}
        silences = {device: [silence] for device, silence in lasting.items()}
        for silence in self._silences:
            silences.get(silence.device, []).append(silence)

        filled: dict[tuple[int, int], tuple[_Silence, list[Point]]] = {}
        for report in sorted(reports):
            own = silences[report.device]
            at = next((at for at, silence in enumerate(own) if silence.holds(report.minute)), None)
            if at is None:
                not_assessed["late_report_in_no_silence"] += 1
                continue
            silence, points = own[at], report.points()
            heard_elsewhere = minutes.contradicts(
                report.minute, report.device, points[0][1:], reach_dm
            )
            silence.contradictions += heard_elsewhere
            filled.setdefault((report.device, at), (silence, [silence.before]))[1].extend(points)
            silence.before = points[-1]
        for device, silence in lasting.items():
            self._time[device], self._lat_e5[device], self._lon_e5[device] = silence.before

        rows: defaultdict[int, list[tuple[int, ...]]] = defaultdict(list)
        for silence, (before, *points) in filled.values():
            if silence.contradictions >= _CONTRADICTIONS_MIN:
                not_assessed["late_report_contradicted"] += len({p.time // 60 for p in points})
                continue
            # The fixes on either side lend the links that the silence cut in two.
            marked = [(point, 0) for point in points]
            if points[0].time - before.time <= bridge_s:
                marked.insert(0, (before, FIRST_OF_ITS_OWN))
            if (after := silence.after) and after.time - points[-1].time <= bridge_s:
                # A bus that stayed on one link has not driven it.
                moved = geo.apart_dm(marked[0][0][1:], after[1:]) > APART_DM_MAX
                marked.append((after, LAST_OF_ITS_OWN if moved else BESIDE_ITS_OWN))
            for point, marks in marked:
                rows[point.time // 60].append((silence.device, *point, marks))
        return [Fixes(*ints(sorted(rows[minute])).T) for minute in sorted(rows)]

    def _last(self, device: int) -> Point:
        return Point(*(int(column[device]) for column in (self._time, self._lat_e5, self._lon_e5)))
