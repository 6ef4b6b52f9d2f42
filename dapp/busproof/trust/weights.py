"""What each vote weighs, and what the votes on one vehicle come to.

Evidence is the logarithm of odds, in centibans: 100 are ten to one, and independent evidence adds.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from busproof.arithmetic.columns import Ints, group_numbers, ints, order_by, paired, totals
from busproof.city.registry import NO_OPERATOR, PHONE, Registry
from busproof.trust.votes import HEARD_FAR, HEARD_NEAR, KINDS, Ballots, Voices
from busproof.wire.position_rules import VoteRules

VOICE_CENTIBANS_MAX = 200  # Nobody is believed at better than a hundred to one.
ACCUSING_CENTIBANS = 30  # Two to one. Less is too weak to open a case or to date a lie.
_RIVAL_PERCENT = 90  # Of `fine_decibans`: one operator's devices may be in league, so fall short.

# Tables of logarithms. The first is 100 log(1 + 10 ** (-k / 10)), for k from 0.
_SOFTENING = ints((30, 25, 21, 18, 15, 12, 10, 8, 6, 5, 4, 3, 3, 2, 2, 1, 1, 1, 1, 1, 0))
_ODDS = np.arange(-VOICE_CENTIBANS_MAX, VOICE_CENTIBANS_MAX + 1, dtype=np.int64)
_VOICES = np.maximum(_ODDS, 0) + _SOFTENING[(np.abs(_ODDS) + 5) // 10]
# 100 log(100 / percent), to the half deciban below.
_RARITY = [
    max(k for k in range(41) if percent**20 * 10**k <= 100**20) * 5 for percent in range(1, 101)
]

_Sum = TypeVar("_Sum", int, Ints)  # One vehicle's, or a column of the whole fleet's.


def voice(odds: Ints, limit: Ints) -> Ints:
    """The word of a witness whose odds of being truthful are n to 1 weighs 100 log(1 + n)."""
    return ints(np.minimum(_VOICES.take(odds + VOICE_CENTIBANS_MAX, mode="clip"), limit))


def rival_centibans_max(rules: VoteRules) -> int:
    return rules.fine_decibans * 10 * _RIVAL_PERCENT // 100


def weigh(votes: Voices, odds: Ints, registry: Registry, rules: VoteRules) -> Ints:
    """Each vote's weight in centibans: positive against the claim, negative for it."""
    # Silence says no more than the rarity of a lost beacon, or of one lost each way.
    lost, full = _RARITY[rules.loss_percent - 1], VOICE_CENTIBANS_MAX
    limit = ints((lost, min(2 * lost, full), full, full, full)).take(votes.kind)
    centibans = voice(odds, limit) * votes.force_permille // 1000

    # Phones without an operator are cheap to come by, and count as one rival.
    rows = np.flatnonzero(votes.kind != HEARD_NEAR)
    accused, witness = votes.accused[rows], votes.witness[rows]
    operator = registry.operator[witness]
    rival = (operator != NO_OPERATOR) | (registry.kind[witness] == PHONE)
    rival &= operator != registry.operator[accused]
    accused, operator = accused[rival], operator[rival] - NO_OPERATOR
    order = order_by(accused, operator)
    rows, party = rows[rival][order], group_numbers(paired(accused, operator)[order])
    allowed = rival_centibans_max(rules)
    together = totals(party, centibans[rows], len(rows))[party]
    centibans[rows] = centibans[rows] * allowed // np.maximum(together, allowed)
    return np.where(votes.kind == HEARD_NEAR, -centibans, centibans)


class Tally(NamedTuple, Generic[_Sum]):
    """The evidence on a vehicle, in centibans. Only `against` can be negative."""

    heard_far: _Sum
    named_far: _Sum
    silence: _Sum  # UNHEARD and BOTH_UNHEARD.
    heard_near: _Sum
    backing: _Sum  # `heard_near`, with its own operator's part discounted.
    support: _Sum  # What the silence of others leaves of that.
    against: _Sum  # All of it together.


def tally(by_kind: list[_Sum], own_operator: _Sum, rules: VoteRules) -> Tally[_Sum]:
    """From the sum of the weights of each kind, and that of its own operator's HEARD_ votes."""
    unheard, both_unheard, named_far, heard_far, in_favour = by_kind
    heard_near, silence = -in_favour, unheard + both_unheard
    # Where a vehicle's own operator supports it on balance, only a share of that counts.
    backing = heard_near + _at_most(own_operator, 0) * (100 - rules.own_operator_percent) // 100
    # A beacon that works is missed by few, so silence also tells against those who say they
    # heard it. Twice over where the vehicle may have heard the witness: its radio is in doubt.
    support = -_at_most(2 * unheard + both_unheard - backing, 0)
    # Each kind has one innocent cause that explains any amount of it: a plot, a faulty scanner,
    # a mute beacon. The limits are the odds against those.
    needed = rules.fine_decibans * 10
    against = (
        _at_most(heard_far, 2 * needed)
        + _at_most(named_far, needed)
        + _at_most(silence, needed // 2)
        - support
    )
    return Tally(heard_far, named_far, silence, heard_near, backing, support, against)


def tally_fleet(ballots: Ballots, centibans: Ints, size: int, rules: VoteRules) -> Tally[Ints]:
    """By report, of which there are `size`."""
    kind, of = ballots.kind, ballots.of
    by_kind = totals(kind * size + of, centibans, len(KINDS) * size).reshape(-1, size)
    own_operator = totals(of, centibans * (ballots.allied & (kind >= HEARD_FAR)), size)
    return tally(list(by_kind), own_operator, rules)


def _at_most(value: _Sum, limit: int) -> _Sum:
    return min(value, limit) if isinstance(value, int) else np.minimum(value, limit)
