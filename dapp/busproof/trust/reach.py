"""How far the radios really carry, where that is further than the rules say."""

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.trust.statements import reach_dm
from busproof.wire.position_rules import PositionRules

# In sixteenths of the stated reach, each a quarter beyond the one before.
_RINGS = ints((16, 20, 25, 31, 39, 49, 61, 76, 95, 119, 149, 186))
_SIGHTINGS_MIN = 20
_SCALE = 16


class Reach:
    """Liars are heard at all distances, but radios that carry far fill the rings next to range."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(_RINGS) + 1, np.int64)  # Scaled, and fading by the minute.
        self._ring = 0

    def learn(self, distance_dm: Ints, rules: PositionRules) -> None:
        ring = np.searchsorted(_RINGS * reach_dm(rules) >> 4, distance_dm)
        self._counts -= self._counts + 7 >> 3
        self._counts += np.bincount(ring, minlength=len(self._counts)) * _SCALE
        within = np.cumsum(self._counts).tolist()
        self._ring = 0
        if within[2] >= _SIGHTINGS_MIN * _SCALE:
            for at in range(len(_RINGS) - 2):
                if 4 * (within[at + 2] - within[at]) <= within[at]:
                    break
                self._ring = at + 2

    def dm(self, rules: PositionRules) -> int:
        return int(_RINGS[self._ring]) * reach_dm(rules) >> 4
