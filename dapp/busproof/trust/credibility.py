"""The twelve criteria of Lv et al. as they apply to buses, and the history behind them."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, totals
from busproof.arithmetic.tables import ByDevice
from busproof.city.registry import FIXED, NO_OPERATOR, PHONE, Registry
from busproof.trust import ahp
from busproof.trust.ahp import ONE
from busproof.trust.tracks import OWN_HOPS, Tracks
from busproof.trust.votes import BOTH_UNHEARD, HEARD_NEAR, Ballots
from busproof.wire.position_rules import PositionRules

_NEUTRAL_PERMILLE = 625  # The middle of the scale.
_INTERACTIONS_MAX = 1 << 20  # Keeps the sums small.
_CROWD_DEVICES = 9  # Density has ten grades, from meeting nobody to meeting this many.
_TYPICAL_SUPPORTERS = 5  # On one trip; so many score half.
_TYPICAL_TRIPS = 10  # A day's work; so many score half.
_ALLIES_THIRDS = 2  # Of its supporters. If more are its own operator's, they may be in league.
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
    _too_fast_hops: Ints
    _peak_permille: Ints  # Of top speed.
    _trips: Ints

    def __init__(self) -> None:
        super().__init__()
        self._veteran_minutes = self._typical_interactions = 1

    def start_trips(self, devices: Ints) -> None:
        self._trips[devices] += self._hops[devices] > 0
        for column in (
            *(self._supporters, self._supporters_credibility, self._allies, self._discredited),
            *(self._for, self._against, self._hops, self._too_fast_hops, self._peak_permille),
        ):
            column[devices] = 0

    def record_moves(self, tracks: Tracks) -> None:
        device = tracks.device
        self._hops[device] += (tracks.hop_s[OWN_HOPS] > 0).sum(axis=0)
        self._too_fast_hops[device] += tracks.too_fast[OWN_HOPS].sum(axis=0)
        self._peak_permille[device] = np.maximum(self._peak_permille[device], tracks.peak_permille)

    def record_witnessing(
        self, device: Ints, working: Flags, ballots: Ballots, truthful: Flags
    ) -> None:
        """All but the ballots go by report."""
        hits = totals(ballots.by, ints(ballots.kind == HEARD_NEAR), len(device))
        silent = np.flatnonzero(ballots.kind <= BOTH_UNHEARD)
        misses = totals(ballots.by[silent], ints(truthful[ballots.of[silent]]), len(device))
        minutes = np.minimum(self._minutes[device] + working, ahp.WORKING_MINUTES_MAX)
        interactions = np.minimum(self._interactions[device] + hits, _INTERACTIONS_MAX)
        self._minutes[device], self._interactions[device] = minutes, interactions
        self._density[device] = np.minimum(hits, _CROWD_DEVICES)
        hits, misses = hits + self._hits[device], misses + self._misses[device]
        halved = ints(hits + misses > _CHANCES_MAX)
        self._hits[device], self._misses[device] = hits >> halved, misses >> halved
        if len(workers := np.sort(minutes[working])):
            upper = workers[len(workers) // 2 :]
            self._veteran_minutes = int(upper.sum()) // len(upper)
            self._typical_interactions = max(int(interactions[working].sum()) // len(workers), 1)

    def record_support(self, ballots: Ballots, centibans: Ints, node: Ints, odds: Ints) -> None:
        """`node` goes by report. `odds` are those of each ballot's witness."""
        near = ballots.kind == HEARD_NEAR

        def add(column: Ints, values: Ints | Flags) -> None:
            np.add.at(column, ballots.accused, ints(values))

        add(self._supporters, near)
        add(self._supporters_credibility, node.take(ballots.by) * near)
        add(self._allies, ballots.allied & near)
        add(self._discredited, (odds < 0) & near)
        add(self._for, -centibans * near)
        add(self._against, centibans * ~near)

    def of_devices(self, device: Ints, registry: Registry, rules: PositionRules) -> Ints:
        """Three rows: credibility as a node, that of the track, and the two together."""
        if not rules.credibility.enabled:
            return np.full((3, len(device)), _NEUTRAL_PERMILLE)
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
            (self._density[device] + 1) * (ONE // (_CROWD_DEVICES + 1)),
            ahp.falling(np.maximum(miss_rate, 0)),
        )
        return np.array(scores)

    def _track_scores(self, device: Ints) -> Ints:
        supporters, allies = self._supporters[device], self._allies[device]
        per_supporter, against = np.maximum(supporters, 1), self._against[device]
        in_league = np.where(3 * allies > _ALLIES_THIRDS * supporters, allies, 0)
        unreliable = np.maximum(self._discredited[device], in_league)
        scores = (
            self._supporters_credibility[device] // per_supporter,
            ahp.falling(against * ONE // (against + self._for[device] + 1)),
            ahp.rising(supporters, _TYPICAL_SUPPORTERS),
            ONE - self._too_fast_hops[device] * ONE // np.maximum(self._hops[device], 1),
            ahp.falling(np.maximum(self._peak_permille[device] - ONE, 0)),
            ahp.rising(self._trips[device], _TYPICAL_TRIPS),
            ahp.falling(unreliable * ONE // per_supporter),
        )
        return np.array(scores)
