"""A grid of cells about 280 m high, for finding what lies near a position."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, order_of, spread

CELL_BITS = 35  # A cell's number is below 1 << CELL_BITS.
_SHIFT = 8
_COLUMN_BITS = 18
SQUARES, SQUARE_E5 = 16, 1 << _SHIFT - 2  # A cell is cut into so many, of this side.


def cell_of(lat_e5: Ints, lon_e5: Ints) -> Ints:
    return (lat_e5 + 90_00000 >> _SHIFT) << _COLUMN_BITS | (lon_e5 + 180_00000 >> _SHIFT)


def nearby_order(lat_e5: Ints, lon_e5: Ints) -> Ints:
    """The rows in an order that mostly keeps neighbours together: along Morton's curve."""
    north, east, key = lat_e5 + 90_00000, lon_e5 + 180_00000, np.zeros_like(lat_e5)
    for bit in range(_SHIFT, _SHIFT + _COLUMN_BITS):
        key |= ((north >> bit & 1) << 1 | east >> bit & 1) << 2 * bit
    return order_of(key)


def square_of(lat_e5: Ints, lon_e5: Ints) -> Ints:
    """Which of its cell's SQUARES each position lies in."""
    north, east = (axis >> _SHIFT - 2 & 3 for axis in (lat_e5 + 90_00000, lon_e5 + 180_00000))
    return north << 2 | east


def middle_of(cell: Ints, square: int) -> tuple[Ints, Ints]:
    """The middle of this square of each cell."""
    north, east = (part * SQUARE_E5 + SQUARE_E5 // 2 for part in divmod(square, 4))
    row, column = cell >> _COLUMN_BITS, cell & (1 << _COLUMN_BITS) - 1
    return (row << _SHIFT) + north - 90_00000, (column << _SHIFT) + east - 180_00000


def cells_near(
    from_lat_e5: Ints, from_lon_e5: Ints, to_lat_e5: Ints, to_lon_e5: Ints, reach_m: Ints | int
) -> tuple[Ints, Ints]:
    """Pairs (row, cell) for all cells within reach of the box around each row's two points."""
    north_e5 = reach_m * 1000 // geo.MM_PER_E5 + 1
    east_e5 = north_e5 * geo.COS_ONE // geo.bounded_cos_lat(from_lat_e5) + 1
    south_west = cell_of(
        np.maximum(np.minimum(from_lat_e5, to_lat_e5) - north_e5, -90_00000),
        np.maximum(np.minimum(from_lon_e5, to_lon_e5) - east_e5, -180_00000),
    )
    north_east = cell_of(
        np.minimum(np.maximum(from_lat_e5, to_lat_e5) + north_e5, 90_00000),
        np.minimum(np.maximum(from_lon_e5, to_lon_e5) + east_e5, 180_00000),
    )
    span = north_east - south_west
    width = (span & (1 << _COLUMN_BITS) - 1) + 1
    row, rank = spread(((span >> _COLUMN_BITS) + 1) * width)
    return row, south_west[row] + (rank // width[row] << _COLUMN_BITS) + rank % width[row]
