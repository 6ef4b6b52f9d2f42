"""How far the radios really carry, where that is further than the rules say."""

import numpy as np

from busproof.arithmetic.columns import Narrow, ints
from busproof.trust.votes import reach_dm
from busproof.wire.position_rules import PositionRules

# Of the stated reach, each a quarter beyond the one before.
_RINGS_SIXTEENTHS = ints((16, 20, 25, 31, 39, 49, 61, 76, 95, 119, 149, 186))
_SIGHTINGS_MIN = 20  # Fewer could all be of one liar.
_ONE_SIGHTING = 16  # The unit of the counts, fine enough for them to fade.
_KEPT_EIGHTHS = 7  # Of the counts, each minute: half fades in five.
_BEYOND_PERCENT = 25  # Liars are never so many: the next two rings hold more only if radios carry.


class Reach:
    """Liars are heard at all distances, but radios that carry far fill the rings next to range."""

    def __init__(self) -> None:
        self._counts = np.zeros(
            len(_RINGS_SIXTEENTHS) + 1, np.int64
        )  # Scaled, and fading by the minute.
        self._ring = 0

    def learn(self, distance_dm: Narrow, rules: PositionRules) -> None:
        edges_dm = _RINGS_SIXTEENTHS * reach_dm(rules) // 16
        beyond_dm = distance_dm[distance_dm > int(edges_dm[0])]
        counts = np.bincount(edges_dm.searchsorted(beyond_dm), minlength=len(self._counts))
        counts[0] = len(distance_dm) - len(beyond_dm)
        self._counts = self._counts * _KEPT_EIGHTHS // 8 + counts * _ONE_SIGHTING
        within = np.cumsum(self._counts).tolist()
        self._ring = 0
        if within[2] >= _SIGHTINGS_MIN * _ONE_SIGHTING:
            for at in range(len(_RINGS_SIXTEENTHS) - 2):
                if (within[at + 2] - within[at]) * 100 <= within[at] * _BEYOND_PERCENT:
                    break
                self._ring = at + 2

    def dm(self, rules: PositionRules) -> int:
        return int(_RINGS_SIXTEENTHS[self._ring]) * reach_dm(rules) // 16
