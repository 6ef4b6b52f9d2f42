"""One minute of the whole fleet: read its duties, move its trackers, and note the doubts."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    first_of_each,
    grown,
    ints,
    paired,
    starts_of,
)
from busproof.city.network import Network
from busproof.city.registry import VEHICLE
from busproof.epochs.epoch import Epoch
from busproof.tracking import clocks, track
from busproof.tracking import days as doubts
from busproof.tracking.candidates import Steps
from busproof.tracking.days import ServiceDay
from busproof.tracking.duties import NONE, WINDOW_S, Duties, Roster
from busproof.tracking.headcount import Headcount
from busproof.tracking.signings import Signings
from busproof.tracking.trackers import Placed, Trackers
from busproof.tracking.watch import Watch
from busproof.tracking.whereabouts import Whereabouts
from busproof.wire.remarks import Mark

_MOVING_DM = 600  # In a minute; more than a parked bus's GPS wanders.
_STEP_S_MAX = 600  # After a longer silence, the fix before says nothing of its heading.
_LOST_MINUTES = 3  # Of driving with no progress on its trip. Leaving a terminal takes less.
_FROZEN_S_MAX = 7200  # A bus that has not moved for so long is parked, whatever its receiver does.
_FAR_DM = 20_000  # No detour leads so far beyond the bounds of a line.

# The columns of the table of vehicles, which has a row for each device number.
_TIME, _LAT, _LON, _LOST, _MOVED_AT = range(5)


class _Motion(NamedTuple):
    """By report. With no recent fix to go by, a vehicle has neither `moved` nor stood `still`."""

    has_fix: Flags
    last_fix: Ints
    moved: Flags
    still: Flags
    repeats: Flags  # Its position is the very same as before.
    silent_minutes: Ints  # Before this one, for a vehicle that is still where it was.


def _line_boxes(network: Network) -> Ints:
    """The south, west, north and east bound of each line's paths."""
    low = np.tile(ints([90_00000, 180_00000]), (len(network.lines), 1))
    high = -low
    for pattern, line in enumerate(network.line.tolist()):
        points = network.path(pattern)[[geometry.LAT, geometry.LON]]
        low[line] = np.minimum(low[line], points.min(axis=1))
        high[line] = np.maximum(high[line], points.max(axis=1))
    return np.concatenate((low.T, high.T))


