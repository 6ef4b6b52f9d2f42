"""Posts along the streets, about 500 m apart. Patterns that share a street share its posts."""

from collections import defaultdict

import numpy as np

from busproof.arithmetic import geo, geometry, grid
from busproof.arithmetic.columns import Ints, first_of_each, ints, least_of_each, paired, spread
from busproof.arithmetic.geometry import ALONG, EAST, LAT, LENGTH, LON, NORTH
from busproof.city.network import Network

APART_DM_MAX = 6000  # What one lost stretch costs, against the memory of a day's drives.
_FROM_TERMINAL_DM = 5000  # Buses turn and sign on within this, and get as far between two fixes.
_AT_TERMINAL_DM = 4000  # Another pattern's post serves as the first or last only if further off.
_SHORT_PERCENT = 25  # Of a pattern too short for those two.
_SAME_STREET_DM = 500  # Two drawings of one street differ by less.
_SAME_WAY_PERMILLE = 700  # The cosine of 45 degrees.
_SAME_PASS_DM = 2000  # A loop that passes a post again does so further along than this.


class Posts:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._by_cell: defaultdict[int, list[int]] = defaultdict(list)
        self._places = np.zeros((0, 4), np.int32)  # Position, and heading in thousandths.

    def place(self, pattern: int) -> None:
        """Add the posts that the pattern lacks."""
        first_dm, last_dm = self._span(pattern, _FROM_TERMINAL_DM)
        if first_dm >= last_dm:
            return
        had = self.along(pattern)[0].tolist()
        marks = list(had)
        if len(had) < 2 or had[0] > first_dm + APART_DM_MAX // 2:
            marks.append(first_dm)
        if len(had) < 2 or had[-1] < last_dm - APART_DM_MAX // 2:
            marks.append(last_dm)
        marks_dm = np.unique(ints(marks))
        gap_dm = np.diff(marks_dm)
        pieces = (gap_dm - 1) // APART_DM_MAX + 1
        gap, piece = spread(pieces)
        wanted_dm = np.append(marks_dm[gap] + gap_dm[gap] * piece // pieces[gap], marks_dm[-1])
        places = places_on(self._network.path(pattern), np.setdiff1d(wanted_dm, ints(had)))
        for number, cell in enumerate(grid.cell_of(*places[:2]).tolist(), len(self._places)):
            self._by_cell[cell].append(number)
        self._places = np.concatenate((self._places, places.T.astype(np.int32)))

    def along(self, pattern: int) -> tuple[Ints, Ints]:
        """How far along the pattern each post stands that it passes, rising; and which post."""
        network = self._network
        bounds = paired(ints([pattern, pattern + 1]), ints(0), grid.CELL_BITS)
        first, end = network.cell_key.searchsorted(bounds)
        cells = (network.cell_key[first:end] - bounds[0]).tolist()
        near = [
            (row, post) for row, c in enumerate(cells, first) for post in self._by_cell.get(c, ())
        ]
        cell, post = ints(near).reshape(-1, 2).T
        row, rank = spread(network.cell_first[cell + 1] - network.cell_first[cell])
        path = ints(network.segments[network.cell_segment[network.cell_first[cell[row]] + rank]].T)
        post = post[row]
        lat_e5, lon_e5, east, north = ints(self._places[post].T)
        along_dm, square = geometry.project(path, lat_e5, lon_e5)
        first_dm, last_dm = self._span(pattern, _AT_TERMINAL_DM)
        fits = east * path[EAST] + north * path[NORTH] > path[LENGTH] * _SAME_WAY_PERMILLE
        fits &= (square <= _SAME_STREET_DM**2) & (along_dm >= first_dm) & (along_dm <= last_dm)
        rows = np.flatnonzero(fits)
        if len(rows):
            rows = rows[np.lexsort((along_dm[rows], post[rows]))]
            new_pass = first_of_each(post[rows])
            new_pass[1:] |= np.diff(along_dm[rows]) > _SAME_PASS_DM
            rows = rows[least_of_each(ints(new_pass.cumsum()), square[rows])]
            rows = rows[np.lexsort((post[rows], along_dm[rows]))]
        return along_dm[rows], post[rows]

    def _span(self, pattern: int, margin_dm: int) -> tuple[int, int]:
        network = self._network
        short_dm = int(network.length_dm[pattern]) * _SHORT_PERCENT // 100
        margin_dm = margin_dm * min(short_dm, _FROM_TERMINAL_DM) // _FROM_TERMINAL_DM
        return int(network.start_dm[pattern]) + margin_dm, int(network.end_dm[pattern]) - margin_dm


def places_on(path: Ints, along_dm: Ints) -> Ints:
    """Four rows: the position at each distance along a path, and its heading in thousandths."""
    at = path[:, np.maximum(path[ALONG].searchsorted(along_dm, "right") - 1, 0)]
    length_dm = np.maximum(at[LENGTH], 1)
    east, north = at[EAST] * 1000 // length_dm, at[NORTH] * 1000 // length_dm
    ahead_dm, per_e5 = along_dm - at[ALONG], geo.MM_PER_E5 * 10
    lon_e5 = at[LON] + east * ahead_dm * geo.COS_ONE // (per_e5 * at[geometry.COS])
    return np.stack((at[LAT] + north * ahead_dm // per_e5, lon_e5, east, north))
