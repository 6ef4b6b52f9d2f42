"""What each vehicle says it is doing: its line, and its trip where that can be believed."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, among, ints, matches, paired, spread
from busproof.city.network import Network
from busproof.tracking.days import CLAIM_LEAD_S, CLAIM_TAIL_S, ServiceDay, day_and_trip
from busproof.wire.batch import Reports

NONE = -1
WINDOW_S = 600  # The roster is rebuilt no oftener, as that is slow.
_PATTERNS_PER_LINE_MAX = 8  # Bounds the trackers of a vehicle that names no trip.
_LINES_PER_REPORT_MAX = 4  # Likewise, where several lines share a short name.


@dataclass(frozen=True)
class Duties:
    """By report: the departure that it names and that one's pattern, or NONE.

    (`named_report`, `named_line`) are pairs, since a short name can stand for several lines.
    """

    departure: Ints
    pattern: Ints
    named_report: Ints
    named_line: Ints


class Roster:
    """The departures that can be named, and the patterns worth following, during one window."""

    def __init__(self, network: Network, days: Collection[ServiceDay], time: int) -> None:
        self.window = time // WINDOW_S
        self._network = network
        opens, closes = self.window * WINDOW_S, (self.window + 1) * WINDOW_S
        parts = [np.zeros((3, 0), np.int64)]
        by_headway: list[int] = []
        for day in days:
            first, last = day.timed_start - CLAIM_LEAD_S, day.timed_end + CLAIM_TAIL_S
            departure = day.departure(day.timed)
            parts.append(np.stack((departure, first, last))[:, (first < closes) & (last >= opens)])
            by_headway += day.by_headway
        table = np.concatenate(parts, axis=1)
        _, trips = day_and_trip(table[0])
        order = np.argsort(network.trip_key[trips], kind="stable")
        self._departure, self._first, self._last = table[:, order]
        self._key, self._pattern = (
            network.trip_key[trips[order]],
            network.trip_pattern[trips[order]],
        )
        self._rank_patterns(np.append(self._pattern, network.trip_pattern[by_headway]))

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

    def read(self, reports: Reports, of_vehicle: Flags, time: int) -> Duties:
        network, count = self._network, len(reports)
        trip_key, line_key = reports.trip_key * of_vehicle, reports.line_key * of_vehicle
        named_report, named_line = network.lines_named(line_key)
        has_line = np.zeros(count, np.bool_)
        has_line[named_report] = True

        report, entry = matches(self._key, trip_key)
        believed = (self._first[entry] <= time + 60) & (time <= self._last[entry])
        # A trip of another line than the one reported is left over from earlier work.
        line = network.line[self._pattern[entry]]
        believed &= ~has_line[report] | among(
            paired(named_report, named_line), paired(report, line)
        )
        report, entry = report[believed], entry[believed]
        alone = np.bincount(report, minlength=count)[report] == 1
        departure, pattern = np.full((2, count), NONE, np.int64)
        departure[report[alone]] = self._departure[entry[alone]]
        pattern[report[alone]] = self._pattern[entry[alone]]

        # Without a line, even a trip that is not due now tells which line is meant.
        by_trip, line_by_trip = network.lines_of_trips(trip_key * ~has_line)
        named_report = np.append(named_report, by_trip)
        named_line = np.append(named_line, line_by_trip)
        few = np.ones(len(named_report), np.bool_)
        few[_LINES_PER_REPORT_MAX:] = (
            named_report[_LINES_PER_REPORT_MAX:] != named_report[:-_LINES_PER_REPORT_MAX]
        )
        return Duties(departure, pattern, named_report[few], named_line[few])
