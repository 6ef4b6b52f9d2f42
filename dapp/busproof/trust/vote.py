"""The `field` vote: how far each witness can be believed, and so what each statement is worth.

Evidence is the logarithm of odds, in centibans: 100 are ten to one, and independent evidence adds.
A statement is as strong as the odds that its witness tells the truth. Those odds come from the
witness's own agreements and conflicts, by belief propagation: of two devices that contradict each
other, the one that nobody else bears out takes the blame.
"""

from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import Ints, first_of_each, ints
from busproof.arithmetic.tables import ByDevice, clamp, totals
from busproof.city.registry import FIXED, NO_OPERATOR, PHONE, Registry
from busproof.trust.statements import FAR, KINDS, NEAR, Statements
from busproof.wire.position_rules import VoteRules

VOICE_MAX = 200  # Nobody is believed at better than a hundred to one.
_ROUNDS = 4
_TRUTHFUL = 70  # The odds, five to one, that a device is truthful before anything is known.
_TRUTHFUL_FIXED = 200
# By kind, the most that a statement says of a device's truthfulness. Agreement says little, as a
# forger's story also agrees with an honest one about half of the time.
_TELLING = ints((0, 50, VOICE_MAX, VOICE_MAX, 30))
_AGREEMENTS_MAX = 70  # In one minute.
_EARNED_MIN, _EARNED_MAX = -1500, 150
_RIVAL_PERCENT = 90  # Of what a fine needs, the most that one other operator's devices can give.
# 100 log(1 + 10 ** (-k / 10)), for k from 0.
_SOFTENING = ints((30, 25, 21, 18, 15, 12, 10, 8, 6, 5, 4, 3, 3, 2, 2, 1, 1, 1, 1, 1, 0))
_ODDS = np.arange(-VOICE_MAX, VOICE_MAX + 1, dtype=np.int64)
_VOICES = np.minimum(np.maximum(_ODDS, 0) + _SOFTENING[(np.abs(_ODDS) + 5) // 10], VOICE_MAX)
# 100 log(100 / percent), to the half deciban below.
_RARITY = [
    max(k for k in range(41) if percent**20 * 10**k <= 100**20) * 5 for percent in range(1, 101)
]


def _voice(odds: Ints) -> Ints:
    """What the word of a witness with these odds of being truthful is worth."""
    return ints(_VOICES.take(odds + VOICE_MAX, mode="clip"))


class Beliefs(ByDevice):
    odds: Ints  # That the device is truthful, as of its last minute among radios.
    _earned: Ints  # The part of that which is carried into the next minute.

    def weigh(
        self,
        said: Statements,
        mirror: Ints,
        device: Ints,
        row_of: Ints,
        registry: Registry,
        rules: VoteRules,
    ) -> Ints:
        """Update the beliefs, and return each statement's witness's odds of being truthful.

        These leave out what passed between the witness and the accused themselves.
        """
        target, source = row_of[said.accused], row_of[said.witness]
        agrees = said.kind == NEAR
        allied = registry.operator[said.accused] == registry.operator[said.witness]
        percent = np.where(allied & agrees, rules.own_operator_percent, 100)
        force = said.force_permille * percent // 100
        limit, side, sign = _TELLING[said.kind], target * 2 + agrees, agrees * 2 - 1

        born = np.where(registry.kind[device] == FIXED, _TRUTHFUL_FIXED, _TRUTHFUL)
        odds = prior = born + self._earned[device]
        message = np.zeros(len(said) + 1, np.int64)  # The last stands for "no mirror".
        for _ in range(_ROUNDS):
            worth = np.minimum(_voice(odds[source] - message[mirror]), limit) * force >> 10
            message[:-1] = worth * sign
            sums = totals(side, worth, 2 * len(device))
            odds = prior + np.minimum(sums[1::2], _AGREEMENTS_MAX) - sums[::2]
        self.odds[device] = odds
        self._earned[device] = clamp((odds - born) * 7 >> 3, _EARNED_MIN, _EARNED_MAX)
        return odds[source] - message[mirror]


def worth_of(said: Statements, odds: Ints, registry: Registry, rules: VoteRules) -> Ints:
    """Each statement's evidence: positive against the claim, negative for it.

    The devices of one rival operator may be in league, so together they fall short of a fine.
    Phones without an operator are cheap to come by, and count as one rival.
    """
    lost = _RARITY[rules.loss_percent - 1]
    limit = ints((lost, min(2 * lost, VOICE_MAX), VOICE_MAX, VOICE_MAX, VOICE_MAX))[said.kind]
    worth = np.minimum(_voice(odds), limit) * said.force_permille // 1000
    rows = np.flatnonzero(said.kind != NEAR)
    accused, witness = said.accused[rows], said.witness[rows]
    operator = registry.operator[witness]
    rival = (operator != NO_OPERATOR) | (registry.kind[witness] == PHONE)
    rival &= operator != registry.operator[accused]
    party = (accused << 9 | operator + 1)[rival]
    order = np.argsort(party, kind="stable")
    rows, member = rows[rival][order], np.cumsum(first_of_each(party[order])) - 1
    rival_max = rules.fine_decibans * _RIVAL_PERCENT // 10
    together = np.maximum(totals(member, worth[rows], len(rows))[member], rival_max)
    worth[rows] = worth[rows] * rival_max // together
    return np.where(said.kind == NEAR, -worth, worth)


class Tally(NamedTuple):
    """The evidence on each vehicle."""

    far: Ints
    named: Ints
    silence: Ints
    near: Ints
    backing: Ints  # The same, with its own operator's part discounted.
    support: Ints  # What the silence of others leaves of that.
    against: Ints  # All of it together, each kind within its limit.


def tally(
    said: Statements, worth: Ints, group: Ints, size: int, registry: Registry, rules: VoteRules
) -> Tally:
    """`group` numbers each statement's accused, from 0 up to `size`."""
    by_kind = totals(said.kind * size + group, worth, KINDS * size).reshape(KINDS, size)
    missed, absent, named, far, near = by_kind
    # Where a vehicle's own operator supports it on balance, that is discounted.
    own = registry.operator[said.witness] == registry.operator[said.accused]
    allies = np.minimum(totals(group, worth * (own & (said.kind >= FAR)), size), 0)
    backing = allies * (100 - rules.own_operator_percent) // 100 - near
    # A beacon that works is missed by few, so misses also tell against those who say they heard.
    support = np.maximum(backing - 2 * missed - absent, 0)
    # Each kind has one innocent cause that explains any amount of it: a plot, a faulty scanner,
    # a mute beacon. The limits are the odds against those.
    fine, silence = rules.fine_decibans * 10, missed + absent
    against = np.minimum(far, 2 * fine) + np.minimum(named, fine) + np.minimum(silence, fine // 2)
    return Tally(far, named, silence, -near, backing, support, against - support)
