"""The streets of the generated city: a bent grid, with lines that meet at terminals."""

import math
from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof_tools.sim.plane import Floats, Places, Plane

BLOCK_M = 400
_CENTRE = Plane(-12_60000, -45_30000)  # Open country, so that no real street lies beneath.
_AVENUE_EVERY = 3
_NAMES_TEXT = (
    "Acácia Aroeira Baobá Buriti Cajueiro Carnaúba Cedro Copaíba Embaúba Figueira Flamboyant"
    " Goiabeira Imbuia Ingá Ipê Jabuticaba Jacarandá Jatobá Jequitibá Juazeiro Laranjeira"
    " Macaúba Mangueira Oiti Paineira Palmeira Pequi Peroba Pitanga Sapucaia Tamarindo Umbu"
)
_NAMES = _NAMES_TEXT.split()

Corner = tuple[int, int]


@dataclass(frozen=True)
class Route:
    """The corners that a line passes, one block apart. A ring ends where it starts."""

    corners: list[Corner]

    @property
    def is_ring(self) -> bool:
        return self.corners[0] == self.corners[-1]


class Streets:
    def __init__(self, radius_blocks: int, terminals: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._turn = rng.uniform(0.1, 0.6)
        self._phases = rng.uniform(0, 2 * math.pi, 4)
        # A sunflower spiral spreads the terminals evenly, a little closer towards the centre.
        rank = np.arange(terminals)
        distance = radius_blocks * (rank / terminals) ** 0.6
        angle = rank * 2.39996 + self._phases[0]
        places = np.stack((1.2 * distance * np.cos(angle), 0.85 * distance * np.sin(angle)), 1)
        self._terminals = ints(np.unique(np.rint(places), axis=0))

    def route(self, blocks: int) -> Route:
        """A way of about this length between two terminals, with a few turns."""
        origin = self._terminals[self._rng.integers(len(self._terminals))]
        apart = np.abs(self._terminals - origin).sum(axis=1)
        # Of the terminals at the right distance, those nearer the centre draw more lines.
        misfit = np.abs(apart - blocks) / blocks + 9 * (apart < 2)
        misfit += self._rng.uniform(0, 0.12, len(apart))
        misfit += 0.1 * np.hypot(*self._terminals.T) / np.abs(self._terminals).max()
        target = self._terminals[np.argmin(misfit)]
        turns = 1 + blocks // 20
        xs, ys = (self._turns(int(a), int(b), turns) for a, b in zip(origin, target, strict=True))
        waypoints = [(xs[0], ys[0])]
        east_first = self._rng.random() < 0.5
        for x, y in zip(xs[1:], ys[1:], strict=True):
            waypoints += [(x, waypoints[-1][1]) if east_first else (waypoints[-1][0], y), (x, y)]
        return Route(_walk(waypoints))

    def ring(self, blocks: int) -> Route:
        """A loop of about this length from a terminal, towards the centre and back."""
        x, y = self._terminals[self._rng.integers(len(self._terminals))].tolist()
        width = max(1, round(blocks * self._rng.uniform(0.18, 0.32)))
        height = max(1, blocks // 2 - width)
        far_x, far_y = x - width if x > 0 else x + width, y - height if y > 0 else y + height
        return Route(_walk([(x, y), (far_x, y), (far_x, far_y), (x, far_y), (x, y)]))

    def shape(self, route: Route, points_per_block: int) -> tuple[Ints, Ints]:
        """The route as (lat_e5, lon_e5). Corner k is point k * points_per_block."""
        corners = np.array(route.corners, np.float64)
        at = np.arange((len(corners) - 1) * points_per_block + 1) / points_per_block
        x, y = (np.interp(at, np.arange(len(corners)), axis) for axis in corners.T)
        return _CENTRE.degrees(self._bend(x, y))

    def _turns(self, first: int, last: int, count: int) -> list[int]:
        """Rising or falling, so that a route never doubles back; on avenues, which lines share."""
        low, high = sorted((first, last))
        inner = self._rng.uniform(low, high, count) / _AVENUE_EVERY
        turns = np.clip(ints(np.rint(inner)) * _AVENUE_EVERY, low, high).tolist()
        return [first, *sorted(turns, reverse=first > last), last]

    def _bend(self, x: Floats, y: Floats) -> Places:
        a, b, c, d = self._phases
        east = x + 1.6 * np.sin(y / 9 + a) + 0.22 * np.sin(y / 1.3 + x / 5 + b)
        north = y + 1.6 * np.sin(x / 11 + c) + 0.22 * np.sin(x / 1.4 + y / 6 + d)
        return np.asarray((east + 1j * north) * BLOCK_M * np.exp(1j * self._turn))


def corner_name(corner: Corner) -> str:
    x, y = corner
    return f"{_NAMES[x * 7 % len(_NAMES)]} {abs(y)}{'S' if y < 0 else 'N'}"


def _walk(waypoints: list[Corner]) -> list[Corner]:
    corners = waypoints[:1]
    for to_x, to_y in waypoints[1:]:
        while corners[-1] != (to_x, to_y):
            x, y = corners[-1]
            corners.append((x + (to_x > x) - (to_x < x), y + (to_y > y) - (to_y < y)))
    return corners
