"""A pattern's path as short segments, the cells near each, and the distance to them."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo, grid
from busproof.arithmetic.columns import Ints, Narrow, ints, spread

REACH_M = 150  # A fix this near to a path can count as progress along it.
_SEGMENT_DM_MAX = 3000  # Keeps each segment in few cells.
_PAIRS_PER_PASS = 100_000

# The rows of a table of segments, which has one column for each segment.
LAT, LON, COS, EAST, NORTH, LENGTH, ALONG = range(7)


@dataclass(frozen=True)
class Path:
    """`cell` is sorted, and `cell_segment` names a segment that passes near that cell."""

    segments: Ints
    cell: Ints
    cell_segment: Ints


def path_of(lat_e5: Ints, lon_e5: Ints) -> Path:
    along_dm = geo.along_dm(lat_e5, lon_e5)
    pieces = np.diff(along_dm) // _SEGMENT_DM_MAX + 1
    leg, piece = spread(pieces)

    def cut(column: Ints) -> Ints:
        return np.append(column[leg] + np.diff(column)[leg] * piece // pieces[leg], column[-1])

    lat, lon, along = cut(lat_e5), cut(lon_e5), cut(along_dm)
    ends = lat[:-1], lon[:-1], lat[1:], lon[1:]
    east, north = geo.offset_dm(*ends)
    segments = np.stack(
        (lat[:-1], lon[:-1], geo.cos_lat(lat[:-1]), east, north, np.diff(along), along[:-1])
    )
    segment, cell = grid.cells_near(*ends, REACH_M)
    order = np.argsort(cell, kind="stable")
    return Path(segments, cell[order], segment[order])


def from_start_dm(segments: Narrow, lat_e5: Narrow, lon_e5: Narrow) -> tuple[Narrow, Narrow]:
    """How far east and north each point lies from the start of its segment.

    Here and in `project`, 32 bits are enough if each point is in a cell near its segment.
    """
    east = ints((lon_e5 - segments[LON]) * segments[COS])
    east *= geo.MM_PER_E5
    east //= 100 * geo.COS_ONE
    return east.astype(segments.dtype, copy=False), (lat_e5 - segments[LAT]) * geo.MM_PER_E5 // 100


def project(segments: Narrow, lat_e5: Narrow, lon_e5: Narrow) -> tuple[Narrow, Narrow]:
    """For each segment and its point: how far along the path it is, and its distance squared."""
    east, north = from_start_dm(segments, lat_e5, lon_e5)
    length = np.maximum(segments[LENGTH], 1)
    ahead = (east * segments[EAST] + north * segments[NORTH]) // length
    ahead = np.minimum(np.maximum(ahead, 0), segments[LENGTH])
    east -= segments[EAST] * ahead // length
    north -= segments[NORTH] * ahead // length
    return segments[ALONG] + ahead, east * east + north * north


def nearest(segments: Ints, lat_e5: Ints, lon_e5: Ints) -> tuple[Ints, Ints]:
    """`project` onto the nearest part of the whole path, for one or more points."""
    step = max(_PAIRS_PER_PASS // segments.shape[1], 1)
    parts = []
    for first in range(0, len(lat_e5), step):
        rows = slice(first, first + step)
        along_dm, square = project(segments, lat_e5[rows, None], lon_e5[rows, None])
        best = np.arange(len(square)), square.argmin(axis=1)
        parts.append((along_dm[best], square[best]))
    along_dm, square = np.concatenate(parts, axis=1)
    return along_dm, square
