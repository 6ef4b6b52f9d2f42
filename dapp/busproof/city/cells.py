"""Which segments of each pattern pass near each cell. It is quicker to work out than to keep."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic import geometry, grid
from busproof.arithmetic.columns import Ints, first_of_each, ints, paired, spread

_RANK_BITS = 13  # A path has under 6,000 segments: one for each point, and for each 300 m.
_SEGMENTS_PER_PASS = 2048
_START = [geometry.LAT, geometry.LON]


class Cells(NamedTuple):
    """`key` is a pattern and a cell, sorted. Its segments stand in `segment` from `first` on."""

    key: Ints
    first: Ints
    segment: NDArray[np.int32]


def cells_of(segments: NDArray[np.int32], first_segment: Ints, last_point: Ints) -> Cells:
    """The last two go by pattern. It gives the cells of `geometry.path_of`, for many paths."""
    cuts = np.flatnonzero(first_of_each(first_segment[:-1] // _SEGMENTS_PER_PASS)).tolist()
    keys, firsts, members, entries = [], [], [np.zeros(0, np.int32)], 0
    for first, end in pairwise([*cuts, len(last_point)]):
        bounds = first_segment[first : end + 1]
        lat_e5, lon_e5 = starts = ints(segments[bounds[0] : bounds[-1], _START].T)
        to_lat_e5, to_lon_e5 = ends = np.roll(starts, -1, axis=1)
        ends[:, bounds[1:] - bounds[0] - 1] = last_point[first:end].T
        row, cell = grid.cells_near(lat_e5, lon_e5, to_lat_e5, to_lon_e5, geometry.REACH_M)
        pattern, rank = spread(np.diff(bounds))
        owner = paired(pattern + first, rank, grid.CELL_BITS + _RANK_BITS)
        found = np.sort(owner[row] | cell << _RANK_BITS)
        key = found >> _RANK_BITS
        segment = first_segment[key >> grid.CELL_BITS] + (found & (1 << _RANK_BITS) - 1)
        rows = np.flatnonzero(first_of_each(key))
        keys.append(key[rows])
        firsts.append((rows + entries).astype(np.int32))
        members.append(segment.astype(np.int32))
        entries += len(found)
    # A last key above all others spares every search a test for running off the end.
    return Cells(
        np.concatenate((*keys, ints([1 << 62]))),
        np.concatenate((*firsts, ints([entries] * 2))),
        np.concatenate(members),
    )
