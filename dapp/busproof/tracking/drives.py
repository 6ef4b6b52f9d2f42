"""Which links each vehicle's fixes show it driving, and when.

A post is passed if *any* fix before it and any later fix beyond it are close enough in time, and a
link is driven if its first post was passed and then its last. No fix ever counts against another,
and no id is read. So to leave out a fix, or an id, cannot prove more, or prove it at a better time.
"""

from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, Narrow, first_of_each, flags, groups_of, totals
from busproof.arithmetic.lookups import find, grouped, members
from busproof.arithmetic.pools import FREE, Pool
from busproof.arithmetic.tables import Rows
from busproof.tracking.streets import Streets
from busproof.tracking.ways import LINK_BITS, LINK_MASK, Joined
from busproof.wire.codes import TableFull
from busproof.wire.contract_rules import Contract

_MOVED_E5 = 90  # About 100 m. A parked bus's fixes wander less.
_LONGEST_S = 1800  # On one link, in one tunnel, or on one announced detour.
_HURRIED_PERCENT = 50  # Of the timetable's time: the least that a bus takes on a fast road.
_REPORT_S = 60  # The fixes that bear on one drive can come a report apart.
_PAIRS_MAX = 400_000  # In one pass, which bounds its memory.
_VEHICLE_PAIRS_MAX = 4_000_000  # A vehicle's are never split, so this bounds a pass at a hub.
_ROWS_MAX = 3_000_000  # Visits and links under way, of 44 bytes at most.
_NEVER_S = 1 << 30  # Later than any time that a block of vehicles counts.
_BLOCK_BITS = 9  # With those of a link, these fit a key of 31 bits.
_VEHICLE_KEYS = np.arange((1 << _BLOCK_BITS) + 1) << LINK_BITS  # The lowest of each, and the end.
# What is known of a fix besides its place. The first three are live fixes lent to late reports.
FIRST_OF_ITS_OWN, LAST_OF_ITS_OWN, BESIDE_ITS_OWN, ON_DETOUR = 1, 2, 4, 8


@dataclass(frozen=True)
class Fixes(Rows):
    """One minute's fixes. Each vehicle's stand together, in the order of time."""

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

    def later_by(self, seconds: int) -> "Drives":
        return Drives(self.device, self.link, self.left_after + seconds, self.left_by + seconds)


@dataclass(frozen=True)
class _Visits(Rows):
    """A vehicle's fixes on one link in one minute. A `key` pairs it with the link's spot."""

    key: Ints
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


@dataclass(frozen=True)
class _Bridges(Rows):
    """Ways that were driven, each with the best that the visits at its start show."""

    key: Ints  # Of the visit at its end, as are the next two.
    until: Ints
    entered_by: Ints
    first: Ints  # The way's ends in the chains.
    last: Ints
    earliest: Ints  # Of the first fixes of the visits at its start.
    latest: Ints
    left_after: Ints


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
            parts.append(replace(own, device=own.device + first))
            if block.is_empty:
                del self._blocks[first]
        return Drives.none().join(*parts).later_by(epoch_s)


