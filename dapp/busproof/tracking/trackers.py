"""Follow the whole fleet's ordered progress along the patterns that it may be running.

A tracker is a vehicle paired with a pattern. It is *idle* until the vehicle has made sustained
progress, then *under way* until it arrives, turns back or stalls; its samples then become a Track.
"""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    first_of_each,
    flags,
    ints,
    least_of_each,
    paired,
    spread,
    starts_of,
)
from busproof.city.network import PATTERN_BITS, Network
from busproof.tracking.candidates import Candidates, Steps, candidates
from busproof.tracking.records import Records
from busproof.tracking.track import OFF_PATH, SAMPLE_BYTES_MAX, Track, label_entries, mirrored
from busproof.wire.codes import TableFull

STOP_ZONE_DM = 250  # A bus this near to a stop is at it.
SPEED_DM_S_MAX = 350  # 126 km/h. Faster progress is a bad fix, or another part of the path.
_SUSTAINED_DM = 3000  # Progress that starts a run; more than a move about a terminal.
_SUSTAINED_THIRDS = 1  # Of a pattern too short for that.
_SLIP_BACK_DM = 5000  # Wide enough to recover from a GPS spike along the road.
_JUMP_SLACK_DM = 1500  # What two poor fixes and a cut corner add to a step.
_ADVANCE_DM = 200  # More than a standing bus's fix wanders.
_NEAR_END_DM = 15_000  # One fix at the end finishes a run only from so near.
_TERMINAL_DM = 2500  # A bus that rests this near to the end has arrived.
_COST_PER_DM = 200  # 100 m of unexpected progress costs as much as lying 45 m from the path.
_RESTART_COST = 500 * 500  # Starting afresh elsewhere costs as much as lying 50 m from it.
_DM_PER_COST = 4  # Among equals, a run is likelier to begin early on the path.
_FORBIDDEN_COST = 1 << 34  # More than any other.

_IDLE_GAP_S_MAX = 300  # After a longer silence, a bus with no trip id starts afresh.
_STALLED_S = 1800  # No jam or tunnel holds a bus for longer.
_RESTING_S = 180  # Longer than a red light or a busy stop.
_TURNED_BACK_S = 180  # Behind its own progress for longer than a receiver errs.
_UNWANTED_S = 300  # A line's id that is gone for so long was not just dropped by the feed.
_IDLE_SAMPLES_MAX = 60  # Kept from before a run, for its first stop.
_SAMPLES_MAX = 4000  # Over five hours at the densest. It bounds the memory of one run.
_TRACKERS_MAX = 250_000  # Five for each bus of the largest fleet. It bounds their memory.
_PLACED_MAX = 1_500_000  # Pairs of a tracker and a fix in one minute, which bounds its memory.

# The rows of the table, which has a column for each tracker, in the order of KEY.
(
    _KEY,
    _GOING,
    _ALONG,  # At the last match.
    _LOW,  # Where the run began.
    _HIGH,  # The farthest point that two matches in a row reached.
    _MATCHED_AT,
    _STARTED_AT,
    _ADVANCED_AT,
    _BEHIND_SINCE,  # Near the path but out of order since then, or 0.
    _WANTED_AT,
    _CLAIMED,
    _REJECTED,
    _KEPT,  # How many of its latest samples are its record.
    _LABEL,  # That of its last sample. It is written once a sample has another.
    _LABELS,  # How many were written.
    _DONE,
) = range(16)


@dataclass(frozen=True)
class Placed:
    """One epoch's samples, in the order of their trackers, and where each was matched."""

    tracker: Ints
    fix: Ints
    along_dm: Ints
    offset: Ints


