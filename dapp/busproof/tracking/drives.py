"""Which links each vehicle's fixes show it driving, and when.

A post is passed if *any* fix before it and any later fix beyond it are close enough in time, and a
link is driven if its first post was passed and then its last. No fix ever counts against another,
and no id is read. So to leave out a fix, or an id, cannot prove more, or prove it at a better time.
"""

from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    clamp,
    first_of_each,
    flags,
    ints,
    paired,
    spread,
    starts_of,
)
from busproof.arithmetic.tables import Rows
from busproof.tracking.streets import LINK_BITS, Streets
from busproof.wire.codes import TableFull
from busproof.wire.contract_rules import Contract

_MOVED_E5 = 90  # About 100 m. A parked bus's fixes wander less.
_LONGEST_S = 1800  # On one link, in one tunnel, or on one announced detour.
_HURRIED_PERCENT = 50  # Of the timetable's time: the least that a bus takes on a fast road.
_REPORT_S = 60  # The fixes that bear on one drive can come a report apart.
_PAIRS_MAX = 400_000  # In one pass, which bounds its memory.
_VEHICLE_PAIRS_MAX = 4_000_000  # A vehicle's are never split, so this bounds a pass at a hub.
_ROWS_MAX = 3_000_000  # Visits and links under way, of 48 bytes at most.
_NEVER_S = 1 << 30  # Later than any time that a block of vehicles counts.
_BLOCK_BITS = 8  # With those of a link, these fit a key of 32 bits.
# What is known of a fix besides its place. The first three are live fixes lent to late reports.
FIRST_OF_ITS_OWN, LAST_OF_ITS_OWN, BESIDE_ITS_OWN, ON_DETOUR = 1, 2, 4, 8


@dataclass(frozen=True)
class Fixes(Rows):
    """One minute's fixes. Each vehicle's stand together."""

    device: Ints
    time: Ints
    lat_e5: Ints
    lon_e5: Ints
    marks: Ints


@dataclass(frozen=True)
class Drives(Rows):
    """The bus left the link no sooner than `left_after`, and no later than `left_by`.

    Each is the best that any fix shows, so with many fixes `left_after` can be the later one.
    """

    device: Ints
    link: Ints
    left_after: Ints
    left_by: Ints


@dataclass(frozen=True)
class _Visits(Rows):
    """A vehicle's fixes on one link in one minute."""

    device: Ints
    link: Ints
    first: Ints
    last: Ints
    entered_by: Ints  # When it would have passed the link's ends, at the timetable's pace.
    left_after: Ints
    marks: Ints
    kept_until: Ints
    south_e5: Ints  # The box around all of the vehicle's fixes in that minute.
    north_e5: Ints
    west_e5: Ints
    east_e5: Ints


@dataclass(frozen=True)
class _UnderWay(Rows):
    """Links that a vehicle has entered, by their `key`. `left` is _NEVER_S until it has left."""

    key: Ints
    entered: Ints  # The earliest fix that shows it, and the latest.
    renewed: Ints
    left: Ints
    left_after: Ints
    left_by: Ints


class Driving:
    """The fleet is followed in blocks, so that each reuses the pages that the last one wrote."""

    def __init__(self, streets: Streets) -> None:
        self._streets = streets
        self._blocks: dict[int, _Block] = {}  # By their first device.
        self._epoch_s = 0
        self._bridged: list[tuple[int, int, int]] = []

    @property
    def size(self) -> int:
        return sum(block.size for block in self._blocks.values())

    def follow(self, fixes: Fixes, contract: Contract) -> None:
        if len(fixes) and not self._blocks:
            self._epoch_s = int(fixes.time[0])
        firsts = fixes.device >> _BLOCK_BITS << _BLOCK_BITS
        order = np.argsort(firsts, kind="stable")
        size = self.size
        for rows in np.split(order, np.flatnonzero(first_of_each(firsts[order])))[1:]:
            own, first = fixes.take(rows), int(firsts[rows[0]])
            own = replace(own, device=own.device - first, time=own.time - self._epoch_s)
            if first not in self._blocks:
                self._blocks[first] = _Block(self._streets)
            size -= self._blocks[first].size
            for device, start, end in self._blocks[first].follow(own, contract):
                self._bridged.append((device + first, start + self._epoch_s, end + self._epoch_s))
            if (size := size + self._blocks[first].size) > _ROWS_MAX:
                raise TableFull(f"over {_ROWS_MAX} visits and links under way")

    def take_bridged(self) -> list[tuple[int, int, int]]:
        """The device, start and end of each gap of over `bridge_s` that was still bridged."""
        bridged, self._bridged = self._bridged, []
        return bridged

    def finish(self, time: int | None, contract: Contract) -> Drives:
        """The drives to which no fix from this time on (None: ever) can add."""
        epoch_s, parts = self._epoch_s, []
        since_s = _NEVER_S - 1 if time is None else min(time - epoch_s, _NEVER_S - 1)
        for first, block in sorted(self._blocks.items()):
            own = block.finish(since_s, contract)
            times = own.left_after + epoch_s, own.left_by + epoch_s
            parts.append(Drives(own.device + first, own.link, *times))
            if block.is_empty:
                del self._blocks[first]
        return Drives.none().join(*parts)


