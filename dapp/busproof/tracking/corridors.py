"""Which links a position lies beside: the straight pieces of the streets, filed by grid square."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo, grid
from busproof.arithmetic.columns import (
    Flags,
    Ints,
    Narrow,
    first_of_each,
    ints,
    places_in,
    starts_of,
)
from busproof.arithmetic.geometry import ALONG, COS, EAST, LAT, LENGTH, LON, NORTH, from_start_dm
from busproof.arithmetic.lookups import members
from busproof.arithmetic.tables import Rows
from busproof.wire.codes import TableFull

# A piece is a segment and three more rows: how far along it its link holds fixes, and that link.
_FROM, _TO, _LINK = range(ALONG + 1, ALONG + 4)
_WHOLE_CELL = grid.SQUARES  # A cell has a list of pieces for each square, and then this one.
_CELLS_PER_PASS = 256
_TRIED_MAX = 2_000_000  # Pairs of a position and a piece near it. It bounds the memory.


@dataclass(frozen=True)
class OnLinks(Rows):
    """Fixes, each with a link that it lies on and how far along that."""

    fix: Ints
    link: Ints
    ahead_dm: Ints


class Corridors:
    def __init__(self, pieces: Ints) -> None:
        # Rows of 32 bytes are gathered in one move each, and neighbours share a line of cache.
        pieces = pieces[:, grid.nearby_order(pieces[LAT], pieces[LON])]
        self._shape = np.ascontiguousarray(pieces[[*range(ALONG), _FROM, _TO]].T, np.int32)
        self._place = np.ascontiguousarray(pieces[[_LINK, ALONG]].T, np.int32)
        self._width_m = 0

    def set_width(self, width_m: int) -> None:
        """List the pieces whose corridor touches each square."""
        if width_m == self._width_m:
            return
        self._width_m = width_m
        piece, cell = self._by_cell()
        first = np.flatnonzero(first_of_each(cell))
        bounds = np.append(first, len(cell))
        counts, listed = [], []
        for at in range(0, len(first), _CELLS_PER_PASS):
            own = bounds[at : at + _CELLS_PER_PASS + 1]
            rows = slice(own[0], own[-1])
            square, row = np.nonzero(self._touches(piece[rows], cell[rows]))
            place = np.arange(len(own) - 1).repeat(np.diff(own))[row] * (_WHOLE_CELL + 1) + square
            counts.append(np.bincount(place))
            listed.append(piece[rows][row[np.argsort(place.astype(np.uint16), kind="stable")]])
        # A last cell above all others, with empty lists, stands for every cell that has none.
        self._cell = np.append(cell[first], 1 << 62)
        counts.append(np.zeros(_WHOLE_CELL + 1, np.int64))
        self._first = starts_of(np.concatenate(counts)).astype(np.int32)
        self._listed = np.concatenate([piece[:0], *listed])

    def _by_cell(self) -> tuple[Ints, Ints]:
        """Pairs (piece, cell) for the cells near each piece, in the order of the cells."""
        piece = ints(self._shape.T)
        first_dm, last_dm = np.clip(piece[-2:], 0, piece[LENGTH])
        ends = *_on_piece(piece, first_dm), *_on_piece(piece, last_dm)
        row, cell = grid.cells_near(*ends, self._width_m)
        order = np.argsort(cell, kind="stable")
        return row.astype(np.min_scalar_type(len(self._shape)))[order], cell[order]

    def _touches(self, rows: Ints, cell: Ints) -> Flags:
        """A row for each list of a cell: whether each of these pieces belongs on it."""
        piece = ints(self._shape[rows].T)
        from_dm, to_dm = piece[-2:]
        # How far a fix lies from its square's middle, along the piece or across it, and rounding.
        slack_dm = grid.SQUARE_E5 * geo.MM_PER_E5 // 200 + 2
        slack = (np.abs(piece[EAST]) + np.abs(piece[NORTH])) * slack_dm + piece[LENGTH]
        touches = np.ones((_WHOLE_CELL + 1, len(rows)), np.bool_)
        for square in range(grid.SQUARES):
            aside, ahead = _beside(piece, *grid.middle_of(cell, square))
            touches[square] = (
                (aside - slack <= piece[LENGTH] * (self._width_m * 10))
                & (ahead + slack >= from_dm * piece[LENGTH])
                & (ahead - slack <= to_dm * piece[LENGTH])
            )
        return touches

    def locate(self, lat_e5: Ints, lon_e5: Ints, within_m: int) -> OnLinks:
        """Every link that each position lies beside, whichever way it runs."""
        cell = grid.cell_of(lat_e5, lon_e5)
        row = places_in(self._cell, cell)
        lists = np.where(self._cell[row] == cell, row, len(self._cell) - 1) * (_WHOLE_CELL + 1)
        lists += _WHOLE_CELL if within_m > self._width_m else grid.square_of(lat_e5, lon_e5)
        first = ints(self._first[lists])
        counts = self._first[lists + 1] - first
        if counts.sum() > _TRIED_MAX:
            raise TableFull(f"over {_TRIED_MAX} pieces of street near some positions")
        fix, tried = members(first, counts)
        tried = ints(self._listed.take(tried))

        # A piece is at most 300 m long and these fixes are near it, so 32 bits hold each product.
        piece = self._shape.take(tried, axis=0).T.copy()
        aside, ahead = _beside(piece, *(e5.astype(np.int32).take(fix) for e5 in (lat_e5, lon_e5)))
        (from_dm, to_dm), length_dm = piece[-2:], piece[LENGTH]
        near = aside <= length_dm * (within_m * 10)
        rows = (near & (ahead >= from_dm * length_dm) & (ahead < to_dm * length_dm)).nonzero()[0]
        link, along_dm = self._place.take(tried.take(rows), axis=0).T
        return OnLinks(
            fix.take(rows), ints(link), ahead.take(rows) // length_dm.take(rows) + along_dm
        )


def _beside(piece: Narrow, lat_e5: Narrow, lon_e5: Narrow) -> tuple[Ints, Ints]:
    """How far each point lies to the side of its piece, and along it: both times its length."""
    east, north = from_start_dm(piece, lat_e5, lon_e5)
    aside = np.abs(east * piece[NORTH] - north * piece[EAST])
    return aside, east * piece[EAST] + north * piece[NORTH]


def _on_piece(piece: Ints, ahead_dm: Ints) -> tuple[Ints, Ints]:
    north_dm, east_dm = (piece[axis] * ahead_dm // piece[LENGTH] for axis in (NORTH, EAST))
    east_e5 = east_dm * 100 * geo.COS_ONE // (geo.MM_PER_E5 * piece[COS])
    return piece[LAT] + north_dm * 100 // geo.MM_PER_E5, piece[LON] + east_e5