class Trackers:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._sustained_dm = np.minimum(network.length_dm * _SUSTAINED_THIRDS // 3, _SUSTAINED_DM)
        self._table = np.zeros((_DONE + 1, 0), np.int64)
        self._records = Records()

    @property
    def device(self) -> Ints:
        return ints(self._table[_KEY] >> PATTERN_BITS)

    @property
    def pattern(self) -> Ints:
        return ints(self._table[_KEY] & (1 << PATTERN_BITS) - 1)

    @property
    def size_bytes(self) -> int:
        """The most that the samples can take. Filing copies them, so the latest count twice."""
        return (int(self._table[_KEPT].sum()) + self._records.unfiled_samples) * SAMPLE_BYTES_MAX

    def advancing(self, time: int) -> Flags:
        """Which trackers are under way and have gained ground of late."""
        return flags(self._table[_GOING] & (self._table[_ADVANCED_AT] >= time - _RESTING_S))

    def is_advancing(self, device: Ints, pattern: Ints, time: int) -> Flags:
        return among(self._table[_KEY][self.advancing(time)], paired(device, pattern, PATTERN_BITS))

    def drives_on(self, device: Ints, pattern: Ints, since: Ints, time: int) -> Flags:
        """Which of these pairs gained ground in this minute, in a run begun before `since`."""
        table = self._table
        if not (len(device) and table.size):
            return np.zeros(len(device), np.bool_)
        key = paired(device, pattern, PATTERN_BITS)
        own = table[:, np.minimum(table[_KEY].searchsorted(key), table.shape[1] - 1)]
        under_way = (own[_KEY] == key) & (own[_GOING] > 0) & (own[_STARTED_AT] < since)
        mid_run = own[_HIGH] < self._network.end_dm[pattern] - _TERMINAL_DM
        return flags(under_way & mid_run & (own[_ADVANCED_AT] >= time))

    def progress(self, device: Ints, pattern: Ints) -> tuple[Flags, Ints, Ints]:
        """Which of these pairs are under way, and where and when those were last matched."""
        going, key = self._table[:, self._table[_GOING] > 0], paired(device, pattern, PATTERN_BITS)
        found = among(going[_KEY], key)
        last = going[:, np.searchsorted(going[_KEY], key[found])]
        return found, last[_ALONG], last[_MATCHED_AT]

    def under_way_since(self, device: int | None = None) -> int | None:
        """The earliest start among the runs under way: one vehicle's, or anyone's."""
        table = self._table
        if device is not None:
            bounds = device << PATTERN_BITS, device + 1 << PATTERN_BITS
            table = table[:, slice(*np.searchsorted(table[_KEY], bounds).tolist())]
        starts = table[_STARTED_AT, table[_GOING] > 0]
        return int(starts.min()) if len(starts) else None

    def want(self, device: Ints, pattern: Ints, time: int) -> None:
        """Keep or create a tracker for each of these pairs."""
        key = np.sort(paired(device, pattern, PATTERN_BITS))
        key = key[first_of_each(key)]
        at = self._table[_KEY].searchsorted(key)
        known = np.append(self._table[_KEY], -1)[at] == key
        new = key[~known]
        if len(new) + self._table.shape[1] > _TRACKERS_MAX:
            raise TableFull(f"over {_TRACKERS_MAX} trackers")
        self._table[_WANTED_AT][at[known]] = time
        if len(new):
            fresh = np.zeros((_DONE + 1, len(new)), np.int64)
            fresh[_KEY], fresh[_ALONG], fresh[_WANTED_AT] = new, OFF_PATH, time
            self._table = np.insert(self._table, at[~known], fresh, axis=1)

    def distrust(self, devices: Ints) -> None:
        self._table[_REJECTED] |= np.isin(self.device, devices)

    def step(self, steps: Steps, first_fix: Ints, fix_count: Ints, claimed: Flags) -> Placed:
        """Match one minute's fixes, given each tracker's range of them, in the order of time."""
        if fix_count.sum() > _PLACED_MAX:
            raise TableFull(f"over {_PLACED_MAX} samples in a minute")
        tracker, rank = spread(fix_count)
        fix, rank = first_fix[tracker] + rank, rank.astype(np.int8)
        self._table[_CLAIMED] = np.where(self._table[_GOING], self._table[_CLAIMED], 0) | claimed
        pattern = self.pattern
        found = candidates(self._network, steps, fix, pattern[tracker])
        found_rank = rank[found.sample]
        placed = Placed(tracker, fix, np.full(len(fix), OFF_PATH, np.int64), np.zeros_like(fix))
        for turn in range(int(fix_count.max(initial=0))):
            rows = (found_rank == turn).nonzero()[0]
            if len(rows):
                self._match(steps, placed, found, rows, pattern)
        return placed

    def _match(
        self, steps: Steps, placed: Placed, found: Candidates, rows: Ints, patterns: Ints
    ) -> None:
        """Choose the likeliest candidate for one fix of each tracker."""
        table, network = self._table, self._network
        sample, along = found.sample[rows], found.along_dm[rows]
        tracker, fix = placed.tracker[sample], placed.fix[sample]
        pattern, time = patterns[tracker], steps.time[fix]
        going, gained = table[_GOING][tracker] > 0, along - table[_ALONG][tracker]
        gap_s = time - table[_MATCHED_AT][tracker]
        is_patient = (table[_CLAIMED][tracker] > 0) & (gap_s <= _STALLED_S)
        follows = np.abs(gained) <= gap_s * SPEED_DM_S_MAX + _JUMP_SLACK_DM
        follows &= going | is_patient | (gap_s <= _IDLE_GAP_S_MAX)
        # A run cannot begin at the pattern's end, so at a loop's terminal the start is chosen.
        allowed = ~going & (
            along <= network.end_dm[pattern] - self._sustained_dm[pattern] * ~follows
        )
        allowed |= going & follows & (along >= table[_HIGH][tracker] - _SLIP_BACK_DM)

        best = first_of_each(sample)
        best[:-1] &= best[1:]  # Most samples have one candidate, and leave nothing to choose.
        if len(at := (~best).nonzero()[0]):
            surprise = np.abs(gained[at] - steps.moved_dm[fix[at]]) * _COST_PER_DM
            idle_cost = np.where(follows[at], np.minimum(surprise, _RESTART_COST), _RESTART_COST)
            idle_cost += along[at] // _DM_PER_COST
            cost = found.cost[rows[at]] + np.where(going[at], surprise, idle_cost)
            cost = np.minimum(cost, _FORBIDDEN_COST - 1) + _FORBIDDEN_COST * ~allowed[at]
            best[at[least_of_each(sample[at], cost)]] = True

        if len(behind := (best & going & ~allowed).nonzero()[0]):
            at_origin = along[behind] <= network.start_dm[pattern[behind]] + _SUSTAINED_DM
            self._note_behind(tracker[behind], time[behind], at_origin)
            placed.along_dm[sample[behind]] = mirrored(along[behind])
        at = (best & allowed).nonzero()[0]
        sample, along = sample[at], along[at]
        placed.along_dm[sample], placed.offset[sample] = along, found.offset[rows[at]]
        self._progress(tracker[at], time[at], along, follows[at], pattern[at])

    def _note_behind(self, tracker: Ints, time: Ints, at_origin: Flags) -> None:
        since = self._table[_BEHIND_SINCE][tracker]
        turned = (since > 0) & (at_origin | (time - since >= _TURNED_BACK_S))
        self._table[_DONE][tracker[turned]] = 1
        self._table[_BEHIND_SINCE][tracker] = np.where(since > 0, since, time)

    def _progress(
        self, tracker: Ints, time: Ints, along: Ints, follows: Flags, pattern: Ints
    ) -> None:
        table, network = self._table, self._network
        idle, low, high = table[_GOING][tracker] == 0, table[_LOW][tracker], table[_HIGH][tracker]
        reached = np.where(follows, np.minimum(along, table[_ALONG][tracker]), along)
        start_dm = network.start_dm[pattern]
        starting = idle & (~follows | (along <= np.maximum(low, start_dm) + _ADVANCE_DM))
        low = np.where(idle & (~follows | (along < low)), along, low)
        advanced = idle | (reached >= high + _ADVANCE_DM)
        high = np.where(advanced, reached, high)
        going = ~idle | (high - np.maximum(low, start_dm) >= self._sustained_dm[pattern])
        end_dm = network.end_dm[pattern]
        arrived = going & (along >= end_dm - STOP_ZONE_DM) & (high >= end_dm - _NEAR_END_DM)

        table[_ALONG][tracker], table[_MATCHED_AT][tracker] = along, time
        table[_LOW][tracker], table[_HIGH][tracker], table[_GOING][tracker] = low, high, going
        started, moved = starting.nonzero()[0], advanced.nonzero()[0]
        table[_STARTED_AT][tracker[started]], table[_REJECTED][tracker[started]] = time[started], 0
        table[_ADVANCED_AT][tracker[moved]] = time[moved]
        table[_BEHIND_SINCE][tracker] = 0
        table[_DONE][tracker[arrived]] = 1

    def record(self, count: Ints, entries: Ints, label: Ints) -> None:
        """Add the epoch's samples to the records, given each tracker's count of them and label."""
        table, tracker = self._table, count.nonzero()[0]
        count, label, samples = count[tracker], label[tracker], len(entries)
        before, going = table[_KEPT][tracker], table[_GOING][tracker] > 0
        kept = before + count
        table[_KEPT][tracker] = np.where(going, kept, np.minimum(kept, _IDLE_SAMPLES_MAX))
        table[_DONE][tracker[going & (kept >= _SAMPLES_MAX)]] = 1

        changed = (label != table[_LABEL][tracker]) & (before > 0)
        if changed.any():
            old = label_entries(table[_LABEL][tracker[changed]])
            at = starts_of(count)[:-1][changed]
            entries = np.insert(entries.ravel(), 2 * at.repeat(2), old.ravel())
            table[_LABELS][tracker[changed]] += 1
        table[_LABEL][tracker] = label
        self._records.add(table[_KEY][tracker], starts_of(count + changed), entries, samples)

    def file(self) -> None:
        if self._records.is_due:
            self._records.file(self._table[_KEY], _entries_kept(self._table))

    def finish(self, time: int | None) -> list[Track]:
        """Remove the trackers that are over at this time (None: all), and return their runs."""
        table = self._table
        going = table[_GOING] > 0
        over = np.ones(len(going), np.bool_)
        if time is not None:
            resting_s, unwanted_s = time - table[_ADVANCED_AT], time - table[_WANTED_AT]
            at_terminal = table[_HIGH] >= self._network.end_dm[self.pattern] - _TERMINAL_DM
            # A silent vehicle may be in a tunnel; one that reports another line has moved on.
            moved_on = (unwanted_s > _UNWANTED_S) & (
                table[_MATCHED_AT] > table[_WANTED_AT] + _UNWANTED_S
            )
            stalled = (resting_s > _STALLED_S) | (at_terminal & (resting_s > _RESTING_S))
            over = (table[_DONE] > 0) | np.where(
                going, stalled | moved_on, unwanted_s > _UNWANTED_S
            )
        if not over.any():
            return []
        self._table = table.compress(~over, axis=1)
        self._records.drop(table[_KEY][over & ~going])
        ended = table[:, over & going]
        records = self._records.take(ended[_KEY], _entries_kept(ended))
        tracks = []
        for row, record, label in zip(
            ended.T.tolist(), records, label_entries(ended[_LABEL]).astype("<i8"), strict=True
        ):
            device, pattern = divmod(row[_KEY], 1 << PATTERN_BITS)
            span = row[_STARTED_AT], row[_ADVANCED_AT], row[_HIGH] - row[_LOW]
            marks = bool(row[_CLAIMED]), bool(row[_REJECTED])
            tracks.append(
                Track(device, pattern, *span, *marks, row[_KEPT], record + label.tobytes())
            )
        return tracks


def _entries_kept(table: Ints) -> Ints:
    """Enough to hold each tracker's samples, and the labels among them."""
    return ints(table[_KEPT] + np.minimum(table[_LABELS], table[_KEPT]))
