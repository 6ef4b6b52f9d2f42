"""Inexact lateration (Loivos et al., section 4.1): where a vehicle was, by who heard it."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import ints
from busproof.wire.notice_base import Point

_WITNESSES_MIN = 3  # As in the paper.
_MOMENT_S = 10  # Sightings this close to one moment are put together.
_CRUISE_DM_S = 150  # Widens the circle of a witness that heard it a little earlier or later.
# Sixteen directions, scaled by 1000. Each witness's circle is replaced by the polygon around it.
_QUADRANT = ((1000, 0), (924, 383), (707, 707), (383, 924))
_HALF = (*_QUADRANT, *((-north, east) for east, north in _QUADRANT))
_DIRECTIONS = ints((*_HALF, *((-east, -north) for east, north in _HALF)))

_Corner = tuple[int, int]


def best_moment(sightings: list[Point]) -> int:
    """The row of the sighting that has the most others near it in time; the first among equals."""
    time = ints([point.time for point in sightings])
    return int((np.abs(time[:, None] - time) <= _MOMENT_S).sum(axis=0).argmax())


def region(sightings: list[Point], centre: Point, reach_dm: int) -> list[_Corner]:
    """The corners, as (lat_e5, lon_e5), of the area within reach of all who heard at that moment.

    There are none if too few did, or if they have no area in common.
    """
    near = [point for point in sightings if abs(point.time - centre.time) <= _MOMENT_S]
    if len(near) < _WITNESSES_MIN:
        return []
    time, lat_e5, lon_e5 = ints(near).T
    origin = ints([centre.lat_e5]), ints([centre.lon_e5])
    east_dm, north_dm = geo.offset_dm(*origin, lat_e5, lon_e5)
    radius_dm = reach_dm + np.abs(time - centre.time) * _CRUISE_DM_S
    along = _DIRECTIONS[:, :1] * east_dm + _DIRECTIONS[:, 1:] * north_dm
    limits = (along + radius_dm * 1000).min(axis=1)
    side = 2 * reach_dm
    corners = [(-side, -side), (side, -side), (side, side), (-side, side)]
    for (east, north), limit in zip(_DIRECTIONS.tolist(), limits.tolist(), strict=True):
        corners = _cut(corners, [x * east + y * north - limit for x, y in corners])
    east_scale = geo.MM_PER_E5 * int(geo.cos_lat(origin[0])[0])
    outline = dict.fromkeys(
        (
            centre.lat_e5 + y * 100 // geo.MM_PER_E5,
            centre.lon_e5 + x * 100 * geo.COS_ONE // east_scale,
        )
        for x, y in corners
    )
    return list(outline) if len(outline) > 2 else []


def _cut(corners: list[_Corner], beyond: list[int]) -> list[_Corner]:
    """The part of a convex polygon on the near side of a line, by how far each corner is beyond."""
    kept = []
    for at, ((x, y), here) in enumerate(zip(corners, beyond, strict=True)):
        (from_x, from_y), before = corners[at - 1], beyond[at - 1]
        if (before > 0) != (here > 0):
            span = before - here
            kept.append(
                (from_x + (x - from_x) * before // span, from_y + (y - from_y) * before // span)
            )
        if here <= 0:
            kept.append((x, y))
    return kept
