"""Simplify a shape, and fit a whole sequence of stops along it in order."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from numpy.typing import NDArray

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.wire.timetable import POINTS_MAX

FIT_M_MAX = 100  # A stop further than this from the shape is a poor fit.
_TOLERANCES_M = (5, 10, 20)  # The coarser ones are for shapes that keep too many points.
_SHORTCUT_M_MAX = 30
_END_PULL = 0.05  # Draws the first and last stop to their own end of a loop.
_KERB_M = 2
_WRONG_SIDE_M = 12
_RIVAL_COST_M = 5
_RIVAL_APART_M = 150
_FAR_SHARE_MAX = 0.25
_END_M_MAX = 500

_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Points:
    lat_e5: Ints
    lon_e5: Ints

    def along_dm(self) -> Ints:
        return geo.along_dm(self.lat_e5, self.lon_e5)


@dataclass(frozen=True)
class Fit:
    along_dm: Ints
    far: Flags  # Too far from the shape, or out of order on it.
    ambiguous: Flags  # The shape passes twice, and either pass would do.
    holds: bool  # Whether the shape can be the way that a bus takes to these stops.


def simplified(shape: Points) -> Points | None:
    """None if the shape is a single point, or too winding to publish."""
    moves = np.append(True, (np.diff(shape.lat_e5) != 0) | (np.diff(shape.lon_e5) != 0))
    shape = Points(shape.lat_e5[moves], shape.lon_e5[moves])
    if len(shape.lat_e5) < 2:
        return None
    plane = _plane(shape, shape)
    for tolerance_m in _TOLERANCES_M:
        kept = _corners(plane, tolerance_m)
        if len(kept) <= POINTS_MAX:
            return Points(shape.lat_e5[kept], shape.lon_e5[kept])
    return None


def _corners(plane: _Floats, tolerance_m: int) -> Ints:
    """Douglas-Peucker drops a spur that retraces its street, so legs that lose length are split."""
    along_m = np.append(0, np.cumsum(np.hypot(*np.diff(plane, axis=0).T)))
    numbered = np.column_stack((plane, np.arange(len(plane))))
    kept: set[int] = set()
    pieces = [(0, len(plane) - 1)]
    while pieces:
        first, last = pieces.pop()
        line = shapely.LineString(numbered[first : last + 1])
        line = shapely.simplify(line, tolerance_m, preserve_topology=False)
        found = shapely.get_coordinates(line, include_z=True)[:, 2].astype(np.int64)
        corners = np.union1d(found, [first, last])
        kept.update(corners.tolist())
        lost_m = np.diff(along_m[corners]) - np.hypot(*np.diff(plane[corners], axis=0).T)
        for leg in np.flatnonzero(lost_m > _SHORTCUT_M_MAX):
            start, end = corners[leg : leg + 2].tolist()
            pieces += pairwise((start, (start + end) // 2, end))
    return ints(sorted(kept))


def fit_stops(shape: Points, stops: Points) -> Fit:
    """Every segment is a candidate for every stop; the cheapest choice in order wins."""
    corners, places = _plane(shape, shape), _plane(stops, shape)
    legs = np.diff(corners, axis=0)
    square = np.maximum((legs**2).sum(axis=1), 1e-9)
    east, north = (places[:, axis, None] - corners[None, :-1, axis] for axis in (0, 1))
    share = np.clip((east * legs[:, 0] + north * legs[:, 1]) / square, 0, 1)
    distance_m = np.hypot(east - share * legs[:, 0], north - share * legs[:, 1])
    left_m = (north * legs[:, 0] - east * legs[:, 1]) / np.sqrt(square)
    corner_m = shape.along_dm() / 10
    along_m = corner_m[:-1] + share * np.diff(corner_m)

    pull_m = np.zeros_like(along_m)
    pull_m[0] += np.minimum(_END_PULL * along_m[0], FIT_M_MAX)
    pull_m[-1] += np.minimum(_END_PULL * (corner_m[-1] - along_m[-1]), FIT_M_MAX)
    # The cap keeps one misplaced stop from dragging its neighbours with it.
    cost_m = np.minimum(distance_m, 2 * FIT_M_MAX) + distance_m / 1000 + pull_m
    stop = np.arange(len(places))
    choice = _cheapest(_totals(cost_m, along_m), along_m)
    side = np.sign(left_m) * (np.abs(left_m) > _KERB_M)
    kerb = side[stop, choice].sum()
    if abs(kerb) > len(stop) / 3:  # Most stops are on one side, which tells the passes apart.
        cost_m += _WRONG_SIDE_M * (side * np.sign(kerb) < 0)
    totals = _totals(cost_m, along_m)
    choice = _cheapest(totals, along_m)

    chosen_m = along_m[stop, choice]
    through = totals + _totals(cost_m[::-1, ::-1], -along_m[::-1, ::-1])[::-1, ::-1] - cost_m
    rivals = through <= through[stop, choice, None] + _RIVAL_COST_M
    rivals &= np.abs(along_m - chosen_m[:, None]) > _RIVAL_APART_M
    near = distance_m[stop, choice] <= FIT_M_MAX
    ordered_m = _in_order(chosen_m, near)
    off_m = np.hypot(distance_m[stop, choice], ordered_m - chosen_m)
    far = off_m > FIT_M_MAX
    along_dm = np.rint(ordered_m * 10).astype(np.int64)
    return Fit(along_dm, far, rivals.any(axis=1) & ~far, _holds(far, off_m))


def _holds(far: Flags, off_m: _Floats) -> bool:
    """A lone far stop may be misplaced. Two together, or a far terminal, blame the shape."""
    few = far.sum() <= max(_FAR_SHARE_MAX * len(far), len(far) > 2)
    return bool(few and not (far[1:] & far[:-1]).any() and off_m[[0, -1]].max() <= _END_M_MAX)


def _step_back_m(before_m: _Floats, after_m: _Floats) -> _Floats:
    return np.clip(before_m - after_m, 0, 2 * FIT_M_MAX)


def _totals(cost_m: _Floats, along_m: _Floats) -> _Floats:
    """For each stop and segment, the least cost of the stops up to it if it lies there."""
    totals = cost_m.copy()
    for stop in range(1, len(totals)):
        before = totals[stop - 1] + _step_back_m(along_m[stop - 1], along_m[stop])
        np.minimum(before[1:], np.minimum.accumulate(totals[stop - 1])[:-1], out=before[1:])
        totals[stop] += before
    return totals


def _cheapest(totals: _Floats, along_m: _Floats) -> Ints:
    choice = [int(totals[-1].argmin())]
    for stop in range(len(totals) - 2, -1, -1):
        segment = choice[-1]
        options = totals[stop, : segment + 1].copy()
        options[-1] += _step_back_m(along_m[stop, segment], along_m[stop + 1, segment])
        choice.append(int(options.argmin()))
    return ints(choice[::-1])


def _in_order(along_m: _Floats, near: Flags) -> _Floats:
    """Distances that never fall. A far stop gives way to the near ones around it."""
    next_near_m = np.minimum.accumulate(np.where(near, along_m, np.inf)[::-1])[::-1]
    return np.maximum.accumulate(np.where(near, along_m, np.minimum(along_m, next_near_m)))


def _plane(points: Points, around: Points) -> _Floats:
    """Metres east and north."""
    metres = geo.MM_PER_E5 / 1000
    east = (points.lon_e5 - around.lon_e5[0]) * np.cos(np.radians(around.lat_e5.mean() / 1e5))
    return np.column_stack((east * metres, (points.lat_e5 - around.lat_e5[0]) * metres))
