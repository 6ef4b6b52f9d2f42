"""What each vehicle says it is doing: its line, and its trip where that can be believed."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    first_of_each,
    group_numbers,
    ints,
    least_of_each,
    matches,
    paired,
    spread,
)
from busproof.city.network import AS_BLOCK, AS_NAME, Network
from busproof.epochs.epoch import Epoch
from busproof.tracking.days import CLAIM_LEAD_S, CLAIM_TAIL_S, ServiceDay, day_and_trip
from busproof.tracking.track import ANNOUNCED, BY_BLOCK, UNOWED, UNTIMED
from busproof.wire.remarks import NO_START, Mark

NONE = -1
WINDOW_S = 600  # The roster is rebuilt no oftener, as that is slow.
_PATTERNS_PER_LINE_MAX = 8  # Bounds the trackers of a vehicle that names no trip.
_LINES_PER_REPORT_MAX = 4  # Likewise, where several lines share a short name.
_DAY_S = 86_400  # A feed may give 00:20 of the next date for 24:20.
_ENDED_COST = 1 << 20  # Puts a block's trips that are over behind all that are not.

# The rows of the roster, which has a column for each id by which a departure can be named.
(
    _KEY,
    _TRIP,
    _DEPARTURE,  # That of its first twin.
    _FIRST,  # The time from which it is believed,
    _LAST,  # and until which.
    _DAY,
    _KIND,  # 0, or UNTIMED and perhaps UNOWED.
) = range(7)


@dataclass(frozen=True)
class Duties:
    """By report: the timed departure that it names and that one's pattern, or NONE.

    `trip` is the one whose id it gave, timed or not, and `flags` are for its samples.
    (`named_report`, `named_line`) are pairs, since a short name can stand for several lines; and
    so are (`block_report`, `block_pattern`), for the trips of a block that it may be running.
    """

    departure: Ints
    pattern: Ints
    trip: Ints
    flags: Ints
    named_report: Ints
    named_line: Ints
    block_report: Ints
    block_pattern: Ints


class Roster:
    """The departures that can be named, and the patterns worth following, during one window."""

    def __init__(self, network: Network, days: Collection[ServiceDay], time: int) -> None:
        self.window = time // WINDOW_S
        self._network = network
        opens, closes = self.window * WINDOW_S, (self.window + 1) * WINDOW_S
        parts = [_nameable(network, day, opens, closes) for day in days]
        table = np.concatenate([np.zeros((_KIND + 1, 0), np.int64), *parts], axis=1)
        timed = table[_TRIP, network.trip_start_s[table[_TRIP]] >= 0]
        by_headway = ints([trip for day in days for trip in day.by_headway])
        self._rank_patterns(network.trip_pattern[np.append(timed, by_headway)])
        blocks = table[:, network.trip_block[table[_TRIP]] > 0]
        blocks[_KEY] = network.trip_block[blocks[_TRIP]] + AS_BLOCK
        table = np.append(table, blocks, axis=1)
        self._table = np.ascontiguousarray(table[:, np.argsort(table[_KEY], kind="stable")])

    def _rank_patterns(self, running: Ints) -> None:
        """Keep each line's busiest patterns; idle ones only for a course with nothing running."""
        network = self._network
        uses = np.bincount(running, minlength=len(network.line))
        patterns = np.flatnonzero((uses > 0) | ~np.isin(network.course, network.course[running]))
        patterns = patterns[np.lexsort((-uses[patterns], network.line[patterns]))]
        _, rank = spread(ints(np.bincount(network.line[patterns])))
        self._line_pattern = patterns[rank < _PATTERNS_PER_LINE_MAX]
        self._line = network.line[self._line_pattern]

    def patterns_of(self, lines: Ints) -> tuple[Ints, Ints]:
        """Pairs (row, pattern)."""
        row, entry = matches(self._line, lines)
        return row, self._line_pattern[entry]

    def read(self, epoch: Epoch, in_service: Flags) -> Duties:
        network, reports, table = self._network, epoch.reports, self._table
        count, by_block = len(reports), epoch.marked(Mark.TRIP_IS_BLOCK)
        trip_key = network.unprefixed((reports.trip_key + by_block * AS_BLOCK) * in_service)
        line_key = (reports.line_key + epoch.marked(Mark.LINE_IS_NAME) * AS_NAME) * in_service
        named_report, named_line = network.lines_named(line_key)
        has_line = np.zeros(count, np.bool_)
        has_line[named_report] = True

        report, entry = matches(table[_KEY], trip_key)
        time, line = epoch.minute * 60, network.trip_line[table[_TRIP][entry]]
        believed = (table[_FIRST][entry] <= time + 60) & (time <= table[_LAST][entry])
        # A trip of another line than the one reported is left over from earlier work.
        believed &= ~has_line[report] | among(
            paired(named_report, named_line), paired(report, line)
        )
        report, entry, line = report[believed], entry[believed], line[believed]
        flags = epoch.marked(Mark.EXTRA) * UNTIMED + epoch.marked(Mark.DETOUR) * ANNOUNCED
        of_block = by_block[report]
        block_report, block_trip = report[of_block], table[_TRIP][entry[of_block]]

        report, entry = self._choose(epoch, report, entry)
        departure, pattern, trip = np.full((3, count), NONE, np.int64)
        trip[report] = table[_TRIP][entry]
        flags[report] |= table[_KIND][entry]
        timed = flags[report] & UNTIMED == 0
        report, entry = report[timed], entry[timed]
        departure[report] = table[_DEPARTURE][entry]
        pattern[report] = network.trip_pattern[day_and_trip(departure[report])[1]]
        flags[report] |= by_block[report] * BY_BLOCK

        # Without a line, even a trip that is not due now tells which line is meant.
        by_trip, line_by_trip = network.lines_of_trips(trip_key * ~has_line)
        named = [(named_report, named_line), (by_trip, line_by_trip)]
        if len(block_report):
            pairs = np.unique(paired(block_report, line[of_block])[~has_line[block_report]])
            named.append(np.divmod(pairs, paired(ints(1), ints(0))))
        named_report, named_line = map(np.concatenate, zip(*named, strict=True))
        few = np.ones(len(named_report), np.bool_)
        few[_LINES_PER_REPORT_MAX:] = (
            named_report[_LINES_PER_REPORT_MAX:] != named_report[:-_LINES_PER_REPORT_MAX]
        )
        kept = departure[block_report] != NONE
        blocks = block_report[kept], network.trip_pattern[block_trip[kept]]
        return Duties(departure, pattern, trip, flags, named_report[few], named_line[few], *blocks)

    def _choose(self, epoch: Epoch, report: Ints, entry: Ints) -> tuple[Ints, Ints]:
        """Of the pairs (report, entry), the one that each report means, if that is clear.

        A stated start and date choose among departures that share an id. A block means the trip
        that is due, until the ended run shows which it was.
        """
        first = first_of_each(report)
        if first.all():
            return report, entry
        table, (_, said_start_s, said_day) = self._table[:, entry], epoch.remarks[:, report]
        start_s = self._network.trip_start_s[table[_TRIP]]
        same_start = ((start_s - said_start_s) % _DAY_S == 0) & (start_s >= 0)
        cost = 2 * ~(same_start & (said_start_s != NO_START)) + (table[_DAY] != said_day)
        left_s = table[_LAST] - CLAIM_TAIL_S - epoch.minute * 60
        due_cost = np.where(left_s > 0, left_s, _ENDED_COST - left_s)
        due_cost += 2 * _ENDED_COST * (table[_KIND] > 0)
        by_block = table[_KEY] >= AS_BLOCK
        cost = np.where(by_block, due_cost, cost)
        best = least_of_each(report, cost)
        chosen = best[group_numbers(report)]
        rival = ~by_block & (cost == cost[chosen]) & (table[_KIND] & table[_KIND][chosen] == 0)
        rival &= table[_DEPARTURE] != table[_DEPARTURE][chosen]
        best = best[~among(report[rival], report[best])]
        return report[best], entry[best]


def _nameable(network: Network, day: ServiceDay, opens: int, closes: int) -> Ints:
    """The roster's columns for one day's trips."""
    trip = ints(day.running)
    first_s, last_s = network.trip_start_s[trip], network.trip_start_s[trip]
    by_headway = first_s < 0
    for row in np.flatnonzero(by_headway).tolist():
        windows = network.frequencies[int(trip[row])]
        first_s[row], last_s[row] = min(w.start_s for w in windows), max(w.end_s for w in windows)
    first = day.start + first_s - CLAIM_LEAD_S
    last = day.start + last_s + network.trip_duration_s[trip] + CLAIM_TAIL_S
    rows = np.flatnonzero((first < closes) & (last >= opens))
    trip, twin = trip[rows], ints(day.stands_for[rows])
    kind = np.where(network.trip_owed[twin], by_headway[rows] * UNTIMED, UNTIMED + UNOWED)
    ids = network.trip_key[trip], trip, day.departure(twin)
    return np.stack((*ids, first[rows], last[rows], np.full_like(trip, day.number), kind))
