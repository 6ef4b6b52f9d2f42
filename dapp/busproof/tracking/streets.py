"""A timetable's streets as links: one way along a street, from one post to the next.

A link belongs to no line. So one drive of it is one drive, however many lines it could serve, and
no id is needed to know that it was made. A pattern is a *chain* of links. Its first and its last
lead from and to its terminals, and are its own.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from busproof.arithmetic import geo, geometry, grid
from busproof.arithmetic.columns import (
    Ints,
    first_of_each,
    ints,
    paired,
    spread,
    starts_of,
    totals,
)
from busproof.arithmetic.geometry import ALONG, COS, EAST, LAT, LENGTH, LON, NORTH
from busproof.arithmetic.tables import Rows
from busproof.city.network import Network
from busproof.city.zones import Zones
from busproof.epochs.epoch import Budget
from busproof.tracking.posts import Posts, places_on
from busproof.tracking.timings import times_along
from busproof.wire.codes import TableFull

LINK_BITS = 22
_BRIDGED_LINKS_MAX = 16  # About 8 km. It bounds the table of ways.
_DIRECT_PERCENT = (
    50  # Of a way's length. If its ends are nearer, a bus at both need not have driven it.
)
_USUAL_DM_S = 60  # The pace of a pattern with no times.
_PACE_DM_S = 20, 300  # Published times are rounded, so they can imply any pace.
_CORNER_DM = 200  # How far beyond its ends a straight piece of a path still holds a fix.
_TUNNEL_DM_S = 30  # A crawl. Time for a tunnel is allowed at this pace.
_WORK_PER_PATTERN = 30
_WORK_PER_INDEX = 5000
_SIEVE_BITS = 8
_SEVERAL = np.iinfo(np.uint8).max
_ENTRIES_PER_PASS = 8192
_TRIED_MAX = 2_000_000  # Pairs of a position and a piece in its cell. It bounds the memory.
_FIXES_PER_PASS = 1024  # Keeps the temporary columns small.


@dataclass(frozen=True)
class OnLinks(Rows):
    """Fixes, each with a link that it lies on and how far along that."""

    fix: Ints
    link: Ints
    ahead_dm: Ints


class Streets:
    """Built over several inputs. The `chain_` columns hold every pattern's chain, end to end."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._posts: Posts | None = Posts(network)
        self._steps_done = 0
        self._links: dict[tuple[int, int], int] = {}
        self._chains: list[Ints] = []
        self._pieces: list[Ints] = []
        self._any_trip = np.full(len(network.line), -1, np.int64)
        self._any_trip[network.trip_pattern[::-1]] = np.arange(len(network.trip_key))[::-1]
        self._corridor_m = 0
        self._zones: Zones | None = None

    def build(self, budget: Budget) -> bool:
        """True once it is done. Every post is placed before any chain is made."""
        patterns = len(self.network.line)
        while self._posts and budget.left > 0:
            budget.spend(_WORK_PER_PATTERN)
            if self._steps_done < patterns:
                self._posts.place(self._steps_done)
            elif self._steps_done < 2 * patterns:
                self._add_chain(self._steps_done - patterns, self._posts)
            else:
                budget.spend(_WORK_PER_INDEX)
                self._finish()
            self._steps_done += 1
        return self._posts is None

    def _add_chain(self, pattern: int, posts: Posts) -> None:
        network, path = self.network, self.network.path(pattern)
        along_dm, post = posts.along(pattern)
        bounds_dm = ints([0, *along_dm, path[ALONG, -1] + path[LENGTH, -1]])
        ends = [-1 - pattern, *post.tolist(), -1 - pattern]
        known = len(self._links)
        link = ints([self._links.setdefault(pair, len(self._links)) for pair in pairwise(ends)])

        length_dm = np.maximum(np.diff(bounds_dm), 1)
        run_s = length_dm // _USUAL_DM_S
        stop_dm = ints([stop.along_dm for stop in network.pattern(pattern).stops])
        if (trip := self._any_trip[pattern]) >= 0:
            due_s = times_along(network.timing(int(network.trip_timing[trip])), stop_dm, bounds_dm)
            run_s = run_s if due_s is None else np.diff(due_s)
        run_s = np.clip(run_s, length_dm // _PACE_DM_S[1], length_dm // _PACE_DM_S[0])
        middle = places_on(path, bounds_dm[:-1] + length_dm // 2)[:2]
        # Without a shape, a bus is found only near its stops.
        astray_s = _longest_legs_dm(stop_dm, bounds_dm) // _TUNNEL_DM_S
        astray_s[:] = 0 if network.has_shape[pattern] else astray_s
        self._chains.append(np.stack((link, bounds_dm[1:], length_dm, run_s, *middle, astray_s)))

        # The first pattern to use a link gives it its shape: the pieces of path that it spans.
        new = np.unique(link, return_index=True)[1]
        new = new[link[new] >= known]
        first = np.maximum(path[ALONG].searchsorted(bounds_dm[new], "right") - 1, 0)
        row, rank = spread(np.maximum(path[ALONG].searchsorted(bounds_dm[new + 1]) - first, 0))
        piece, at = path[:, first[row] + rank], new[row]
        from_dm = np.maximum(bounds_dm[at] - piece[ALONG], -_CORNER_DM)
        to_dm = np.minimum(bounds_dm[at + 1] - piece[ALONG], piece[LENGTH] + _CORNER_DM)
        from_dm[piece[ALONG] == 0] = -geometry.REACH_M * 10  # A bus may stand beyond a terminal.
        to_dm[piece[ALONG] + piece[LENGTH] == bounds_dm[-1]] += geometry.REACH_M * 10
        piece[ALONG] -= bounds_dm[at]
        self._pieces.append(np.stack((*piece, from_dm, to_dm, link[at]))[:, piece[LENGTH] > 0])

    def _finish(self) -> None:
        counts = ints([chain.shape[1] for chain in self._chains])
        self.chain_first = starts_of(counts)
        pattern, rank = spread(counts)
        chains = np.concatenate([np.zeros((7, 0), np.int64), *self._chains], axis=1)
        self.chain_link, self.chain_end_dm = chains[:2].copy()
        _, first = np.unique(self.chain_link, return_index=True)
        self.length_dm, self.run_s, self._lat_e5, self._lon_e5, self.astray_s = chains[2:, first]
        self.sum_dm = starts_of(self.length_dm[self.chain_link])
        self.sum_s = starts_of(self.run_s[self.chain_link])
        pieces = np.concatenate([np.zeros((10, 0), np.int64), *self._pieces], axis=1)
        self._piece = np.ascontiguousarray(pieces.T, np.int32)
        self._posts, self._links, self._chains, self._pieces = None, {}, [], []
        self._find_ways(counts[pattern] - rank)

    def _find_ways(self, links_left: Ints) -> None:
        """For each pair of links, the shortest way that any pattern takes from one to the other."""
        link, parts = self.chain_link, []
        for steps in range(1, _BRIDGED_LINKS_MAX + 1):
            at = np.flatnonzero(links_left > steps)
            one, other = link[at], link[at + steps]
            way_dm = self.sum_dm[at + steps] - self.sum_dm[at + 1]
            apart_dm = geo.distance_dm(
                self._lat_e5[one], self._lon_e5[one], self._lat_e5[other], self._lon_e5[other]
            )
            middles_dm = way_dm + (self.length_dm[one] + self.length_dm[other]) // 2
            direct = (steps == 1) | (apart_dm * 100 >= middles_dm * _DIRECT_PERCENT)
            ways = np.stack((paired(other, one, LINK_BITS), way_dm, at, at + steps))
            parts.append(_shortest(ways[:, direct & (one != other)]))
        key, _, first, last = _shortest(np.concatenate(parts, axis=1))
        self._way_key = np.append(key, 1 << 62)  # The last spares a test for running off the end.
        self._way = np.stack((first, last), axis=1).astype(np.int32)
        # For a link and the low bits of another: which of the ways to the first comes from that,
        # counted from 1. 0 says that none does.
        other, one = np.divmod(key, 1 << LINK_BITS)
        self._first_way = starts_of(np.bincount(other, minlength=len(self.length_dm)))
        rank = np.minimum(np.arange(len(key)) - self._first_way[other] + 1, _SEVERAL)
        place = _sieve_place(one, other)
        self._sieve = np.zeros(len(self.length_dm) << _SIEVE_BITS, np.uint8)
        self._sieve[place] = rank
        self._sieve[place[self._sieve[place] != rank]] = _SEVERAL

    def may_lead(self, links: Ints, first: Ints, count: Ints, other: Ints) -> tuple[Ints, Ints]:
        """Pairs (row of `links`, row of `other`) among which are all those that a way joins.

        Each of `other` is tried with `count` of the links, from its `first` on. Few are joined, and
        the sieve rules most of the rest out.
        """
        ends = count.cumsum()
        row = np.arange(int(count.sum())) + (first + count - ends).repeat(count)
        place = (links & (1 << _SIEVE_BITS) - 1).take(row) + (other << _SIEVE_BITS).repeat(count)
        kept = np.flatnonzero(self._sieve.take(place) > 0)
        return row[kept], np.arange(len(other)).repeat(count)[kept]

    def ways(self, one: Ints, other: Ints) -> tuple[Ints, Ints, Ints]:
        """The rows whose links a way joins, and where in the chains that begins and ends."""
        key = paired(other, one, LINK_BITS)
        rank = self._sieve[_sieve_place(one, other)]
        entry, several = self._first_way[other] + rank - 1, np.flatnonzero(rank == _SEVERAL)
        entry[several] = self._way_key.searchsorted(key[several])
        rows = np.flatnonzero(self._way_key[entry] == key)
        first, last = ints(self._way.take(entry[rows], axis=0).T)
        return rows, first, last

    def prepare(self, corridor_m: int, zones: Zones) -> None:
        """Follow the city's settings, which may change while the timetable is in force."""
        if corridor_m != self._corridor_m:
            self._corridor_m = corridor_m
            piece = ints(self._piece.T)
            first_dm, last_dm = np.clip(piece[-3:-1], 0, piece[LENGTH])
            ends = [*_on_piece(piece, first_dm), *_on_piece(piece, last_dm)]
            row, cell = grid.cells_near(ends[0], ends[1], ends[2], ends[3], corridor_m)
            order = np.argsort(cell, kind="stable")
            self._cell, self._cell_piece = cell[order], row[order].astype(np.int32)
            self._cell_squares = np.zeros(len(order), np.uint16)
            for first in range(0, len(order), _ENTRIES_PER_PASS):
                entries = slice(first, first + _ENTRIES_PER_PASS)
                self._cell_squares[entries] = self._squares_near(entries)
        if zones is not self._zones:
            self._zones = zones
            tunnels = Zones({name: z for name, z in zones.entries.items() if z.kind == "tunnel"})
            hidden = tunnels.contain(self._lat_e5, self._lon_e5)
            hidden_s = np.where(hidden, self.length_dm // _TUNNEL_DM_S, 0)[self.chain_link]
            self.sum_hidden_s = starts_of(hidden_s)
            leads_in = hidden_s + np.append(hidden_s[1:], 0)
            self.may_vanish = totals(self.chain_link, leads_in, len(hidden)) + self.astray_s > 0

    def _squares_near(self, entries: slice) -> Ints:
        """For each pair of a cell and a piece, a bit for each square that its corridor touches."""
        piece = ints(self._piece[self._cell_piece[entries]].T)
        squares = np.zeros(piece.shape[1], np.int64)
        # How far a fix lies from its square's middle, along the piece or across it, and rounding.
        slack_dm = grid.SQUARE_E5 * geo.MM_PER_E5 // 200 + 2
        slack = (np.abs(piece[EAST]) + np.abs(piece[NORTH])) * slack_dm + piece[LENGTH]
        for square in range(grid.SQUARES):
            aside, ahead = _beside(piece, *grid.middle_of(self._cell[entries], square))
            near = aside - slack <= piece[LENGTH] * (self._corridor_m * 10)
            near &= (ahead + slack >= piece[-3] * piece[LENGTH]) & (
                ahead - slack <= piece[-2] * piece[LENGTH]
            )
            squares |= ints(near) << square
        return squares

    def locate(self, lat_e5: Ints, lon_e5: Ints, within_m: int) -> OnLinks:
        """Every link that each position lies beside, whichever way it runs."""
        parts, tried = [], 0
        for first in range(0, len(lat_e5), _FIXES_PER_PASS):
            lat, lon = (axis[first : first + _FIXES_PER_PASS] for axis in (lat_e5, lon_e5))
            cell = grid.cell_of(lat, lon)
            start = self._cell.searchsorted(cell)
            counts = self._cell.searchsorted(cell, "right") - start
            if (tried := tried + int(counts.sum())) > _TRIED_MAX:
                raise TableFull(f"over {_TRIED_MAX} pieces of street near some positions")
            fix, entry = spread(counts)
            entry += start[fix]
            in_reach = self._cell_squares[entry] >> grid.square_of(lat, lon)[fix] & 1 > 0
            rows = np.flatnonzero(in_reach | (within_m > self._corridor_m))
            fix, at = fix[rows], self._cell_piece[entry[rows]]
            piece = np.ascontiguousarray(self._piece.take(at, axis=0).T, np.int64)
            aside, ahead = _beside(piece, lat[fix], lon[fix])
            ahead_dm, (from_dm, to_dm, link) = ahead // piece[LENGTH], piece[-3:]
            near = aside <= piece[LENGTH] * (within_m * 10)
            found = OnLinks(fix + first, link, ahead_dm + piece[ALONG])
            parts.append(found.take(near & (ahead_dm >= from_dm) & (ahead_dm < to_dm)))
        return OnLinks.none().join(*parts)


def _sieve_place(one: Ints, other: Ints) -> Ints:
    return paired(other, one & (1 << _SIEVE_BITS) - 1, _SIEVE_BITS)


def _longest_legs_dm(stop_dm: Ints, bounds_dm: Ints) -> Ints:
    """For each link, the longest way from one stop to the next that it is part of."""
    overlaps = (stop_dm[:-1] <= bounds_dm[1:, None]) & (stop_dm[1:] >= bounds_dm[:-1, None])
    return ints((overlaps * np.diff(stop_dm)).max(axis=1, initial=0))


def _beside(piece: Ints, lat_e5: Ints, lon_e5: Ints) -> tuple[Ints, Ints]:
    """How far each point lies to the side of its piece, and along it: both times its length."""
    east = (lon_e5 - piece[LON]) * piece[COS] * geo.MM_PER_E5 // (100 * geo.COS_ONE)
    north = (lat_e5 - piece[LAT]) * geo.MM_PER_E5 // 100
    aside = np.abs(east * piece[NORTH] - north * piece[EAST])
    return aside, east * piece[EAST] + north * piece[NORTH]


def _on_piece(piece: Ints, ahead_dm: Ints) -> tuple[Ints, Ints]:
    north_dm, east_dm = (piece[axis] * ahead_dm // piece[LENGTH] for axis in (NORTH, EAST))
    east_e5 = east_dm * 100 * geo.COS_ONE // (geo.MM_PER_E5 * piece[COS])
    return piece[LAT] + north_dm * 100 // geo.MM_PER_E5, piece[LON] + east_e5


def _shortest(ways: Ints) -> Ints:
    """Of the columns with one key, in row 0, that with the least length, in row 1."""
    order = np.lexsort((ways[1], ways[0]))
    return ints(ways[:, order[first_of_each(ways[0, order])]])
