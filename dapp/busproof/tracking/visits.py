"""From a track to a run: how much of the pattern it covered, and when it was at each stop."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, clamp, flags, ints
from busproof.city.network import Network
from busproof.tracking.track import ALONG, DEPARTURE, FLAGS, OFF_PATH, OFFSET, TIME, Track
from busproof.tracking.trackers import STOP_ZONE_DM
from busproof.wire.timetable import Pattern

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


@dataclass(frozen=True)
class Passage:
    """`samples` holds every fix, with some from before the run; `on_path`, its progress.

    `farthest` is the most progress up to each of those, and `nearest` the least from it onward.
    Arrivals are read from the first and departures from the second, so that noise can make a bus
    look neither later nor earlier than it was.
    """

    track: Track
    pattern: Pattern
    samples: Ints
    on_path: Ints
    farthest: Ints
    nearest: Ints
    stop_dm: Ints
    arrival: Ints
    departure: Ints
    skipped: Flags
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

    def visits(self) -> tuple[Ints, Ints]:
        """Arrivals and departures that never overlap, though stops be close and fixes noisy."""
        times = ints((self.arrival, self.departure)).T.ravel()
        seen = times != UNSEEN
        times[seen] = np.minimum.accumulate(np.maximum(times[seen], self.start)[::-1])[::-1]
        return times[::2], times[1::2]

    def is_mostly(self, flag: int) -> bool:
        """Whether over half of the way was driven with this flag on its samples."""
        if not self.any_flags & flag:
            return False
        flagged = self.on_path[FLAGS, 1:] & flag > 0
        gained = np.diff(self.farthest)
        return bool(2 * gained[flagged].sum() > gained.sum())

    @property
    def seen(self) -> Flags:
        return flags((self.arrival != UNSEEN) | (self.departure != UNSEEN))


def passage_of(track: Track, network: Network) -> Passage | None:
    """None if too little of the track lies on the path to call it a run."""
    pattern = network.pattern(track.pattern)
    start_dm, end_dm = int(network.start_dm[track.pattern]), int(network.end_dm[track.pattern])
    samples, has_shape = track.samples(), bool(network.has_shape[track.pattern])
    rows = _progress_rows(samples, track.start, start_dm, has_shape)
    if len(rows) < 3:
        return None
    on_path = samples[:, rows]
    time, along = on_path[TIME], on_path[ALONG]
    farthest = np.maximum.accumulate(along)
    nearest = np.minimum.accumulate(along[::-1])[::-1]
    detour = (np.diff(rows) > 1 + _STRAY_FIXES) & has_shape

    stop_dm = ints([stop.along_dm for stop in pattern.stops])
    fits = np.array([stop.fits for stop in pattern.stops], np.bool_)
    arrival, before = _crossings(time, farthest, stop_dm - STOP_ZONE_DM, detour)
    departure, _ = _crossings(time, nearest, stop_dm + STOP_ZONE_DM, detour)
    skipped = (
        detour[before]
        & (farthest[before] < stop_dm - _DETOUR_STOP_DM)
        & (farthest[before + 1] > stop_dm + _DETOUR_STOP_DM)
    )
    arrival[:1] = departure[-1:] = UNSEEN
    arrival[~fits] = departure[~fits] = UNSEEN

    gained = np.diff(clamp(farthest, start_dm, end_dm))
    covered_dm = int(gained[~detour].sum())
    least_dm, most_dm = ((end_dm - start_dm) * percent // 100 for percent in _END_SLACK_PERCENT)
    slack_dm = min(max(_END_SLACK_DM, least_dm), most_dm)
    end_to_end = along[0] <= start_dm + slack_dm and farthest[-1] >= end_dm - slack_dm
    last = np.searchsorted(farthest, min(farthest[-1], end_dm) - STOP_ZONE_DM)
    return Passage(
        track=track,
        pattern=pattern,
        samples=samples,
        on_path=on_path,
        farthest=farthest,
        nearest=nearest,
        stop_dm=stop_dm,
        arrival=arrival,
        departure=departure,
        skipped=skipped & fits,
        start=int(departure[0] if len(departure) and departure[0] != UNSEEN else time[0]),
        end=int(arrival[-1] if len(arrival) and arrival[-1] != UNSEEN else time[last]),
        covered_dm=covered_dm,
        any_flags=int(np.bitwise_or.reduce(samples[FLAGS])),
        end_to_end=bool(end_to_end),
        complete=bool(end_to_end and covered_dm * 100 >= (end_dm - start_dm) * _COMPLETE_PERCENT),
    )


def _progress_rows(samples: Ints, start: int, start_dm: int, has_shape: bool) -> Ints:
    """The samples on the path, without spikes, from the last time that the bus was at its start."""
    matched = (samples[ALONG] > OFF_PATH) & (samples[TIME] >= start)
    if has_shape:
        matched &= samples[OFFSET] <= _BESIDE_PATH_DM * _BESIDE_PATH_DM
    rows = np.flatnonzero(matched)
    if len(rows) < 3:
        return rows
    along = samples[ALONG, rows]
    low, high = np.minimum(along[:-2], along[2:]), np.maximum(along[:-2], along[2:])
    spike = (along[1:-1] > high + _SPIKE_DM) | (along[1:-1] < low - _SPIKE_DM)
    kept = np.concatenate(([True], ~spike, [True]))
    rows, along = rows[kept], along[kept]
    # Coming back to the start cancels a departure.
    return rows[np.flatnonzero(along <= max(along.min(), start_dm) + _AT_START_DM)[-1] :]


def _crossings(time: Ints, progress: Ints, marks_dm: Ints, detour: Flags) -> tuple[Ints, Ints]:
    """When the rising `progress` passed each mark, or UNSEEN; and the sample just before."""
    after = np.searchsorted(progress, marks_dm)
    before = clamp(after - 1, 0, len(time) - 2)
    gap_s, gained = time[before + 1] - time[before], progress[before + 1] - progress[before]
    when = time[before] + gap_s * (marks_dm - progress[before]) // np.maximum(gained, 1)
    seen = (after == before + 1) & (gap_s <= _GAP_S_MAX) & ~detour[before]
    return np.where(seen, when, UNSEEN), before
