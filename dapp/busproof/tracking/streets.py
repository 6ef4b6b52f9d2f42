"""A timetable's streets as links: one way along a street, from one post to the next.

A link belongs to no line. So one drive of it is one drive, however many lines it could serve, and
no id is needed to know that it was made. A pattern is a *chain* of links. Its first and its last
lead from and to its terminals, and are its own.
"""

from itertools import pairwise

import numpy as np

from busproof.arithmetic import geometry, grid
from busproof.arithmetic.columns import (
    Ints,
    ints,
    spread,
    starts_of,
    totals,
)
from busproof.arithmetic.geometry import ALONG, LENGTH
from busproof.city.network import Network
from busproof.city.zones import Zones
from busproof.epochs.epoch import Budget
from busproof.tracking.corridors import Corridors
from busproof.tracking.posts import Posts, places_on
from busproof.tracking.timings import times_along
from busproof.tracking.ways import Ways

_USUAL_DM_S = 60  # The pace of a pattern with no times.
_PACE_DM_S = 20, 300  # Published times are rounded, so they can imply any pace.
_CORNER_DM = 200  # How far beyond its ends a straight piece of a path still holds a fix.
_TUNNEL_DM_S = 30  # A crawl. Time for a tunnel is allowed at this pace.
_WORK_PER_PATTERN = 30
_WORK_PER_INDEX = 5000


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
        chains = np.concatenate([np.zeros((7, 0), np.int64), *self._chains], axis=1)
        self.chain_link, self.chain_end_dm = chains[:2].copy()
        _, first = np.unique(self.chain_link, return_index=True)
        self.length_dm, self.run_s, self._lat_e5, self._lon_e5, self.astray_s = chains[2:].take(
            first, axis=1
        )
        self.sum_dm = starts_of(self.length_dm[self.chain_link])
        self.sum_s = starts_of(self.run_s[self.chain_link])
        self.corridors = Corridors(
            np.concatenate([np.zeros((10, 0), np.int64), *self._pieces], axis=1)
        )
        self._posts, self._links, self._chains, self._pieces = None, {}, [], []
        # Following vehicles is quicker with a second number for each link, near its neighbours'.
        self.link_of_spot = by_spot = grid.nearby_order(self._lat_e5, self._lon_e5)
        self.spot = np.argsort(by_spot, kind="stable")
        self.chain_spot = self.spot[self.chain_link]
        facts = (column[by_spot] for column in (self.length_dm, self._lat_e5, self._lon_e5))
        self.ways = Ways(self.chain_spot, spread(counts)[1], *facts)

    def prepare(self, corridor_m: int, zones: Zones) -> None:
        """Follow the city's settings, which may change while the timetable is in force."""
        self.corridors.set_width(corridor_m)
        if zones is not self._zones:
            self._zones = zones
            tunnels = Zones({name: z for name, z in zones.entries.items() if z.kind == "tunnel"})
            hidden = tunnels.contain(self._lat_e5, self._lon_e5)
            hidden_s = np.where(hidden, self.length_dm // _TUNNEL_DM_S, 0)[self.chain_link]
            self.sum_hidden_s = starts_of(hidden_s)
            leads_in = hidden_s + np.append(hidden_s[1:], 0)
            self.may_vanish = totals(self.chain_link, leads_in, len(hidden)) + self.astray_s > 0


def _longest_legs_dm(stop_dm: Ints, bounds_dm: Ints) -> Ints:
    """For each link, the longest way from one stop to the next that it is part of."""
    overlaps = (stop_dm[:-1] <= bounds_dm[1:, None]) & (stop_dm[1:] >= bounds_dm[:-1, None])
    return ints((overlaps * np.diff(stop_dm)).max(axis=1, initial=0))
