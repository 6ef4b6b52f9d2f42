"""The twelve criteria of Lv et al. as they apply to buses, and the history behind them."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.arithmetic.tables import ByDevice, totals
from busproof.city.registry import FIXED, NO_OPERATOR, PHONE, Registry
from busproof.trust import ahp
from busproof.trust.ahp import ONE
from busproof.trust.statements import ABSENT, NEAR, Statements
from busproof.trust.tracks import TAIL, Tracks
from busproof.wire.position_rules import PositionRules

_NEUTRAL = 625  # The middle of the scale.
_COUNT_MAX = 1 << 20
_CHANCES_MAX = 200  # Beyond this, the older half of a witness's hits and misses is forgotten.


class Credibility(ByDevice):
    # As a witness.
    _minutes: Ints
    _interactions: Ints
    _density: Ints
    _hits: Ints
    _misses: Ints
    # Of the present trip.
    _supporters: Ints
    _supporters_credibility: Ints
    _allies: Ints
    _discredited: Ints
    _for: Ints
    _against: Ints
    _hops: Ints
    _hasty_hops: Ints
    _peak_permille: Ints  # Of top speed.
    _trips: Ints

    def __init__(self) -> None:
        super().__init__()
        self._veteran_minutes = self._typical_interactions = 1

    def start_trips(self, devices: Ints) -> None:
        self._trips[devices] += self._hops[devices] > 0
        for column in (
            *(self._supporters, self._supporters_credibility, self._allies, self._discredited),
            *(self._for, self._against, self._hops, self._hasty_hops, self._peak_permille),
        ):
            column[devices] = 0

    def record_moves(self, tracks: Tracks) -> None:
        device, own = tracks.device, slice(TAIL - 1, None)
        self._hops[device] += (tracks.hop_s[own] > 0).sum(axis=0)
        self._hasty_hops[device] += tracks.hasty[own].sum(axis=0)
        self._peak_permille[device] = np.maximum(self._peak_permille[device], tracks.peak_permille)

    def record_witnessing(
        self, device: Ints, working: Flags, said: Statements, by: Ints, truthful: Flags
    ) -> None:
        """`by` is each statement's witness as a row of `device`; `truthful` is of its accused."""
        hits = totals(by, ints(said.kind == NEAR), len(device))
        misses = totals(by, ints((said.kind <= ABSENT) & truthful), len(device))
        minutes = np.minimum(self._minutes[device] + working, ahp.WORKING_TIME_MAX)
        interactions = np.minimum(self._interactions[device] + hits, _COUNT_MAX)
        self._minutes[device], self._interactions[device] = minutes, interactions
        self._density[device] = np.minimum(hits, 9)
        hits, misses = hits + self._hits[device], misses + self._misses[device]
        halved = ints(hits + misses > _CHANCES_MAX)
        self._hits[device], self._misses[device] = hits >> halved, misses >> halved
        if len(workers := np.sort(minutes[working])):
            upper = workers[len(workers) // 2 :]
            self._veteran_minutes = int(upper.sum()) // len(upper)
            self._typical_interactions = max(int(interactions[working].sum()) // len(workers), 1)

    def record_support(
        self,
        device: Ints,
        said: Statements,
        of: Ints,
        worth: Ints,
        node: Ints,
        registry: Registry,
        odds: Ints,
    ) -> None:
        """`of` is each statement's accused as a row of `device`. `node` and `odds` are of its
        witness.
        """
        near = said.kind == NEAR
        allied = registry.operator[said.accused] == registry.operator[said.witness]
        for column, values in (
            (self._supporters, ints(near)),
            (self._supporters_credibility, node * near),
            (self._allies, ints(allied & near)),
            (self._discredited, ints((odds < 0) & near)),
            (self._for, -worth * near),
            (self._against, worth * ~near),
        ):
            column[device] += totals(of, values, len(device))

    def of_devices(self, device: Ints, registry: Registry, rules: PositionRules) -> Ints:
        """Three rows: credibility as a node, that of the track, and the two together."""
        if not rules.credibility.enabled:
            return np.full((3, len(device)), _NEUTRAL)
        weights = ahp.weights_of(rules.credibility)
        node = ahp.evaluate(self._node_scores(device, registry, rules), weights.node)
        track = ahp.evaluate(self._track_scores(device), weights.track)
        # A fixed witness has no track to be judged by.
        track = np.where(registry.kind[device] == FIXED, node, track)
        return np.array((node, track, ahp.blend(np.array((node, track)), weights.main)))

    def _node_scores(self, device: Ints, registry: Registry, rules: PositionRules) -> Ints:
        kind = registry.kind[device]
        # The city, an operator or a passenger; and one grade lower without a key of its own.
        civic = (kind == FIXED) & (registry.operator[device] == NO_OPERATOR)
        creator = 2 + civic - (kind == PHONE) + registry.keyed[device]
        hits, misses = self._hits[device], self._misses[device]
        miss_rate = misses * ONE // (hits + misses + 1) - rules.vote.loss_percent * 10
        scores = (
            creator * (ONE // 4),
            ahp.seasoned(self._minutes[device], self._veteran_minutes),
            ahp.rising(self._interactions[device], self._typical_interactions),
            (self._density[device] + 1) * (ONE // 10),
            ahp.falling(np.maximum(miss_rate, 0)),
        )
        return np.array(scores)

    def _track_scores(self, device: Ints) -> Ints:
        supporters, allies = self._supporters[device], self._allies[device]
        per_supporter, against = np.maximum(supporters, 1), self._against[device]
        unreliable = np.maximum(self._discredited[device], allies * (3 * allies > 2 * supporters))
        scores = (
            self._supporters_credibility[device] // per_supporter,
            ahp.falling(against * ONE // (against + self._for[device] + 1)),
            ahp.rising(supporters, 5),
            ONE - self._hasty_hops[device] * ONE // np.maximum(self._hops[device], 1),
            ahp.falling(np.maximum(self._peak_permille[device] - ONE, 0)),
            ahp.rising(self._trips[device], 10),
            ahp.falling(unreliable * ONE // per_supporter),
        )
        return np.array(scores)
