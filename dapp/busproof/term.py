"""One timetable's term in force: its open service days, and the judging that falls due in them."""

from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import chain

import numpy as np

from busproof.epochs.epoch import Budget, Epoch
from busproof.offences import headway_gap, missed_trip, off_route, service_shortfall
from busproof.offences.finding import Judgement
from busproof.offences.punctuality import Timekeeping
from busproof.tracking import runs
from busproof.tracking.days import CLAIM_LEAD_S, CLAIM_TAIL_S, ServiceDay
from busproof.tracking.fleet import Fleet
from busproof.tracking.overlaps import Overlaps
from busproof.tracking.track import SAMPLE_BYTES_MAX, UNTIMED, Track, next_pass
from busproof.tracking.watch import FOREVER, Watch
from busproof.wire.codes import TableFull
from busproof.wire.notices import LineDay, Run, RunsNotice, ServiceDayNotice
from busproof.wire.timetable import TIME_S_MAX

_DAY_S_MAX = 2 * TIME_S_MAX + CLAIM_TAIL_S
_OPEN_AHEAD_S = 2 * CLAIM_LEAD_S
_RUNS_PER_NOTICE = 50
_SAMPLES_BYTES_MAX = 600_000_000  # Of the runs under way, and of those that wait to be judged.
_BYTES_PER_TRACK = 400
_TRIPS_PER_UNIT = 200
_WORK_PER_LINE = 15
_WORK_PER_FINDING = 4


