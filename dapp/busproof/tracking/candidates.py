"""Where on a pattern a fix could be. A loop or an out-and-back street gives several answers."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geometry, grid
from busproof.arithmetic.columns import Ints, ints, paired, places_in
from busproof.arithmetic.geometry import ALONG, EAST, LENGTH, NORTH
from busproof.arithmetic.lookups import members
from busproof.city.network import Network

_REACH_DM = geometry.REACH_M * 10
_HEADING_KNOWN_DM = 300  # A shorter step may be all noise.
_WRONG_WAY_COST = 1200 * 1200  # As unlikely as lying 120 m from the path.
_SAMPLES_PER_PASS = 4096  # A sample needs some 500 bytes while its segments are tried.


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
    first, count = _entries(network, key)
    passes = []
    for start in range(0, len(fix) or 1, _SAMPLES_PER_PASS):
        rows = slice(start, start + _SAMPLES_PER_PASS)
        sample, *columns = _near(network, steps, fix[rows], first[rows], count[rows])
        passes.append((sample + start, *columns))
    return Candidates(*map(np.concatenate, zip(*passes, strict=True)))


def _entries(network: Network, key: Ints) -> tuple[Ints, Ints]:
    """For each key of a pattern and a cell: its first row of `cell_segment`, and how many."""
    cell = places_in(network.cell_key, key)
    first = network.cell_first[cell]
    return first, (network.cell_first[cell + 1] - first) * (network.cell_key[cell] == key)


def _near(
    network: Network, steps: Steps, fix: Ints, first: Ints, count: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    """The columns of Candidates."""
    sample, entry = members(first, count)
    segment = network.cell_segment.take(entry)
    table = network.segments.take(segment, axis=0).T[: ALONG + 1].copy()
    point = (e5[fix].astype(np.int32).take(sample) for e5 in (steps.lat_e5, steps.lon_e5))
    along_dm, offset = geometry.project(table, *point)

    # The end of a segment is no place of its own when the next segment comes nearer.
    ahead_dm = along_dm - table[ALONG]
    joined = (sample[1:] == sample[:-1]) & (segment[1:] == segment[:-1] + 1)
    nearer_next = offset[1:] <= offset[:-1]
    kept = offset <= _REACH_DM * _REACH_DM
    kept[:-1] &= ~(joined & nearer_next & (ahead_dm == table[LENGTH])[:-1])
    kept[1:] &= ~(joined & ~nearer_next & (ahead_dm[1:] == 0))
    rows = kept.nonzero()[0]
    sample, offset = sample[rows], ints(offset[rows])
    at = fix[sample]

    moved_dm = steps.moved_dm[at]
    agreement = steps.east_dm[at] * table[EAST][rows] + steps.north_dm[at] * table[NORTH][rows]
    # Over 120 degrees from the way that the path runs.
    wrong_way = (moved_dm >= _HEADING_KNOWN_DM) & (2 * agreement < -moved_dm * table[LENGTH][rows])
    return sample, ints(along_dm[rows]), offset, offset + wrong_way * _WRONG_WAY_COST