class Fleet:
    def __init__(self, watch: Watch) -> None:
        self._watch, self._network = watch, (network := watch.network)
        self._line_box = _line_boxes(network)
        timed_line = network.trip_line[network.trip_start_s >= 0]
        self._has_times = np.bincount(timed_line, minlength=len(network.lines)) > 0
        self.trackers = Trackers(network)
        self.headcount = Headcount(watch.since)
        self.whereabouts = Whereabouts()
        self.signings = Signings()
        self._roster: Roster | None = None
        self._vehicles = np.full((0, _MOVED_AT + 1), NONE, np.int64)

    def duty_of(self, device: int) -> tuple[int, int]:
        return self.signings.duty_of(device)

    def follow(
        self, epoch: Epoch, days: Mapping[int, ServiceDay], not_assessed: Counter[str]
    ) -> None:
        reports, time = epoch.reports, epoch.minute * 60
        self._vehicles = grown(self._vehicles, len(epoch.registry), NONE)
        if self._roster is None or self._roster.window != time // WINDOW_S:
            self._roster = Roster(self._network, days.values(), time)
        in_service = epoch.registry.kind[reports.device] == VEHICLE
        in_service &= ~epoch.marked(Mark.OUT_OF_SERVICE)
        duties = self._roster.read(epoch, in_service)
        self.signings.note(reports.device, duties, days, time)
        self._want_trackers(self._roster, reports.device, duties, time)

        report_of = np.full(len(epoch.registry), len(reports), np.int64)
        report_of[reports.device[in_service]] = np.flatnonzero(in_service)
        report, pattern = report_of[self.trackers.device], self.trackers.pattern
        # Trackers of silent vehicles point at one more report, which is empty.
        fix_count = ints(np.bincount(reports.fix_report, minlength=len(reports) + 1))
        claimed = np.append(duties.pattern, NONE)[report] == pattern
        if len(duties.block_report):
            blocks = np.sort(paired(duties.block_report, duties.block_pattern))
            claimed |= among(blocks, paired(report, pattern))
        last_time = self._vehicles[reports.device, _TIME]
        steps = self._steps(epoch)
        placed = self.trackers.step(steps, starts_of(fix_count)[report], fix_count[report], claimed)

        row, trip, since = self.signings.given_up(reports.device)
        earlier = reports.device[row], self._network.trip_pattern[trip]
        duties.flags[row[self.trackers.drives_on(*earlier, since, time)]] |= track.UNFINISHED

        has_fix = fix_count[:-1] > 0
        motion = self._motion(epoch, steps, has_fix, last_time)
        self._note_doubts(epoch, duties, days, motion, in_service, report, claimed)
        if epoch.minute % clocks.READ_EVERY_MINUTES == 0:
            self._read_clocks(epoch, days, placed, not_assessed)
        departure = np.where(claimed, np.append(duties.departure, NONE)[report], NONE)
        entries, label = (
            self._entries(epoch, duties, placed, report),
            track.labels_of(epoch.minute, departure),
        )
        self.trackers.record(fix_count[report], entries, label)
        lineless = in_service & (self.signings.lines(reports.device) == NONE)
        not_assessed["unknown_line"] += int(lineless.sum())
        not_assessed["no_fix"] += int((in_service & ~has_fix).sum())

    def _want_trackers(self, roster: Roster, device: Ints, duties: Duties, time: int) -> None:
        """A vehicle that is seen running its trip needs one tracker; any other, its line's."""
        on_trip = duties.pattern != NONE
        settled = on_trip & self.trackers.is_advancing(device, duties.pattern * on_trip, time)
        searching = ~settled[duties.named_report]
        row, pattern = roster.patterns_of(duties.named_line[searching])
        report = np.flatnonzero(on_trip), duties.block_report, duties.named_report[searching][row]
        patterns = duties.pattern[on_trip], duties.block_pattern, pattern
        self.trackers.want(device[np.concatenate(report)], np.concatenate(patterns), time)

    def _steps(self, epoch: Epoch) -> Steps:
        reports = epoch.reports
        now = reports.fix_time, reports.fix_lat_e5, reports.fix_lon_e5
        first = np.flatnonzero(first_of_each(reports.fix_report))
        device, last = reports.device[reports.fix_report[first]], np.roll(first, -1) - 1
        time, lat_e5, lon_e5 = before = [np.roll(column, 1) for column in now]
        for position, earlier, column in zip((_TIME, _LAT, _LON), before, now, strict=True):
            earlier[first] = self._vehicles[device, position]
            self._vehicles[device, position] = column[last]
        stale = first[reports.fix_time[first] - time[first] > _STEP_S_MAX]
        lat_e5[stale], lon_e5[stale] = reports.fix_lat_e5[stale], reports.fix_lon_e5[stale]
        east_dm, north_dm = geo.offset_dm(lat_e5, lon_e5, *now[1:])
        return Steps(*now, east_dm, north_dm, geo.hypot(east_dm, north_dm))

    def _motion(self, epoch: Epoch, steps: Steps, has_fix: Flags, last_time: Ints) -> _Motion:
        """`last_time` is that of each vehicle's fix before this minute."""
        reports, time = epoch.reports, epoch.minute * 60
        east_dm, north_dm, stirred, last_fix, since_s = np.zeros((5, len(reports)), np.int64)
        first = np.flatnonzero(first_of_each(reports.fix_report))
        if len(first):
            east_dm[has_fix] = np.add.reduceat(steps.east_dm, first)
            north_dm[has_fix] = np.add.reduceat(steps.north_dm, first)
            stirred[has_fix] = np.bitwise_or.reduceat(steps.east_dm | steps.north_dm, first)
            last_fix[has_fix] = np.append(first[1:], len(steps.time)) - 1
            since_s[has_fix] = steps.time[first] - last_time[has_fix]
        moved = geo.hypot(east_dm, north_dm) >= _MOVING_DM
        self._vehicles[reports.device[moved], _MOVED_AT] = time
        still = has_fix & ~moved & (since_s <= _STEP_S_MAX)
        silent_minutes = np.where(still, np.maximum(epoch.minute - 1 - last_time // 60, 0), 0)
        return _Motion(has_fix, last_fix, moved, still, stirred == 0, silent_minutes)

    def _note_doubts(
        self,
        epoch: Epoch,
        duties: Duties,
        days: Mapping[int, ServiceDay],
        motion: _Motion,
        in_service: Flags,
        report: Ints,
        claimed: Flags,
    ) -> None:
        """Note the vehicles that may be running a trip unseen."""
        reports, time, device = epoch.reports, epoch.minute * 60, epoch.reports.device
        resting = self._resting(epoch, report, motion.has_fix, motion.last_fix)
        moving, has_trip = motion.moved & ~resting, duties.departure != NONE

        advancing = self.trackers.advancing(time)
        tracked, on_trip = np.zeros((2, len(reports) + 1), np.bool_)
        tracked[report[advancing]] = on_trip[report[advancing & claimed]] = True
        minutes = np.maximum(self._vehicles[device, _LOST], 0) + moving
        minutes[on_trip[:-1] | resting | (tracked[:-1] & ~has_trip)] = 0
        self._vehicles[device, _LOST] = minutes
        lost = moving & (minutes >= _LOST_MINUTES)

        untracked = ~motion.has_fix | (lost & ~tracked[:-1])
        line = self.signings.lines(device)
        stray = np.flatnonzero(in_service & moving & ((line == NONE) | untracked))
        stray, stray_line = self._lines_passed(epoch, stray, motion.last_fix[stray])
        for day in days.values():
            day.add_doubt(doubts.UNTRACKED, duties.named_line[untracked[duties.named_report]], time)
            day.add_doubt(doubts.STRAY, np.bincount(stray_line).nonzero()[0], time)
        self.headcount.note(epoch, line, (line != NONE) & (has_trip | ~resting))

        # A fix that repeats exactly may be frozen, if the bus is on a trip or stopped in mid-route.
        drove = self._vehicles[device, _MOVED_AT] > time - _FROZEN_S_MAX
        stands = motion.still & ~(motion.repeats & (has_trip | (drove & ~resting)))
        away = self._far_from_lines(epoch, duties, motion, ~tracked[:-1])
        elsewhere = stands | ~in_service | (duties.flags & track.UNTIMED > 0)
        # One that drives far from the line that it names may be running another, as a stray.
        elsewhere |= away & ~among(stray, np.arange(len(reports)))
        vehicle = epoch.registry.kind[device] == VEHICLE
        stood_minutes = motion.silent_minutes * stands
        self.whereabouts.note(
            epoch.minute, device[vehicle], elsewhere[vehicle], stood_minutes[vehicle]
        )
        loose = ((~has_trip & ~resting) | lost) & ~elsewhere & ~away
        named = loose[duties.named_report] & self._has_times[duties.named_line]
        near = ~elsewhere[stray] & self._has_times[stray_line]
        self.whereabouts.note_loose(
            (duties.named_line[named], device[duties.named_report[named]]),
            (stray_line[near], device[stray[near]]),
        )

    def _far_from_lines(self, epoch: Epoch, duties: Duties, motion: _Motion, asked: Flags) -> Flags:
        """Which of those asked about end the minute far from every line that they name."""
        pair = (asked & motion.has_fix)[duties.named_report]
        report, fix = duties.named_report[pair], motion.last_fix[duties.named_report[pair]]
        lat_e5, lon_e5 = epoch.reports.fix_lat_e5[fix], epoch.reports.fix_lon_e5[fix]
        south, west, north, east = self._line_box[:, duties.named_line[pair]]
        nearest = (
            np.minimum(np.maximum(lat_e5, south), north),
            np.minimum(np.maximum(lon_e5, west), east),
        )
        far = np.zeros(len(asked), np.bool_)
        far[report] = True
        far[report[geo.distance_dm(*nearest, lat_e5, lon_e5) <= _FAR_DM]] = False
        return far

    def _read_clocks(
        self,
        epoch: Epoch,
        days: Mapping[int, ServiceDay],
        placed: Placed,
        not_assessed: Counter[str],
    ) -> None:
        reports, time = epoch.reports, epoch.minute * 60
        rows = np.flatnonzero(
            self.trackers.advancing(time)[placed.tracker] & (placed.along_dm >= 0)
        )
        rows = rows[first_of_each(placed.tracker[rows])]
        fix, pattern = placed.fix[rows], self.trackers.pattern[placed.tracker[rows]]
        report = reports.fix_report[fix]
        is_trip = ~epoch.marked(Mark.EXTRA | Mark.TRIP_IS_BLOCK)[report]
        trip_key = self._network.unprefixed(reports.trip_key[report] * is_trip)
        seen = (
            reports.device[report],
            trip_key,
            pattern,
            placed.along_dm[rows],
            reports.fix_time[fix],
        )
        clocks.read(self._watch, days.values(), time, np.stack(seen), not_assessed)

    def _resting(self, epoch: Epoch, report: Ints, has_fix: Flags, last_fix: Ints) -> Flags:
        """Which vehicles end the minute in a zone, or at a terminal of a pattern of theirs."""
        reports = epoch.reports
        resting = np.zeros(len(reports), np.bool_)
        resting[has_fix] = epoch.fix_sheltered[last_fix[has_fix]]
        present = np.append(has_fix, False)[report]
        report = report[present]
        fix = last_fix[report]
        terminals = self._network.terminals[:, self.trackers.pattern[present]]
        east_dm, north_dm = geo.offset_dm(
            reports.fix_lat_e5[fix], reports.fix_lon_e5[fix], terminals[::2], terminals[1::2]
        )
        radius_dm = epoch.rules.timetable.terminal_m * 10
        near = (east_dm * east_dm + north_dm * north_dm).min(axis=0) <= radius_dm * radius_dm
        resting[report[near]] = True
        return resting

    def _lines_passed(self, epoch: Epoch, report: Ints, fix: Ints) -> tuple[Ints, Ints]:
        """Pairs (report, line): the lines near these vehicles that their operators could run."""
        if not len(report):
            return report, report
        reports = epoch.reports
        row, line = self._network.lines_near(reports.fix_lat_e5[fix], reports.fix_lon_e5[fix])
        owner = self._watch.line_operators()
        operator = epoch.registry.operator[reports.device[report]]
        possible = (owner[line] == operator[row]) | ~np.isin(operator, owner)[row]
        return report[row[possible]], line[possible]

    def _entries(self, epoch: Epoch, duties: Duties, placed: Placed, report: Ints) -> Ints:
        """The minute's samples, packed. `report` is each tracker's."""
        reports = epoch.reports
        named = paired(reports.device[duties.named_report], duties.named_line)
        line = self._network.line[self.trackers.pattern]
        on_line = among(np.sort(named), paired(self.trackers.device, line))
        flags = (on_line * track.ON_LINE + np.append(duties.flags, 0)[report])[placed.tracker]
        flags += (epoch.fix_sheltered * track.SHELTERED)[placed.fix]
        accuracy_m = ints(np.maximum(reports.fix_accuracy_m, 0))
        fixes = track.fix_entries(
            reports.fix_time, reports.fix_lat_e5, reports.fix_lon_e5, accuracy_m
        )
        return track.sample_entries(fixes, placed.fix, placed.along_dm, placed.offset, flags)
