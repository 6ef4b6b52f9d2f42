"""The odds that each device tells the truth, in centibans, from its agreements and conflicts.

This is belief propagation: of two devices that contradict each other, the one that nobody else
bears out takes the blame.
"""

import numpy as np

from busproof.arithmetic.columns import Ints, clamp, ints, totals
from busproof.arithmetic.tables import ByDevice
from busproof.city.registry import FIXED, Registry
from busproof.trust.votes import HEARD_NEAR, Ballots
from busproof.trust.weights import VOICE_CENTIBANS_MAX, voice
from busproof.wire.position_rules import VoteRules

_ROUNDS = 4  # Blame passes from a device to its neighbours once in each.
_AT_FIRST_CENTIBANS = 70  # Five to one, before anything is known.
_FIXED_AT_FIRST_CENTIBANS = 200  # A fixed witness cannot lie about where it stands.
# By kind, the most that a vote says of a device's truthfulness. Agreement says little, as a
# forger's story also agrees with an honest one about half of the time.
_TELLING_CENTIBANS = ints((0, 50, VOICE_CENTIBANS_MAX, VOICE_CENTIBANS_MAX, 30))
_AGREEMENTS_CENTIBANS_MAX = 70  # In one minute, so that a crowd of friends cannot whiten a liar.
_EARNED_CENTIBANS = -1500, 150  # Trust is lost far more deeply than it is won.
_KEPT_PERMILLE = 875  # Of what was earned, each minute: half of it fades in five.


class Beliefs(ByDevice):
    odds: Ints  # As of the device's last minute among radios.
    _earned: Ints  # The part of that which is carried into the next minute.

    def update(self, ballots: Ballots, device: Ints, registry: Registry, rules: VoteRules) -> Ints:
        """Returns the odds of each vote's witness, less what passed between it and the accused."""
        by, mirror, agrees = ballots.by, ballots.mirror, ballots.kind == HEARD_NEAR
        force = ballots.force_permille
        force = np.where(ballots.allied & agrees, force * rules.own_operator_percent // 100, force)
        limit, side = _TELLING_CENTIBANS.take(ballots.kind), ballots.of * 2 + agrees
        sign = agrees * 2 - 1

        fixed = registry.kind[device] == FIXED
        at_first = np.where(fixed, _FIXED_AT_FIRST_CENTIBANS, _AT_FIRST_CENTIBANS)
        odds = prior = at_first + self._earned[device]
        told = np.zeros(len(ballots) + 1, np.int64)  # The last stands for "no mirror".
        for _ in range(_ROUNDS):
            centibans = (
                voice(odds.take(by) - told.take(mirror), limit) * force >> 10
            )  # A cheap 1000.
            np.multiply(centibans, sign, out=told[:-1])
            conflicts, agreements = totals(side, centibans, 2 * len(device)).reshape(-1, 2).T
            odds = prior + np.minimum(agreements, _AGREEMENTS_CENTIBANS_MAX) - conflicts
        self.odds[device] = odds
        self._earned[device] = clamp((odds - at_first) * _KEPT_PERMILLE // 1000, *_EARNED_CENTIBANS)
        return ints(odds.take(by) - told.take(mirror))