class Term:
    def __init__(self, watch: Watch) -> None:
        self.watch = watch
        self.fleet = Fleet(watch)
        self._days: dict[int, ServiceDay] = {}
        self._timekeeping: defaultdict[int, Timekeeping] = defaultdict(Timekeeping)  # By day.
        self._next_day = int(np.searchsorted(watch.network.day_start, watch.since - _DAY_S_MAX))
        self._ended: deque[Track] = deque()
        self._overlaps = Overlaps()
        self._chosen: deque[Track] = deque()

    def follow(self, epoch: Epoch, budget: Budget, out: Judgement) -> None:
        time = epoch.minute * 60
        self._ended += self.fleet.trackers.finish(time)
        self._open_days(time, budget)
        self.fleet.headcount.count_until(time, self.watch, self._days.values(), out.not_assessed)
        self.fleet.follow(epoch, self._days, out.not_assessed)
        self.fleet.trackers.file()
        ended = chain(self._ended, self._overlaps.held(), self._chosen)
        size_bytes = sum(track.count * SAMPLE_BYTES_MAX + _BYTES_PER_TRACK for track in ended)
        if size_bytes + self.fleet.trackers.size_bytes > _SAMPLES_BYTES_MAX:
            raise TableFull(f"over {_SAMPLES_BYTES_MAX} bytes of samples")

    def end(self, time: int) -> None:
        """Another timetable takes over; what is under way is judged as far as it got."""
        self.watch.until = time
        self._ended += self.fleet.trackers.finish(None)

    def judge_until(self, time: int, budget: Budget, out: Judgement) -> bool:
        """Do what is due, as far as the budget goes. True when nothing is left."""
        self._ended += self.fleet.trackers.finish(time)
        self._open_days(min(time, self.watch.until), budget)
        self.fleet.headcount.count_until(time, self.watch, self._days.values(), out.not_assessed)
        if not self._judge_runs(budget, out):
            return False
        due = FOREVER if self.watch.has_ended else time
        for day in list(self._days.values()):
            if not self._judge_trips(day, due, budget, out):
                return False
            if self._is_over(day, due):
                if not self._judge_lines(day, budget, out):
                    return False
                del self._days[day.position]
                self._timekeeping.pop(day.position, None)
        return True

    def _open_days(self, time: int, budget: Budget) -> None:
        network = self.watch.network
        end = int(np.searchsorted(network.day_start, time + _OPEN_AHEAD_S, "right"))
        for position in range(self._next_day, end):
            start = int(network.day_start[position])
            # A day that passed in an outage has nothing to judge.
            if start + _DAY_S_MAX >= time or self.watch.watched(start, start + _DAY_S_MAX).any():
                budget.spend(1 + len(network.trip_key) // _TRIPS_PER_UNIT)
                self._days[position] = ServiceDay(network, position)
        self._next_day = max(self._next_day, end)

    def _judge_runs(self, budget: Budget, out: Judgement) -> bool:
        any_ended = bool(self._ended)
        while self._ended and budget.left > 0:
            tracks = next_pass(self._ended, budget.left)
            budget.spend(len(tracks))
            runs.note_departures(tracks, self.watch, self._days)
            for _ in tracks:
                self._overlaps.add(self._ended.popleft())
        if self._ended:
            return False
        if any_ended:
            under_way_since = self.fleet.trackers.under_way_since
            self._chosen += self._overlaps.release(under_way_since, self._misfit_s)
        done: list[Run] = []
        while self._chosen and budget.left > 0:
            done += self._judge_some_runs(budget, out)
        for first in range(0, len(done), _RUNS_PER_NOTICE):
            part = done[first : first + _RUNS_PER_NOTICE]
            out.notices.append(RunsNotice(self.watch.network.version, part))
        return not self._chosen

    def _judge_some_runs(self, budget: Budget, out: Judgement) -> Iterator[Run]:
        fleet = self.fleet.whereabouts
        for passage in runs.take_passages(self._chosen, self.watch, budget):
            if run := runs.run_of(passage, self.watch, self._days, fleet, out.not_assessed):
                yield run.record
                off_route.judge(run, budget, out)
                self._judge_times(run, budget, out)

    def _judge_times(self, run: runs.EndedRun, budget: Budget, out: Judgement) -> None:
        match, track = run.match, run.passage.track
        if match and match.sure:
            self._timekeeping[match.day.position].judge(run, match, budget, out)
        elif match and match.reported:
            out.not_assessed["trip_id_in_doubt"] += 1
        elif run.passage.is_mostly(UNTIMED):
            pass  # It was promised no times.
        elif (
            run.day is None or int(self.watch.network.course[track.pattern]) in run.day.timed_course
        ):
            out.not_assessed["trip_ambiguous"] += 1
        if match is None:
            return
        # Unless this bus ran the whole trip alone, its times wait for what others may show.
        timekeeping = self._timekeeping[match.day.position]
        if run.passage.complete and match.reported and match.sure:
            self.fleet.signings.complete(track.device, match.departure)
            if match.day.claimed_by[match.trip] == track.device:
                timekeeping.settle(match.trip, out)
                timekeeping.closed.add(match.trip)
        if match.day.is_past(match.trip):
            timekeeping.settle(match.trip, out)

    def _misfit_s(self, track: Track) -> int:
        """How far the track's start lies from any timed departure on its pattern."""
        network, least_s = self.watch.network, FOREVER
        for day in self._days.values():
            rows = (day.timed_course == int(network.course[track.pattern])).nonzero()[0]
            rows = rows[network.trip_pattern[day.timed[rows]] == track.pattern]
            least_s = int(np.abs(day.timed_start[rows] - track.start).min(initial=least_s))
        return least_s

    def _judge_trips(self, day: ServiceDay, time: int, budget: Budget, out: Judgement) -> bool:
        while day.trips_judged < len(day.timed):
            row = day.trips_judged
            rules = self.watch.rules_at(int(day.timed_start[row])).timetable
            if day.timed_end[row] + rules.missed_after_s > time:
                break
            if budget.left <= 0:
                return False
            findings, trip = len(out.findings), int(day.timed[row])
            self._timekeeping[day.position].settle(trip, out)
            if not day.claimed_by[trip]:
                self._judge_absence(day, trip, budget, out)
            elif not day.served_by[trip]:
                day.named_unseen.append(trip)
            budget.spend(1 + _WORK_PER_FINDING * (len(out.findings) - findings))
            day.trips_judged += 1
        while day.named_unseen and day.end_of(day.named_unseen[0]) + CLAIM_TAIL_S <= time:
            if budget.left <= 0:
                return False
            self._judge_absence(day, day.named_unseen.popleft(), budget, out)
        return True

    def _judge_absence(self, day: ServiceDay, trip: int, budget: Budget, out: Judgement) -> None:
        fleet = self.fleet.whereabouts
        if missed := missed_trip.judge(day, trip, self.watch, fleet, budget, out.not_assessed):
            out.findings.append(missed)
            self._timekeeping[day.position].closed.add(trip)
            day.claimed_by[trip] = 0  # Or it would be counted as not assessed too.

    def _is_over(self, day: ServiceDay, time: int) -> bool:
        if time < day.end or day.trips_judged < len(day.timed) or day.named_unseen:
            return False
        starts = self.fleet.trackers.under_way_since(), self._overlaps.earliest_start()
        return all(start is None or start >= day.end for start in starts)

    def _judge_lines(self, day: ServiceDay, budget: Budget, out: Judgement) -> bool:
        network = self.watch.network
        courses: defaultdict[int, list[int]] = defaultdict(list)
        for trip in day.by_headway:
            courses[int(network.course[network.trip_pattern[trip]])].append(trip)
        lines: list[LineDay] = []
        while day.lines_judged < len(network.lines) and budget.left > 0:
            budget.spend(_WORK_PER_LINE)
            line = day.lines_judged
            day.lines_judged += 1
            ways = courses[2 * line], courses[2 * line + 1]
            for trips in filter(None, ways):
                headway_gap.judge(day, trips, self.watch, out)
            if entry := service_shortfall.judge(day, line, ways[0] + ways[1], self.watch, out):
                lines.append(entry)
        if lines:
            out.notices.append(ServiceDayNotice(network.version, day.date, lines))
        if day.lines_judged < len(network.lines):
            return False
        unseen = (day.claimed_by != 0) & (day.served_by == 0)
        out.not_assessed["claimed_not_seen"] += int(unseen.sum())
        return True
