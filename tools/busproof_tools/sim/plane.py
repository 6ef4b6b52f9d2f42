"""Positions in metres on a flat map, as complex numbers: east + north * 1j."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Ints, ints
from busproof.arithmetic.geo import MM_PER_E5

Floats = NDArray[np.float64]
Places = NDArray[np.complex128]

_M_PER_E5 = MM_PER_E5 / 1000


@dataclass(frozen=True)
class Plane:
    """The map whose origin is this point."""

    lat_e5: int
    lon_e5: int

    def places(self, lat_e5: Ints, lon_e5: Ints) -> Places:
        east = (lon_e5 - self.lon_e5) * self._east_m_per_e5
        return np.asarray(east + 1j * (lat_e5 - self.lat_e5) * _M_PER_E5, np.complex128)

    def degrees(self, places: Places) -> tuple[Ints, Ints]:
        lat_e5 = ints(np.rint(places.imag / _M_PER_E5)) + self.lat_e5
        lon_e5 = ints(np.rint(places.real / self._east_m_per_e5)) + self.lon_e5
        return np.clip(lat_e5, -90_00000, 90_00000), np.clip(lon_e5, -180_00000, 180_00000)

    @property
    def _east_m_per_e5(self) -> float:
        return _M_PER_E5 * math.cos(math.radians(self.lat_e5 / 1e5))
