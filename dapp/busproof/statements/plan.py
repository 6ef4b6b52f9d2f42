"""What one pattern owed on one service day, link by link, and what each link of it earned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, starts_of
from busproof.arithmetic.tables import Rows
from busproof.city.network import Network
from busproof.statements.credit import (
    EARLY_S_MAX,
    FREQUENT,
    GROUND,
    IS_PROVEN,
    NOT_WATCHED,
    TIMED,
    TIMES_WAIVED,
    UNTIMED,
    WAIVED,
    Credits,
    Slots,
)
from busproof.tracking.days import ServiceDay
from busproof.tracking.streets import Streets
from busproof.tracking.timings import times_along
from busproof.wire import admin
from busproof.wire.contract_rules import Contract
from busproof.wire.timetable import Timing

_SLACK_PERCENT = 50  # Of the time to a timepoint. Between them, a bus keeps its own pace.
_SLACK_S_MAX = 300  # However far off the nearest timepoint is.
_USUAL_DM_S = 60  # The pace of a trip with no times.
_SEEN_BEFORE_S = 120  # A fix so long before a link is needed to show the bus entering it.
BY_LATE_REPORT, PAID_ANYWAY = 1, 2  # The marks of a slot.
_EXCUSING = frozenset(("missed_trip", "service_shortfall"))
_OF_TIMES = frozenset(("late", "early", "headway_gap"))


@dataclass(frozen=True)
class Departures(Rows):
    trip: Ints
    start: Ints
    headway_s: Ints  # 0 unless it is judged by excess wait.


def departure_count(day: ServiceDay, network: Network) -> int:
    """How many `departures_of` would list."""
    windows = (window for trip in day.by_headway for window in network.frequencies[trip])
    return len(day.timed) + sum(len(range(w.start_s, w.end_s, w.headway_s)) for w in windows)


def plans_bytes(departures: Departures, streets: Streets) -> int:
    """What the tables of these departures' plans would take."""
    network, links = streets.network, np.diff(streets.chain_first)
    pattern = network.trip_pattern[departures.trip]
    timed = np.unique(network.trip_timing[departures.trip] * len(links) + pattern) % len(links)
    return int(4 * links[pattern].sum() + 12 * links[timed].sum())


def departures_of(day: ServiceDay, network: Network, contract: Contract) -> Departures:
    """Every planned departure, with frequencies spelt out; by pattern, then by time."""
    order = np.lexsort((day.timed_start, day.timed_course))
    start, course = day.timed_start[order], day.timed_course[order]
    gap_s = np.where(np.diff(course) == 0, np.diff(start), 1 << 40)
    gap_s = np.minimum(np.append(gap_s, 1 << 40), np.append(1 << 40, gap_s))[: len(start)]
    headway_s = np.where(gap_s <= contract.frequent_headway_s, contract.frequent_headway_s, 0)
    parts = []
    for trip in day.by_headway:
        for window in network.frequencies[trip]:
            starts = day.start + np.arange(window.start_s, window.end_s, window.headway_s)
            same = np.ones(len(starts), np.int64)
            parts.append(Departures(same * trip, starts, same * window.headway_s))
    every = Departures(day.timed[order], start, headway_s).join(*parts)
    return every.take(np.lexsort((every.start, network.trip_pattern[every.trip])))


class Watched:
    """The minutes in which a bus on the road would have been seen, from some minute on."""

    def __init__(self, first_minute: int, watched: Flags) -> None:
        self._first_minute, self._blind = first_minute, starts_of(ints(~watched))

    def throughout(self, start: Ints, end: Ints) -> Flags:
        first, last = start // 60 - self._first_minute, end // 60 - self._first_minute
        return np.equal(
            self._blind.take(first, mode="clip"), self._blind.take(last + 1, mode="clip")
        )


