"""From a track to a run: how much of the pattern it covered, and when it was at each stop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, first_of_each, ints, paired, starts_of, totals
from busproof.city.network import Network
from busproof.tracking.stops import Stops
from busproof.tracking.track import (
    ALONG,
    DEPARTURE,
    FLAGS,
    OFF_PATH,
    OFFSET,
    TIME,
    Track,
    samples_of,
)
from busproof.tracking.trackers import STOP_ZONE_DM
from busproof.tracking.watch import FOREVER, Watch

UNSEEN = -1
_GAP_S_MAX = 300  # Across a longer silence, the time at a stop is a guess.
_AT_START_DM = 200  # More than a standing bus's fix wanders.
_SPIKE_DM = 600  # A fix this far ahead of or behind both its neighbours is an error.
_BESIDE_PATH_DM = 1000  # Further from the shape, a fix may be on the next street.
_STRAY_FIXES = 1  # So many between two matches are noise; more mean that the bus went around.
_END_SLACK_DM = 5000  # Buses sign on and off a stop or so from the ends.
_END_SLACK_PERCENT = 5, 25  # Of the pattern: the least and the most that this comes to.
_COMPLETE_PERCENT = 80  # A run with a detour is still the whole trip.
_DETOUR_STOP_DM = 1000  # A stop this far inside a detour was surely not served.
_PROGRESS_FIXES_MIN = 3  # With fewer, a spike cannot be told from progress.
_RUN_BITS = 40  # Of a distance or a time. The run's number above them keeps the runs apart.


class Passage(NamedTuple):
    """`samples` holds every fix, with some from before the run; `on_path`, its progress.

    `farthest` is the most progress up to each of those, and `nearest` the least from it onward.
    Arrivals are read from the first and departures from the second, so that noise can make a bus
    look neither later nor earlier than it was.
    """

    track: Track
    samples: Ints
    on_path: Ints
    farthest: Ints
    nearest: Ints
    stop_dm: Ints
    fits: Flags  # The stop lies by the shape.
    arrival: Ints
    departure: Ints
    seen: Flags  # It has an arrival or a departure.
    reached: Ints  # The first of those.
    left: Ints  # The departure, or FOREVER.
    arrival_s: list[int | None]  # As published: from `start`, and no two visits overlap.
    departure_s: list[int | None]
    skipped: list[int]
    start: int
    end: int
    covered_dm: int
    any_flags: int  # Those that any sample has.
    end_to_end: bool
    complete: bool  # From end to end, and mostly on the path.

    def named_at_stops(self) -> Ints:
        """The departure that the vehicle named as it came to each stop."""
        row = np.searchsorted(self.farthest, self.stop_dm - STOP_ZONE_DM)
        row[:1] = 1  # Leaving the first stop, that is.
        return ints(self.on_path[DEPARTURE, np.minimum(row, len(self.farthest) - 1)])

    def is_mostly(self, flag: int) -> bool:
        """Whether over half of the way was driven with this flag on its samples."""
        if not self.any_flags & flag:
            return False
        flagged = self.on_path[FLAGS, 1:] & flag > 0
        gained = np.diff(self.farthest)
        return bool(2 * gained[flagged].sum() > gained.sum())


class _Progress:
    """The samples on the path of several runs, end to end: each run's `first` to its `last`.

    `farthest` and `nearest` bear their run's number. A `detour` lies before the next sample.
    """

    def __init__(self, samples: Ints, rows: Ints, count: Ints, has_shape: Flags) -> None:
        self.on_path, bounds = samples.take(rows, axis=1), starts_of(count)
        self.first, self.last = bounds[:-1], bounds[1:] - 1
        self.run = np.arange(len(count)).repeat(count)
        along = paired(self.run, self.on_path[ALONG], _RUN_BITS)
        self.farthest, self.nearest = np.maximum.accumulate(along), _least_onward(along)
        self.detour = has_shape.repeat(count)
        self.detour[:-1] &= rows[1:] - rows[:-1] > 1 + _STRAY_FIXES
        self.detour[self.last] = False

    def crossings(self, progress: Ints, run: Ints, marks_dm: Ints) -> tuple[Ints, Ints]:
        """When the rising `progress` passed each mark, or UNSEEN; and the sample just before."""
        time, marks_dm = self.on_path[TIME], (run << _RUN_BITS) + marks_dm
        after = progress.searchsorted(marks_dm)
        before = np.minimum(np.maximum(after - 1, self.first[run]), self.last[run] - 1)
        since, from_dm, onward = time[before], progress[before], before + 1
        gap_s, gained = time[onward] - since, progress[onward] - from_dm
        when = since + gap_s * (marks_dm - from_dm) // np.maximum(gained, 1)
        seen = (after == onward) & (gap_s <= _GAP_S_MAX) & ~self.detour[before]
        return np.where(seen, when, UNSEEN), before

    def covered_dm(self, farthest: Ints, start_dm: Ints, end_dm: Ints) -> Ints:
        """By run, what it gained between its terminals, less its detours."""
        left = self.detour.nonzero()[0]
        rows = np.concatenate((self.first, left)), np.concatenate((self.last, left + 1))
        run, runs = self.run[rows[0]], len(self.first)
        from_dm, to_dm = np.minimum(np.maximum(farthest[ints(rows)], start_dm[run]), end_dm[run])
        gained = to_dm - from_dm
        return ints(gained[:runs] - totals(run[runs:], gained[runs:], runs))


class _Visits:
    """The stops of several runs, end to end, and when each run was at them."""

    def __init__(self, progress: _Progress, stops: Stops, pattern: Ints) -> None:
        self.run, stop_dm, fits = stops.of(pattern)
        count = np.bincount(self.run, minlength=len(pattern))
        self.stop_dm, self.fits, self.bounds = stop_dm, fits, starts_of(count)
        run, farthest = self.run, progress.farthest
        self.arrival, before = progress.crossings(farthest, run, stop_dm - STOP_ZONE_DM)
        self.departure, _ = progress.crossings(progress.nearest, run, stop_dm + STOP_ZONE_DM)
        marks_dm = paired(run, stop_dm, _RUN_BITS)
        self.skipped = fits & progress.detour[before]
        self.skipped &= farthest[before] < marks_dm - _DETOUR_STOP_DM
        self.skipped &= farthest[before + 1] > marks_dm + _DETOUR_STOP_DM
        self.first, self.last = self.bounds[:-1][count > 0], self.bounds[1:][count > 0] - 1
        self.arrival[self.first] = self.departure[self.last] = UNSEEN
        self.arrival[~fits] = self.departure[~fits] = UNSEEN

    def time_at(self, stop: Ints, times: Ints, otherwise: Ints) -> Ints:
        """By run, its time at one of these stops, where that was seen."""
        stop, time = stop[times[stop] != UNSEEN], otherwise.copy()
        time[self.run[stop]] = times[stop]
        return time

    def published_s(self, start: Ints) -> list[int | None]:
        """Arrivals and departures by turns. None overlap, though stops be close and fixes noisy."""
        times = ints((self.arrival, self.departure)).T.ravel()
        seen = (times != UNSEEN).nonzero()[0]
        run = self.run[seen >> 1]
        after_s = paired(run, np.maximum(times[seen] - start[run], 0), _RUN_BITS)
        times[seen] = _unnumbered(_least_onward(after_s))
        return offsets_s(times, 0)


def offsets_s(times: Ints, start: int) -> list[int | None]:
    """The times counted from `start`, with None for UNSEEN."""
    offsets: list[int | None] = (times - start).tolist()
    for at in (times == UNSEEN).nonzero()[0].tolist():
        offsets[at] = None
    return offsets


def passages_of(tracks: Sequence[Track], watch: Watch) -> list[Passage | None]:
    """None where too little of the track lies on the path to call it a run."""
    network = watch.network
    found: list[Passage | None] = [None] * len(tracks)
    samples, starts = samples_of(tracks)
    run, rows = _progress_rows(tracks, samples, network)
    count = np.bincount(run, minlength=len(tracks))
    is_run = count >= _PROGRESS_FIXES_MIN
    if not (runs := is_run.nonzero()[0].tolist()):
        return found
    pattern = ints([tracks[at].pattern for at in runs])
    progress = _Progress(samples, rows[is_run[run]], count[runs], network.has_shape[pattern] > 0)
    stops = _Visits(progress, watch.stops, pattern)

    on_path, start_dm, end_dm = progress.on_path, network.start_dm[pattern], network.end_dm[pattern]
    farthest, nearest = _unnumbered(progress.farthest), _unnumbered(progress.nearest)
    last_dm = np.minimum(farthest[progress.last], end_dm) - STOP_ZONE_DM
    ended = progress.farthest.searchsorted((np.arange(len(runs)) << _RUN_BITS) + last_dm)
    start = stops.time_at(stops.first, stops.departure, on_path[TIME][progress.first])
    end = stops.time_at(stops.last, stops.arrival, on_path[TIME][ended])
    reached = np.where(stops.arrival == UNSEEN, stops.departure, stops.arrival)
    left = np.where(stops.departure == UNSEEN, FOREVER, stops.departure)
    seen, published_s = reached != UNSEEN, stops.published_s(start)
    any_flags = np.bitwise_or.reduceat(samples[FLAGS], starts[:-1])[runs]
    short_dm = np.maximum(farthest[progress.first] - start_dm, end_dm - farthest[progress.last])
    facts = start, end, progress.covered_dm(farthest, start_dm, end_dm), any_flags

    spans = [starts[runs], starts[1:][runs], progress.first, progress.last + 1]
    spans += stops.bounds[:-1], stops.bounds[1:]
    for at, span, (short, length_dm), (began, finished, covered_dm, flags) in zip(
        runs,
        ints(spans).T.tolist(),
        ints((short_dm, end_dm - start_dm)).T.tolist(),
        ints(facts).T.tolist(),
        strict=True,
    ):
        own, path, calls = slice(*span[:2]), slice(*span[2:4]), slice(*span[4:])
        times_s = published_s[2 * calls.start : 2 * calls.stop]
        end_to_end = short <= _end_slack_dm(length_dm)
        found[at] = Passage(
            track=tracks[at],
            samples=samples[:, own],
            on_path=on_path[:, path],
            farthest=farthest[path],
            nearest=nearest[path],
            stop_dm=stops.stop_dm[calls],
            fits=stops.fits[calls],
            arrival=stops.arrival[calls],
            departure=stops.departure[calls],
            seen=seen[calls],
            reached=reached[calls],
            left=left[calls],
            arrival_s=times_s[::2],
            departure_s=times_s[1::2],
            skipped=stops.skipped[calls].nonzero()[0].tolist(),
            start=began,
            end=finished,
            covered_dm=covered_dm,
            any_flags=flags,
            end_to_end=end_to_end,
            complete=end_to_end and covered_dm * 100 >= length_dm * _COMPLETE_PERCENT,
        )
    return found


def _end_slack_dm(length_dm: int) -> int:
    least, most = _END_SLACK_PERCENT
    return min(max(_END_SLACK_DM, length_dm * least // 100), length_dm * most // 100)


def _progress_rows(tracks: Sequence[Track], samples: Ints, network: Network) -> tuple[Ints, Ints]:
    """Pairs (track, sample): on the path, without spikes, since the bus was last at its start."""
    pattern, start, count = ints([(each.pattern, each.start, each.count) for each in tracks]).T
    matched = (samples[ALONG] > OFF_PATH) & (samples[TIME] >= start.repeat(count))
    is_near = samples[OFFSET] <= _BESIDE_PATH_DM * _BESIDE_PATH_DM
    matched &= is_near | (network.has_shape[pattern] == 0).repeat(count)
    rows = matched.nonzero()[0]
    if not len(rows):
        return rows, rows
    run, along = np.arange(len(tracks)).repeat(count)[rows], samples[ALONG][rows]
    low, high = np.minimum(along[:-2], along[2:]), np.maximum(along[:-2], along[2:])
    kept = np.ones(len(rows), np.bool_)
    kept[1:-1] = (along[1:-1] <= high + _SPIKE_DM) & (along[1:-1] >= low - _SPIKE_DM)
    kept[1:-1] |= run[:-2] != run[2:]
    run, rows = run[kept], rows[kept]
    # Coming back to the start cancels a departure.
    nearest = _least_onward(paired(run, along[kept], _RUN_BITS))
    first = first_of_each(run).nonzero()[0]
    start_dm = paired(run[first], network.start_dm[pattern[run[first]]], _RUN_BITS)
    left = np.zeros(len(tracks), np.int64)
    left[run[first]] = (
        nearest.searchsorted(np.maximum(nearest[first], start_dm) + _AT_START_DM, "right") - 1
    )
    kept = np.arange(len(run)) >= left[run]
    return run[kept], rows[kept]


def _least_onward(values: Ints) -> Ints:
    return np.minimum.accumulate(values[::-1])[::-1]


def _unnumbered(values: Ints) -> Ints:
    return values & (1 << _RUN_BITS) - 1
