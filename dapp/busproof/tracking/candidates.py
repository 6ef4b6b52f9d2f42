"""Where on a pattern a fix could be. A loop or an out-and-back street gives several answers."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geometry, grid
from busproof.arithmetic.columns import Ints, paired, spread
from busproof.arithmetic.geometry import ALONG, EAST, LENGTH, NORTH
from busproof.city.network import Network

_REACH_DM = geometry.REACH_M * 10
_HEADING_KNOWN_DM = 300  # A shorter step may be all noise.
_WRONG_WAY_COST = 1200 * 1200  # As unlikely as lying 120 m from the path.
_SAMPLES_PER_PASS = 4096  # A sample needs about a kilobyte while its segments are tried.


@dataclass(frozen=True)
class Steps:
    """Fixes, each with the vehicle's move since the fix before."""

    time: Ints
    lat_e5: Ints
    lon_e5: Ints
    east_dm: Ints
    north_dm: Ints
    moved_dm: Ints


@dataclass(frozen=True)
class Candidates:
    """`sample` rises. `offset` is the squared distance, and `cost` adds heading the wrong way."""

    sample: Ints
    along_dm: Ints
    offset: Ints
    cost: Ints


def candidates(network: Network, steps: Steps, fix: Ints, pattern: Ints) -> Candidates:
    """The places near each sample, which is a fix paired with a pattern."""
    key = paired(pattern, grid.cell_of(steps.lat_e5, steps.lon_e5)[fix], grid.CELL_BITS)
    passes = []
    for first in range(0, len(fix) or 1, _SAMPLES_PER_PASS):
        rows = slice(first, first + _SAMPLES_PER_PASS)
        sample, *columns = _near(network, steps, fix[rows], key[rows])
        passes.append((sample + first, *columns))
    return Candidates(*map(np.concatenate, zip(*passes, strict=True)))


def _near(network: Network, steps: Steps, fix: Ints, key: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The columns of Candidates. `key` is each sample's pattern and cell."""
    cell = np.searchsorted(network.cell_key, key)
    first = network.cell_first[cell]
    counts = (network.cell_first[cell + 1] - first) * (network.cell_key[cell] == key)
    sample, rank = spread(counts)
    segment = network.cell_segment[first[sample] + rank]
    table = np.ascontiguousarray(network.segments.take(segment, axis=0).T, np.int64)
    at = fix[sample]
    along_dm, offset = geometry.project(table, steps.lat_e5[at], steps.lon_e5[at])

    # The end of a segment is no place of its own when the next segment comes nearer.
    ahead_dm = along_dm - table[ALONG]
    joined = (rank[1:] > 0) & (segment[1:] == segment[:-1] + 1)
    nearer_next = offset[1:] <= offset[:-1]
    kept = offset <= _REACH_DM * _REACH_DM
    kept[:-1] &= ~(joined & nearer_next & (ahead_dm == table[LENGTH])[:-1])
    kept[1:] &= ~(joined & ~nearer_next & (ahead_dm[1:] == 0))
    rows = np.flatnonzero(kept)
    table, at, offset = table[:, rows], at[rows], offset[rows]

    moved_dm = steps.moved_dm[at]
    agreement = steps.east_dm[at] * table[EAST] + steps.north_dm[at] * table[NORTH]
    # Over 120 degrees from the way that the path runs.
    wrong_way = (moved_dm >= _HEADING_KNOWN_DM) & (2 * agreement < -moved_dm * table[LENGTH])
    return sample[rows], along_dm[rows], offset, offset + wrong_way * _WRONG_WAY_COST