class Plan:
    """The tables have a row for each departure, and a column for each link between two posts.

    The stretches from and to the terminals go with the first and the last of those links.
    """

    def __init__(
        self, pattern: int, departures: Departures, streets: Streets, waivers: Sequence[admin.Waive]
    ) -> None:
        network = streets.network
        self.pattern, self.departures = pattern, departures
        chain = slice(streets.chain_first[pattern] + 1, streets.chain_first[pattern + 1] - 1)
        self.links, post_dm = streets.chain_link[chain], streets.chain_end_dm[chain]
        ends_dm = np.append(post_dm[:-1], network.end_dm[pattern]) - network.start_dm[pattern]
        self.bounds_m = np.append(0, ends_dm // 10)
        self._waivers = [(w.start, w.end, _excuse_of(w)) for w in waivers if _excuse_of(w)]

        timings, self._timing = np.unique(network.trip_timing[departures.trip], return_inverse=True)
        stop_dm = ints([stop.along_dm for stop in network.pattern(pattern).stops])
        promises = [_promises(network.timing(t), stop_dm, post_dm) for t in timings.tolist()]
        self._times_s = np.array(promises, np.int32)
        is_timed = np.array([bool(network.timing(t).timepoints) for t in timings.tolist()])
        self._kind = np.where(is_timed[self._timing], TIMED, UNTIMED)
        self._kind[departures.headway_s > 0] = FREQUENT

        shape = len(departures), len(self.links)
        self.ground = np.full(shape, GROUND["not_seen"], np.int8)
        self.permille = np.zeros(shape, np.int16)
        self.marks = np.zeros(shape, np.int8)
        self.deviation_s = np.zeros(len(departures), np.int64)
        self.excess_wait_s = np.zeros(len(self.links), np.int64)

    def slots(self, column: int, watched: Watched, contract: Contract) -> Slots:
        start = self.departures.start
        due, not_before, not_after = start + self._times_s[self._timing, :, column].T
        # It is excused unless every bus that could earn its whole value would have been seen.
        entered = start + (self._times_s[self._timing, 1, column - 1] if column else 0)
        on_time_s, last_s = contract.late[0].up_to_s, contract.late[-1].up_to_s
        late_s = np.where(
            self._kind == TIMED, on_time_s, np.maximum(self.departures.headway_s, last_s)
        )
        seen = watched.throughout(entered - contract.early_s - _SEEN_BEFORE_S, not_after + late_s)
        if contract.end:
            seen &= due + on_time_s <= contract.end
        excuse = np.where(seen, 0, NOT_WATCHED)
        for first, last, kind in self._waivers:
            waived = (due >= first) & (due <= last) & (excuse < WAIVED)
            excuse[waived] = kind
        length_m = np.full(len(due), self.bounds_m[column + 1] - self.bounds_m[column])
        headway_s = self.departures.headway_s
        under_way = ints(IS_PROVEN[self.ground[:, max(column - 1, 0) : column + 2]].any(axis=1))
        return Slots(due, self._kind, headway_s, not_before, not_after, length_m, excuse, under_way)

    def record(self, column: int, credits: Credits, marks: Ints, wait_s: int) -> None:
        self.ground[:, column], self.permille[:, column] = credits.ground, credits.permille
        self.marks[:, column], self.excess_wait_s[column] = marks, wait_s
        worse = np.abs(credits.deviation_s) > np.abs(self.deviation_s)
        self.deviation_s[worse] = credits.deviation_s[worse]


def _excuse_of(waiver: admin.Waive) -> int:
    if not waiver.kinds or _EXCUSING.intersection(waiver.kinds):
        return WAIVED
    return TIMES_WAIVED if _OF_TIMES.intersection(waiver.kinds) else 0


def _promises(timing: Timing, stop_dm: Ints, post_dm: Ints) -> Ints:
    """Three rows: when a trip is due at each post, and the earliest and latest that it promised."""
    due_s = times_along(timing, stop_dm, post_dm)
    if due_s is None:
        due_s = (post_dm - stop_dm[:1].sum()) // _USUAL_DM_S
    promised_s = ints(timing.departure_s)[timing.timepoints]
    nearest_s = np.abs(due_s[:, None] - promised_s).min(axis=1, initial=1 << 40)
    # A bus must wait for its time only where people board, and only while some are still to.
    boarding = [stop for stop in range(len(stop_dm) - 1) if stop not in timing.set_down_only]
    held_s = ints(timing.departure_s)[sorted(set(timing.timepoints).intersection(boarding))]
    since_s = due_s[:, None] - held_s
    since_s = since_s.min(axis=1, where=since_s >= 0, initial=1 << 40)
    if timing.set_down_only:
        since_s[post_dm > stop_dm[max(boarding, default=-1) + 1]] = 1 << 40
    early_s = np.minimum(since_s * _SLACK_PERCENT // 100, EARLY_S_MAX)
    late_s = np.minimum(nearest_s * _SLACK_PERCENT // 100, _SLACK_S_MAX)
    return np.stack((due_s, due_s - early_s, due_s + late_s))
