"""Garages and terminals: which positions lie in one."""

import numpy as np

from busproof.arithmetic import geo, grid
from busproof.arithmetic.columns import Flags, Ints, ints, matches
from busproof.wire.admin import Zone


class Zones:
    def __init__(self, entries: dict[str, Zone]) -> None:
        self.entries = entries
        areas = [zone.area for zone in entries.values()]
        self._lat_e5 = lat_e5 = ints([area.lat_e5 for area in areas])
        self._lon_e5 = lon_e5 = ints([area.lon_e5 for area in areas])
        self._radius_m = ints([area.radius_m for area in areas])
        zone, cell = grid.cells_near(lat_e5, lon_e5, lat_e5, lon_e5, self._radius_m)
        order = np.argsort(cell, kind="stable")
        self._cell, self._zone = cell[order], zone[order]

    def contain(self, lat_e5: Ints, lon_e5: Ints) -> Flags:
        inside = np.zeros(len(lat_e5), np.bool_)
        if self.entries:
            point, entry = matches(self._cell, grid.cell_of(lat_e5, lon_e5))
            zone = self._zone[entry]
            distance_dm = geo.distance_dm(
                self._lat_e5[zone], self._lon_e5[zone], lat_e5[point], lon_e5[point]
            )
            inside[point[distance_dm <= self._radius_m[zone] * 10]] = True
        return inside
