"""How much of the scheduled service each site would watch."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from busproof.arithmetic.columns import Flags, Ints, first_of_each, ints, spread, starts_of
from busproof_tools.sim.plane import Floats, Places

ALONG_M = 1000  # A witness covers this much of a route, before it and after it.
_CELL_M = 25  # Routes are cut into cells of at most this length.


class Route(NamedTuple):
    path: Places
    runs: float  # How often it is driven.


class Coverage:
    """A pass is the cell at which a route comes nearest to a site, each time that it is in range.

    Cells are numbered through all the routes, and each weighs the metres driven in it.
    """

    def __init__(self, routes: Sequence[Route], places: Places, range_m: int) -> None:
        self.places = places
        self.routes = [route for route in routes if route.runs and np.diff(route.path).any()]
        tree = shapely.STRtree(np.asarray(shapely.points(places.real, places.imag)))
        self.corners = [_corners(route.path) for route in self.routes]
        counts = ints([len(corners) - 1 for corners in self.corners])
        self.first_cell = starts_of(counts)
        self._cell_m = np.array([np.abs(np.diff(r.path)).sum() for r in self.routes]) / counts
        runs = np.array([route.runs for route in self.routes])
        self.driven_m: Floats = (runs * self._cell_m).repeat(counts)
        found = [np.zeros((3, 0), np.int64)]
        for number, corners in enumerate(self.corners):
            site, cell = _passes(corners, tree, range_m)
            found.append(ints([site, np.full(len(site), number), cell + self.first_cell[number]]))
        passes = np.concatenate(found, axis=1)
        site, self._route, self._cell = passes[:, np.argsort(passes[0], kind="stable")]
        self._first_pass = starts_of(np.bincount(site, minlength=len(places)))
        self.buses = np.bincount(site, runs[self._route], len(places))  # That pass each site.

    def cells(self, site: int, along_m: int = ALONG_M) -> Ints:
        """Those that lie so near to the site, along their route."""
        rows = slice(self._first_pass[site], self._first_pass[site + 1])
        route, cell = self._route[rows], self._cell[rows]
        steps = ints(along_m // self._cell_m[route])
        first = np.maximum(cell - steps, self.first_cell[route])
        end = np.minimum(cell + steps + 1, self.first_cell[route + 1])
        first[1:] = np.maximum(first[1:], end[:-1])  # A loop passes twice.
        group, rank = spread(end - first)
        return ints(first[group] + rank)

    def covered(self, sites: Iterable[int], along_m: int = ALONG_M) -> Flags:
        marked = np.zeros(len(self.driven_m), np.bool_)
        for site in sites:
            marked[self.cells(site, along_m)] = True
        return marked

    def percent(self, sites: Iterable[int]) -> float:
        return float(100 * self.driven_m[self.covered(sites)].sum() / (self.driven_m.sum() or 1))


def _corners(path: Places) -> Places:
    along_m = np.append(0, np.abs(np.diff(path)).cumsum())
    even_m = np.linspace(0, along_m[-1], int(np.ceil(along_m[-1] / _CELL_M)) + 1)
    return np.asarray(np.interp(even_m, along_m, path), np.complex128)


def _passes(corners: Places, sites: shapely.STRtree, range_m: int) -> tuple[Ints, Ints]:
    points = np.stack((corners.real, corners.imag), axis=1)
    cells = np.asarray(shapely.linestrings(np.stack((points[:-1], points[1:]), axis=1)))
    cell, site = sites.query(cells, "dwithin", range_m)
    order = np.lexsort((cell, site))
    cell, site = cell[order], site[order]
    # While a site stays in range, the cell's number rises in step with the row's.
    visit = ints(np.cumsum(first_of_each(site) | first_of_each(cell - np.arange(len(cell)))))
    apart_m = shapely.distance(cells[cell], sites.geometries[site])
    nearest = np.lexsort((apart_m, visit))[first_of_each(visit)]
    return ints(site[nearest]), ints(cell[nearest])
