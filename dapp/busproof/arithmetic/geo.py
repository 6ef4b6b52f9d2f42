"""Distances in integers. Positions are in 0.00001 degrees (e5), lengths in decimetres (dm).

The earth is taken as flat around each pair of points, which errs by under 1% within a city.
Decimetres keep the square of any distance on earth inside 64 bits.
"""

import numpy as np

from busproof.arithmetic.columns import Ints, ints, starts_of

MM_PER_E5 = 1112
COS_ONE = 1 << 15
_COS_STEP_E5 = 10_000


def _cosine(tenths_of_degree: int) -> int:
    one = 1 << 40
    angle = tenths_of_degree * 3_454_217_652_358 // 1800  # Pi, scaled by `one`.
    total = term = one
    for power in range(2, 18, 2):
        term = -term * angle * angle // (one * one * power * (power - 1))
        total += term
    return max(1, total * COS_ONE // one)


_COSINES = ints([_cosine(tenths) for tenths in range(901)])


def cos_lat(lat_e5: Ints) -> Ints:
    """The cosine of each latitude, scaled by COS_ONE."""
    return ints(_COSINES.take((np.abs(lat_e5) + _COS_STEP_E5 // 2) // _COS_STEP_E5))


def bounded_cos_lat(lat_e5: Ints) -> Ints:
    """The same with a floor, which bounds what is divided by it. It holds up to 83 degrees."""
    return np.maximum(cos_lat(lat_e5), COS_ONE // 8)


def offset_dm(
    from_lat_e5: Ints, from_lon_e5: Ints, to_lat_e5: Ints, to_lon_e5: Ints
) -> tuple[Ints, Ints]:
    """How far east and north the second points lie from the first."""
    east_e5 = to_lon_e5 - from_lon_e5
    if (np.abs(east_e5) > 180_00000).any():
        east_e5 = (east_e5 + 180_00000) % 360_00000 - 180_00000
    east_dm = east_e5 * cos_lat(from_lat_e5) * MM_PER_E5 // (100 * COS_ONE)
    return east_dm, (to_lat_e5 - from_lat_e5) * MM_PER_E5 // 100


def hypot(east: Ints, north: Ints) -> Ints:
    """The length of each vector, to within one unit or three parts in a million."""
    a, b = np.abs(east), np.abs(north)
    square = a * a + b * b
    root = np.maximum(a, b) + (3 * np.minimum(a, b) >> 3) + 1
    root += square // root
    root >>= 1
    root += square // np.maximum(root, 1)
    root >>= 1
    return ints(root)


def distance_dm(from_lat_e5: Ints, from_lon_e5: Ints, to_lat_e5: Ints, to_lon_e5: Ints) -> Ints:
    return hypot(*offset_dm(from_lat_e5, from_lon_e5, to_lat_e5, to_lon_e5))


def apart_dm(one: tuple[int, int], other: tuple[int, int]) -> int:
    """The distance between two positions, each as (lat_e5, lon_e5)."""
    return int(distance_dm(*ints((*one, *other))[:, None])[0])


def along_dm(lat_e5: Ints, lon_e5: Ints) -> Ints:
    """The distance along a path at each of its points."""
    return starts_of(distance_dm(lat_e5[:-1], lon_e5[:-1], lat_e5[1:], lon_e5[1:]))