class _Block:
    """Some vehicles, with their numbers and times counted from a start that keeps them small."""

    def __init__(self, streets: Streets) -> None:
        self._streets = streets
        self._recent = Pool(_Visits.none())
        self._under_way = Pool(_UnderWay.none())

    @property
    def size(self) -> int:
        return len(self._recent) + len(self._under_way)

    @property
    def is_empty(self) -> bool:
        return self._under_way.is_empty and self._recent.is_empty

    def follow(self, fixes: Fixes, contract: Contract) -> list[list[int]]:
        """Returns the long gaps that it bridged."""
        long_gaps: list[list[int]] = []
        if not len(new := self._visits(fixes, contract)):
            return long_gaps
        self._recent.add(new)
        if len(begun := np.flatnonzero(new.marks & FIRST_OF_ITS_OWN > 0)):
            self._enter(self._rows_of(new.key[begun]), new.first[begun], new.first[begun])

        # A bus stays on a link for some minutes, so each pair of links is looked up only once.
        visited, rows, bounds = grouped(self._recent.rows.key)
        visited, visits = visited[: visited.searchsorted(FREE)], np.diff(bounds)
        of_vehicle = np.diff(bounds[visited.searchsorted(_VEHICLE_KEYS)])
        for part in _passes(new, of_vehicle):
            ways = self._streets.ways.between(visited, part.key)
            way, before = members(bounds[ways.start], visits[ways.start])
            before = rows[before]
            driven = np.flatnonzero(self._is_bridged(before, part, ways, way, contract, long_gaps))
            self._pass_posts(self._bridges(before[driven], part, ways, way[driven], contract))

        if len(ended := np.flatnonzero(new.marks & LAST_OF_ITS_OWN > 0)):
            left_after = new.left_after[ended]
            self._leave(self._rows_of(new.key[ended]), new.last[ended], left_after, left_after)
        self._recent.tidy()
        self._under_way.tidy()
        return long_gaps

    def finish(self, time: int, contract: Contract) -> Drives:
        recent, under_way = self._recent.rows, self._under_way.rows
        recent.key[np.flatnonzero((recent.kept_until < time) & (recent.key != FREE))] = FREE
        used = under_way.key != FREE
        done = np.flatnonzero(used & (under_way.left < time - contract.bridge_s - _REPORT_S))
        given_up = used & (under_way.left == _NEVER_S) & (under_way.renewed < time - _LONGEST_S)
        key = under_way.key[done]
        under_way.key[done] = under_way.key[np.flatnonzero(given_up)] = FREE
        times = under_way.left_after[done], under_way.left_by[done]
        link = self._streets.link_of_spot[key & LINK_MASK]
        return Drives(key >> LINK_BITS, link, *times).widened()

    def _visits(self, fixes: Fixes, contract: Contract) -> _Visits:
        streets = self._streets
        on = streets.corridors.locate(fixes.lat_e5, fixes.lon_e5, contract.corridor_m)
        length_dm = streets.length_dm[on.link]
        ahead_dm = np.minimum(np.maximum(on.ahead_dm, 0), length_dm)
        entered = fixes.time[on.fix] - ahead_dm * streets.run_s[on.link] // length_dm
        key, rows, bounds = grouped((fixes.device << LINK_BITS)[on.fix] | streets.spot[on.link])
        link, starts, entered = streets.link_of_spot[key & LINK_MASK], bounds[:-1], entered[rows]
        first_fix, last = on.fix[rows[starts]], fixes.time[on.fix[rows[bounds[1:] - 1]]]
        marks = np.zeros(len(key), np.int64)
        if fixes.marks.any():
            marks = np.bitwise_or.reduceat(fixes.marks[on.fix[rows]], starts)
        visit, earliest, latest = groups_of(np.diff(bounds)), entered[starts], entered[starts]
        np.minimum.at(earliest, visit, entered)
        np.maximum.at(latest, visit, entered)
        may_vanish = streets.may_vanish[link] | (marks & ON_DETOUR > 0)

        is_first = first_of_each(fixes.device)
        vehicle, firsts = (is_first.cumsum() - 1)[first_fix], np.flatnonzero(is_first)
        return _Visits(
            key,
            fixes.time[first_fix],
            last,
            earliest,
            latest + streets.run_s[link],
            marks,
            last + np.where(may_vanish, _LONGEST_S, contract.bridge_s),
            *(
                edge.reduceat(degrees, firsts)[vehicle]
                for degrees in (fixes.lat_e5, fixes.lon_e5)
                for edge in (np.minimum, np.maximum)
            ),
        )

    def _is_bridged(
        self,
        before: Ints,
        new: _Visits,
        ways: Joined,
        way: Ints,
        contract: Contract,
        long_gaps: list[list[int]],
    ) -> Flags:
        """Whether the bus moved, can have driven the links between, and was not silent for long.

        Each of the visits `before` is at the start of one of the ways, which ends at a new visit.
        """
        streets, old, after = self._streets, self._recent.rows, ways.end[way]
        moved = new.north_e5[after] - old.south_e5[before] >= _MOVED_E5
        moved |= old.north_e5[before] - new.south_e5[after] >= _MOVED_E5
        moved |= new.east_e5[after] - old.west_e5[before] >= _MOVED_E5
        moved |= old.east_e5[before] - new.west_e5[after] >= _MOVED_E5

        between_dm = streets.sum_dm[ways.last] - streets.sum_dm[ways.first + 1]
        planned_s = streets.sum_s[ways.last] - streets.sum_s[ways.first + 1]
        at_most_speed_cs = -(-between_dm * 36 // contract.bridge_km_h)
        needed_cs = np.maximum(np.minimum(at_most_speed_cs, planned_s * _HURRIED_PERCENT), 1)
        had_s = new.last[after] - old.first[before]
        bridged = moved & (had_s * 100 >= needed_cs[way])

        silent_s = new.first[after] - old.last[before]
        if len(long := np.flatnonzero(bridged & (silent_s > contract.bridge_s))):
            first, last = ways.first[way[long]], ways.last[way[long]]
            hidden_s = streets.sum_hidden_s[last + 1] - streets.sum_hidden_s[first]
            allowed_s = contract.bridge_s + hidden_s + streets.astray_s[streets.chain_link[first]]
            on_detour = (old.marks[before[long]] | new.marks[after[long]]) & ON_DETOUR > 0
            bridged[long] = silent_s[long] <= np.where(on_detour, _LONGEST_S, allowed_s)
            before, after = before[long[bridged[long]]], after[long[bridged[long]]]
            gaps = new.key[after] >> LINK_BITS, old.last[before], new.first[after]
            long_gaps += np.stack(gaps, axis=1).tolist()
        return flags(bridged)

    def _bridges(
        self, before: Ints, new: _Visits, ways: Joined, way: Ints, contract: Contract
    ) -> _Bridges:
        """These ways were driven, each from these visits."""
        old, until = self._recent.rows, new.last[ways.end]
        # The bus is seen again, so a visit need no longer outlast a tunnel or a detour.
        _lower(old.kept_until, before, (until + contract.bridge_s)[way])

        never, since = _never(len(ways)), old.first[before]
        earliest, latest, left_after = never.copy(), -never, -never
        np.minimum.at(earliest, way, since)
        np.maximum.at(latest, way, since)
        np.maximum.at(left_after, way, old.left_after[before])
        ends = new.key[ways.end], until, new.entered_by[ways.end], ways.first, ways.last
        return _Bridges(*ends, earliest, latest, left_after).take(earliest < _NEVER_S)

    def _pass_posts(self, bridges: _Bridges) -> None:
        """At each post of these ways, the bus left one link and entered the next."""
        streets, posts = self._streets, bridges.last - bridges.first
        if posts.sum() > _VEHICLE_PAIRS_MAX:
            raise TableFull(f"over {_VEHICLE_PAIRS_MAX} posts passed in one pass")
        way, place = members(bridges.first, posts + 1)  # Each link of each way, in the chains.
        enters = ~first_of_each(way)
        row = self._rows_of((bridges.key & ~LINK_MASK)[way] | streets.chain_spot[place], enters)
        behind = enters[1:].nonzero()[0]  # Among those, the link behind each post.
        way = way[behind]
        post_s = streets.sum_s[1:][place[behind]]
        left_after = (bridges.left_after - streets.sum_s[1:][bridges.first])[way] + post_s
        left_by = (bridges.entered_by - streets.sum_s[bridges.last])[way] + post_s
        since, until = bridges.earliest[way], bridges.until[way]
        self._enter(row[1:][behind], since, bridges.latest[way])
        self._leave(row[behind], until, np.minimum(left_after, until), np.maximum(left_by, since))

    def _rows_of(self, key: Ints, enters: Flags | None = None) -> Ints:
        """Among the links under way. A lacking one is added if any `enters` it, or else -1."""
        row, is_there = find(self._under_way.rows.key, key)
        lacking = (~is_there).nonzero()[0]
        key, order, bounds = grouped(key[lacking])
        lacking, added, own = lacking[order], np.full(len(key), -1), groups_of(np.diff(bounds))
        new = np.arange(len(key))
        if enters is not None:
            new = np.bincount(own[enters[lacking]]).nonzero()[0]
        never = _never(len(new))
        added[new] = self._under_way.add(_UnderWay(key[new], never, -never, never, -never, never))
        row[lacking] = added[own]
        return row

    def _enter(self, row: Ints, earliest: Ints, latest: Ints) -> None:
        under_way = self._under_way.rows
        _lower(under_way.entered, row, earliest)
        waits = (under_way.left[row] == _NEVER_S).nonzero()[0]  # Only those can be given up.
        np.maximum.at(under_way.renewed, row[waits], latest[waits].astype(np.int32))

    def _leave(self, row: Ints, time: Ints, left_after: Ints, left_by: Ints) -> None:
        under_way = self._under_way.rows
        rows = ((under_way.entered[row] < time) & (row >= 0)).nonzero()[0]
        row = row[rows]
        _lower(under_way.left, row, time[rows])
        np.maximum.at(under_way.left_after, row, left_after[rows].astype(np.int32))
        np.minimum.at(under_way.left_by, row, left_by[rows].astype(np.int32))


def _lower(column: Narrow, row: Ints, values: Ints) -> None:
    """`np.minimum.at`, which does not write to the pages of rows that stay as they are."""
    lower = (values < column[row]).nonzero()[0]
    np.minimum.at(column, row[lower], values[lower].astype(np.int32))


def _never(count: int) -> Narrow:
    return np.full(count, _NEVER_S, np.int32)


def _passes(new: _Visits, of_vehicle: Ints) -> list[_Visits]:
    """The new visits, in parts of whole vehicles. `of_vehicle` counts all that each one has."""
    device = new.key >> LINK_BITS
    pairs = of_vehicle[device]
    if totals(device, pairs, len(of_vehicle)).max() > _VEHICLE_PAIRS_MAX:
        raise TableFull(f"over {_VEHICLE_PAIRS_MAX} pairs of one vehicle's visits")
    if pairs.sum() <= _PAIRS_MAX:
        return [new]
    part = np.maximum.accumulate(np.where(first_of_each(device), pairs.cumsum() // _PAIRS_MAX, 0))
    return [new.take(part == each) for each in np.unique(part).tolist()]
