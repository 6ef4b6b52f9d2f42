"""The `field` vote: how far each witness can be believed, and so what each statement is worth.

Evidence is the logarithm of odds, in centibans: 100 are ten to one, and independent evidence adds.
A statement is as strong as the odds that its witness tells the truth. Those odds come from the
witness's own agreements and conflicts, by belief propagation: of two devices that contradict each
other, the one that nobody else bears out takes the blame.
"""

import numpy as np

from busproof.columns import Flags, Ints, first_of_each, ints
from busproof.registry import FIXED, NO_OPERATOR, PHONE, Registry
from busproof.trust.memory import ByDevice, clamp, totals
from busproof.trust.testimony import DEVICE_BITS, FAR, MISSED, NEAR, Statements
from busproof.wire.position_rules import VoteRules

VOICE_MAX = 200  # Nobody is believed at better than a hundred to one.
_ROUNDS = 3
_TRUTHFUL = 70  # The odds, five to one, that a device is truthful before anything is known.
_TRUTHFUL_FIXED = 200
_AGREEMENT_MAX = 30  # A forger's story, too, agrees with an honest one about half of the time.
_AGREEMENTS_MAX = 200
_REMEMBERED_MAX = 100
_REMEMBERED_MIN = -400
_MISSES_MAX = 150  # One beacon in thirty may be out of order.
_RIVAL_PERCENT = 70  # Of what a fine needs, the most that one other operator's devices can give.
# 100 log(1 + 10 ** (-k / 10)), for k from 0.
_SOFTENING = ints((30, 25, 21, 18, 15, 12, 10, 8, 6, 5, 4, 3, 3, 2, 2, 1, 1, 1, 1, 1, 0))
_ODDS = np.arange(-VOICE_MAX, VOICE_MAX + 1, dtype=np.int64)
_VOICES = np.minimum(np.maximum(_ODDS, 0) + _SOFTENING[(np.abs(_ODDS) + 5) // 10], VOICE_MAX)
# 100 log(100 / percent), to the half deciban below.
_RARITY = [
    max(k for k in range(41) if percent**20 * 10**k <= 100**20) * 5 for percent in range(1, 101)
]


def voice(odds: Ints) -> Ints:
    """What the word of a witness with these odds of being truthful is worth."""
    return _VOICES[clamp(odds, -VOICE_MAX, VOICE_MAX) + VOICE_MAX]


class Beliefs(ByDevice):
    odds: Ints  # That the device is truthful, as of its last minute with a witness.
    _earned: Ints  # The part of that which is carried into the next minute.

    def weigh(
        self, said: Statements, device: Ints, row_of: Ints, registry: Registry, rules: VoteRules
    ) -> Ints:
        """Update the beliefs, and return each statement's witness's odds of being truthful.

        These leave out what passed between the witness and the accused themselves.
        """
        count, accused, witness = len(said), row_of[said.accused], row_of[said.witness]
        pair, mirrored = said.pair, said.witness << DEVICE_BITS | said.accused
        mirror = np.minimum(np.searchsorted(pair, mirrored), count - 1)
        mirror = np.where((pair[mirror] == mirrored) & (said.kind[mirror] != MISSED), mirror, -1)
        # A conflict tells against both sides, also where only one of them heard the other.
        lone = np.flatnonzero((said.kind == FAR) & (mirror < 0))
        mirror[lone] = count + np.arange(len(lone))
        mirror = np.concatenate((mirror, lone))
        target = np.concatenate((accused, witness[lone]))
        source = np.concatenate((witness, accused[lone]))
        allied = registry.operator[said.accused] == registry.operator[said.witness]
        force = said.force_permille * (said.kind != MISSED)
        force = np.where(
            allied & (said.kind == NEAR), force * rules.own_operator_percent // 100, force
        )
        force = np.concatenate((force, force[lone]))
        agrees = np.concatenate((said.kind == NEAR, np.zeros(len(lone), np.bool_)))
        limit = np.where(agrees, _AGREEMENT_MAX, VOICE_MAX)
        side = target * 2 + agrees
        sign = agrees * 2 - 1

        born = np.where(registry.kind[device] == FIXED, _TRUTHFUL_FIXED, _TRUTHFUL)
        odds = prior = born + self._earned[device]
        message = np.zeros(len(force) + 1, np.int64)  # The last stands for "no mirror".
        for _ in range(_ROUNDS):
            worth = np.minimum(voice(odds[source] - message[mirror]), limit) * force >> 10
            message[:-1] = worth * sign
            sums = totals(side, worth, 2 * len(device))
            odds = prior + np.minimum(sums[1::2], _AGREEMENTS_MAX) - sums[::2]
        self.odds[device] = odds
        self._earned[device] = clamp((odds - born) * 7 >> 3, _REMEMBERED_MIN, _REMEMBERED_MAX)
        return (odds[source] - message[mirror])[:count]


def worth_of(kind: Ints, force_permille: Ints, odds: Ints, rules: VoteRules) -> Ints:
    """Each statement's evidence: positive against the claim, negative for it."""
    limit = np.where(kind == MISSED, _RARITY[rules.loss_percent - 1], VOICE_MAX)
    worth = np.minimum(voice(odds), limit) * force_permille // 1000
    return np.where(kind == NEAR, -worth, worth)


def tally(
    said: Statements, worth: Ints, registry: Registry, rules: VoteRules
) -> tuple[Ints, Ints, Ints]:
    """The accused devices in order, the net evidence of sightings on each, and that of misses.

    The devices of one operator may be in league. Where they support their own vehicle on balance,
    that is discounted; and those of one rival cannot have a vehicle fined by themselves.
    """
    first = first_of_each(said.accused)
    accused, group = said.accused[first], np.cumsum(first, dtype=np.int64) - 1
    missed = said.kind == MISSED
    sighted = worth * ~missed
    operator = registry.operator[said.witness]
    own = operator == registry.operator[said.accused]
    allies = totals(group, sighted * own, len(accused))
    net = totals(group, sighted * ~own, len(accused))
    net += np.where(allies < 0, -(-allies * rules.own_operator_percent // 100), allies)
    rival_max = rules.fine_decibans * _RIVAL_PERCENT // 10
    # Phones without an operator are cheap to come by, so together they count as one rival.
    party = (operator != NO_OPERATOR) | (registry.kind[said.witness] == PHONE)
    rivals: Flags = party & ~own & (said.kind == FAR)
    rivals &= (totals(group, sighted * rivals, len(accused)) > rival_max)[group]
    if len(rows := np.flatnonzero(rivals)):
        parties, member = np.unique(group[rows] << 9 | operator[rows] + 1, return_inverse=True)
        excess = np.maximum(totals(member, sighted[rows], len(parties)) - rival_max, 0)
        net -= totals(parties >> 9, excess, len(accused))
    return accused, net, np.minimum(totals(group, worth * missed, len(accused)), _MISSES_MAX)