class _Block:
    """Some vehicles, with their numbers and times counted from a start that keeps them small."""

    def __init__(self, streets: Streets) -> None:
        self._streets = streets
        self._recent = _Visits.none()
        self._under_way = _UnderWay.none()
        self._since_s = -_NEVER_S  # Visits that were kept until before this are as good as gone.

    @property
    def size(self) -> int:
        return len(self._recent) + len(self._under_way)

    @property
    def is_empty(self) -> bool:
        return not (len(self._under_way) or (self._recent.kept_until >= self._since_s).any())

    def follow(self, fixes: Fixes, contract: Contract) -> list[list[int]]:
        """Returns the long gaps that it bridged."""
        bridged: list[list[int]] = []
        new = self._visits(fixes, contract)
        kept = self._recent.take(self._recent.kept_until >= self._since_s)
        every, self._under_way = kept.join(new).widened(), self._under_way.widened()
        self._since_s = -_NEVER_S
        order = np.argsort(every.device, kind="stable")
        self._recent = every = every.take(order)
        is_new = np.flatnonzero(order >= len(every) - len(new))
        begun = new.take(new.marks & FIRST_OF_ITS_OWN > 0)
        self._enter(paired(begun.device, begun.link, LINK_BITS), begun.first)

        # Whole vehicles at a time, as many as stay within the bound.
        counts = np.bincount(every.device)
        pairs = counts * np.bincount(new.device, minlength=len(counts))
        if pairs.max(initial=0) > _VEHICLE_PAIRS_MAX:
            raise TableFull(f"over {_VEHICLE_PAIRS_MAX} pairs of one vehicle's visits")
        part = counts[every.device[is_new]].cumsum() // _PAIRS_MAX
        part = np.maximum.accumulate(np.where(first_of_each(every.device[is_new]), part, 0))
        for after in np.split(is_new, np.flatnonzero(np.diff(part)) + 1):
            device = every.device[after]
            own = starts_of(counts)[device], counts[device]
            before, row = self._streets.may_lead(every.link, *own, every.link[after])
            bridged += self._pass_posts(before, after[row], contract)

        ended = new.take(new.marks & LAST_OF_ITS_OWN > 0)
        key = paired(ended.device, ended.link, LINK_BITS)
        self._leave(key, ended.last, ended.left_after, ended.left_after)
        self._recent, self._under_way = self._recent.narrowed(), self._under_way.narrowed()
        return bridged

    def finish(self, time: int, contract: Contract) -> Drives:
        under_way = self._under_way
        done = under_way.left < time - contract.bridge_s - _REPORT_S
        given_up = (under_way.left == _NEVER_S) & (under_way.renewed < time - _LONGEST_S)
        self._under_way = under_way.take(~(done | given_up))
        self._since_s = max(self._since_s, time)
        device, link = np.divmod(under_way.key[done], 1 << LINK_BITS)
        return Drives(device, link, under_way.left_after[done], under_way.left_by[done]).widened()

    def _visits(self, fixes: Fixes, contract: Contract) -> _Visits:
        streets = self._streets
        on = streets.locate(fixes.lat_e5, fixes.lon_e5, contract.corridor_m)
        if not len(on):
            return _Visits.none()
        key = paired(fixes.device[on.fix], on.link, LINK_BITS)
        order = np.argsort(key, kind="stable")
        on, starts = on.take(order), np.flatnonzero(first_of_each(key[order]))
        length_dm, run_s, time = (
            streets.length_dm[on.link],
            streets.run_s[on.link],
            fixes.time[on.fix],
        )
        entered = time - np.minimum(np.maximum(on.ahead_dm, 0), length_dm) * run_s // length_dm
        fix, link, last = on.fix[starts], on.link[starts], np.maximum.reduceat(time, starts)
        marks = np.bitwise_or.reduceat(fixes.marks[on.fix], starts)
        may_vanish = streets.may_vanish[link] | (marks & ON_DETOUR > 0)

        is_first = first_of_each(fixes.device)
        vehicle, firsts = (is_first.cumsum() - 1)[fix], np.flatnonzero(is_first)
        return _Visits(
            fixes.device[fix],
            link,
            np.minimum.reduceat(time, starts),
            last,
            np.minimum.reduceat(entered, starts),
            np.maximum.reduceat(entered, starts) + streets.run_s[link],
            marks,
            last + np.where(may_vanish, _LONGEST_S, contract.bridge_s),
            *(
                edge.reduceat(degrees, firsts)[vehicle]
                for degrees in (fixes.lat_e5, fixes.lon_e5)
                for edge in (np.minimum, np.maximum)
            ),
        )

    def _pass_posts(self, before: Ints, after: Ints, contract: Contract) -> list[list[int]]:
        """These are pairs of one vehicle's visits. Note the posts between those that are joined."""
        streets, visits = self._streets, self._recent
        rows = np.flatnonzero(
            (visits.first[before] < visits.last[after])
            & (visits.link[before] != visits.link[after])
        )
        joined, first, last = streets.ways(visits.link[before[rows]], visits.link[after[rows]])
        before, after = before[rows[joined]], after[rows[joined]]
        rows = np.flatnonzero(self._is_bridged(before, after, first, last, contract))
        before, after, first, last = before[rows], after[rows], first[rows], last[rows]
        # The bus is seen again, so a visit need no longer outlast a tunnel or a detour.
        np.minimum.at(visits.kept_until, before, visits.last[after] + contract.bridge_s)

        if (last - first).sum() > _VEHICLE_PAIRS_MAX:
            raise TableFull(f"over {_VEHICLE_PAIRS_MAX} posts passed in one pass")
        gaps = np.stack((visits.device[after], visits.last[before], visits.first[after]), axis=1)
        long_gaps: list[list[int]] = gaps[gaps[:, 2] - gaps[:, 1] > contract.bridge_s].tolist()

        pair, step = spread(last - first)
        before, after, first, last = before[pair], after[pair], first[pair], last[pair]
        beyond = first + step + 1  # In the chains, the link beyond each post.
        device, since, until = visits.device[after], visits.first[before], visits.last[after]
        left_after = visits.left_after[before] + streets.sum_s[beyond] - streets.sum_s[first + 1]
        left_by = visits.entered_by[after] - streets.sum_s[last] + streets.sum_s[beyond]
        self._enter(paired(device, streets.chain_link[beyond], LINK_BITS), since)
        key = paired(device, streets.chain_link[beyond - 1], LINK_BITS)
        self._leave(key, until, np.minimum(left_after, until), np.maximum(left_by, since))
        return long_gaps

    def _is_bridged(
        self, before: Ints, after: Ints, first: Ints, last: Ints, contract: Contract
    ) -> Flags:
        """Whether the bus moved, was not silent for long, and can have driven the links between."""
        streets, visits = self._streets, self._recent
        moved_e5 = np.maximum(
            visits.north_e5[after] - visits.south_e5[before],
            visits.north_e5[before] - visits.south_e5[after],
        )
        np.maximum(moved_e5, visits.east_e5[after] - visits.west_e5[before], out=moved_e5)
        np.maximum(moved_e5, visits.east_e5[before] - visits.west_e5[after], out=moved_e5)

        allowed_s = contract.bridge_s + streets.sum_hidden_s[last + 1] - streets.sum_hidden_s[first]
        allowed_s += streets.astray_s[visits.link[before]]
        allowed_s[(visits.marks[before] | visits.marks[after]) & ON_DETOUR > 0] = _LONGEST_S
        silent_s = visits.first[after] - visits.last[before]

        had_s = visits.last[after] - visits.first[before]
        between_dm = streets.sum_dm[last] - streets.sum_dm[first + 1]
        planned_s = streets.sum_s[last] - streets.sum_s[first + 1]
        plausible = between_dm * 36 <= had_s * contract.bridge_km_h * 100
        plausible |= had_s * 100 >= planned_s * _HURRIED_PERCENT
        return flags((moved_e5 >= _MOVED_E5) & (silent_s <= allowed_s) & plausible)

    def _enter(self, key: Ints, time: Ints) -> None:
        if len(new := np.unique(key[~among(self._under_way.key, key)])):
            never = np.full(len(new), _NEVER_S)
            every = self._under_way.join(_UnderWay(new, never, -never, never, -never, never))
            self._under_way = every.take(np.argsort(every.key, kind="stable"))
        row = self._under_way.key.searchsorted(key)
        np.minimum.at(self._under_way.entered, row, time)
        np.maximum.at(self._under_way.renewed, row, time)

    def _leave(self, key: Ints, time: Ints, left_after: Ints, left_by: Ints) -> None:
        under_way = self._under_way
        if not len(under_way):
            return
        row = clamp(ints(under_way.key.searchsorted(key)), 0, len(under_way) - 1)
        rows = np.flatnonzero((under_way.key[row] == key) & (under_way.entered[row] < time))
        np.minimum.at(under_way.left, row[rows], time[rows])
        np.maximum.at(under_way.left_after, row[rows], left_after[rows])
        np.minimum.at(under_way.left_by, row[rows], left_by[rows])
