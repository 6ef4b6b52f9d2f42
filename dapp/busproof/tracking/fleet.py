"""One minute of the whole fleet: read its duties, move its trackers, and note the doubts."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    first_of_each,
    flags,
    grown,
    ints,
    paired,
    starts_of,
)
from busproof.city.network import Network
from busproof.city.registry import NO_OPERATOR, VEHICLE, Registry
from busproof.epochs.epoch import Epoch
from busproof.tracking import days as doubts
from busproof.tracking import track
from busproof.tracking.candidates import Steps
from busproof.tracking.days import ServiceDay
from busproof.tracking.duties import NONE, WINDOW_S, Duties, Roster
from busproof.tracking.signings import Signings
from busproof.tracking.trackers import Placed, Trackers
from busproof.wire.remarks import Mark

_MOVING_DM = 600  # In a minute; more than a parked bus's GPS wanders.
_STEP_S_MAX = 600  # After a longer silence, the fix before says nothing of its heading.
_LOST_MINUTES = 3  # Of driving with no progress on its trip. Leaving a terminal takes less.

# The columns of the table of vehicles, which has a row for each device number.
_TIME, _LAT, _LON, _LOST = range(4)


class Fleet:
    def __init__(self, network: Network, since: int) -> None:
        self._network = network
        self.trackers = Trackers(network, since)
        self.signings = Signings()
        self._roster: Roster | None = None
        self._vehicles = np.full((0, _LOST + 1), NONE, np.int64)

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
        steps = self._steps(epoch)
        placed = self.trackers.step(steps, starts_of(fix_count)[report], fix_count[report], claimed)

        row, trip, since = self.signings.given_up(reports.device)
        earlier = reports.device[row], self._network.trip_pattern[trip]
        duties.flags[row[self.trackers.drives_on(*earlier, since, time)]] |= track.UNFINISHED

        has_fix = fix_count[:-1] > 0
        unassigned = self._note_doubts(epoch, duties, days, steps, report, claimed, has_fix)
        self.trackers.record(placed, self._samples(epoch, duties, placed, claimed, unassigned))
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
        now = np.stack((reports.fix_time, reports.fix_lat_e5, reports.fix_lon_e5))
        first = np.flatnonzero(first_of_each(reports.fix_report))
        device = reports.device[reports.fix_report[first]]
        before = np.concatenate((now[:, :1], now[:, :-1]), axis=1)
        before[:, first] = self._vehicles[device, : _LON + 1].T
        self._vehicles[device, : _LON + 1] = now[:, np.concatenate((first[1:], first[:1])) - 1].T
        before = np.where(now[_TIME] - before[_TIME] <= _STEP_S_MAX, before, now)
        east_dm, north_dm = geo.offset_dm(before[_LAT], before[_LON], now[_LAT], now[_LON])
        moved_dm = geo.hypot(east_dm, north_dm)
        return Steps(now[_TIME], now[_LAT], now[_LON], east_dm, north_dm, moved_dm)

    def _note_doubts(
        self,
        epoch: Epoch,
        duties: Duties,
        days: Mapping[int, ServiceDay],
        steps: Steps,
        report: Ints,
        claimed: Flags,
        has_fix: Flags,
    ) -> Flags:
        """Count the vehicles that may be running a trip unseen; return the unassigned ones."""
        reports, time = epoch.reports, epoch.minute * 60
        east_dm, north_dm, last_fix = np.zeros((3, len(reports)), np.int64)
        first = np.flatnonzero(first_of_each(reports.fix_report))
        if len(first):
            east_dm[has_fix] = np.add.reduceat(steps.east_dm, first)
            north_dm[has_fix] = np.add.reduceat(steps.north_dm, first)
            last_fix[has_fix] = np.append(first[1:], len(steps.time)) - 1
        resting = self._resting(epoch, report, has_fix, last_fix)
        moving = (geo.hypot(east_dm, north_dm) >= _MOVING_DM) & ~resting

        advancing = self.trackers.advancing(time)
        tracked, on_trip = np.zeros((2, len(reports) + 1), np.bool_)
        tracked[report[advancing]] = on_trip[report[advancing & claimed]] = True
        minutes = np.maximum(self._vehicles[reports.device, _LOST], 0) + moving
        minutes[on_trip[:-1] | resting | (tracked[:-1] & (duties.departure == NONE))] = 0
        self._vehicles[reports.device, _LOST] = minutes
        lost = moving & (minutes >= _LOST_MINUTES)

        unassigned = ((duties.departure == NONE) & ~resting) | lost
        unassigned &= duties.flags & track.UNTIMED == 0
        untracked = ~has_fix | (lost & ~tracked[:-1])
        of_vehicle = epoch.registry.kind[reports.device] == VEHICLE
        of_vehicle &= ~epoch.marked(Mark.OUT_OF_SERVICE)
        lineless = self.signings.lines(reports.device) == NONE
        stray = np.flatnonzero(of_vehicle & moving & (lineless | untracked))
        lines = {
            doubts.UNASSIGNED: duties.named_line[unassigned[duties.named_report]],
            doubts.UNTRACKED: duties.named_line[untracked[duties.named_report]],
            doubts.STRAY: self._lines_passed(epoch, stray, last_fix[stray]),
        }
        for day in days.values():
            for kind, line in lines.items():
                day.add_doubt(kind, line, time)
        return flags(unassigned)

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

    def _lines_passed(self, epoch: Epoch, report: Ints, fix: Ints) -> Ints:
        """The lines that these vehicles are driving near, and that their operators could run."""
        if not len(report):
            return report
        reports = epoch.reports
        row, line = self._network.lines_near(reports.fix_lat_e5[fix], reports.fix_lon_e5[fix])
        owner = self._line_operators(epoch.registry)
        operator = epoch.registry.operator[reports.device[report]]
        possible = (owner[line] == operator[row]) | ~np.isin(operator, owner)[row]
        return ints(np.unique(line[possible]))

    def _line_operators(self, registry: Registry) -> Ints:
        positions = {name: position for position, name in enumerate(registry.operator_ids)}
        names = (registry.operator_of_line(line.id, line.agency) for line in self._network.lines)
        return ints([positions.get(name or "", NO_OPERATOR) for name in names])

    def _samples(
        self, epoch: Epoch, duties: Duties, placed: Placed, claimed: Flags, unassigned: Flags
    ) -> Ints:
        reports, fix = epoch.reports, placed.fix
        report = reports.fix_report[fix]
        named = paired(reports.device[duties.named_report], duties.named_line)
        line = self._network.line[self.trackers.pattern]
        on_line = among(np.sort(named), paired(self.trackers.device, line))
        flags = (
            epoch.fix_sheltered[fix] * track.SHELTERED
            + on_line[placed.tracker] * track.ON_LINE
            + unassigned[report] * track.UNEXPLAINED
            + duties.flags[report]
        )
        return np.stack(
            (
                reports.fix_time[fix] - self.trackers.epoch_s,
                reports.fix_lat_e5[fix],
                reports.fix_lon_e5[fix],
                placed.along_dm,
                placed.offset,
                np.where(claimed[placed.tracker], duties.departure[report], NONE),
                np.maximum(reports.fix_accuracy_m[fix], 0),
                flags,
            )
        )
