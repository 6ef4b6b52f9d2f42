"""A forgery: a report names a device at that device's claim, while others heard it far from there.

A liar that makes up its sightings from the others' claims is bound to name other liars so. An
honest radio cannot.
"""

import numpy as np

from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    flags,
    group_numbers,
    paired,
    spread,
)
from busproof.trust.conflicts import ruling_out
from busproof.trust.votes import HEARD_FAR, HEARD_NEAR, Votes
from busproof.trust.weights import Tally

FORGERIES_MAX = 3  # Of one device: the newest, each naming another.
_MEMORY_S = 600  # A forger has not reformed so soon.
_REFUTED_CENTIBANS = 100  # Ten to one that the device named was not at its claim.
_RULING_OUT_CENTIBANS = 80  # One fair witness heard it too far away, at about that second.
_BORNE_OUT_CENTIBANS = 400  # With two full voices of support, it was there, and heard a decoy.


class Forgeries:
    """Each is kept as the HEARD_NEAR vote that it made. The forger is that vote's witness."""

    def __init__(self) -> None:
        self._kept = Votes.none()  # Sorted by forger.

    def record(
        self, votes: Votes, accusing: Ints, tally: Tally[Ints], of: Ints, by: Ints, time: int,
        reach_dm: int,
    ) -> None:  # fmt: skip
        """`of` and `by` are each vote's rows in the tally. `accusing` is its weight against."""
        asked = (votes.kind == HEARD_NEAR) & (tally.support < _BORNE_OUT_CENTIBANS)[by]
        asked &= (tally.heard_far - tally.support >= _REFUTED_CENTIBANS)[of]
        against = ruling_out(votes, asked, accusing * (votes.kind == HEARD_FAR), reach_dm)
        every = votes.take(against >= _RULING_OUT_CENTIBANS).join(self._kept)
        every = every.take(every.last_time > time - _MEMORY_S)
        rows = np.unique(paired(every.witness, every.accused), return_index=True)[1]
        rows = rows[np.lexsort((-every.last_time[rows], every.witness[rows]))]
        rank = spread(np.bincount(group_numbers(every.witness[rows])))[1]
        self._kept = every.take(rows[rank < FORGERIES_MAX])

    def tainted(self, votes: Votes) -> Flags:
        """Marks the support of witnesses that have forged a sighting of some other device.

        Naming this one cannot count, or slander would silence all who bear its victim out.
        """
        kept = self._kept
        count = kept.witness.searchsorted(votes.witness, "right")
        count -= kept.witness.searchsorted(votes.witness, "left")
        of_this_one = among(np.sort(kept.pair), votes.pair)
        return flags((votes.kind == HEARD_NEAR) & (count > of_this_one))

    def by(self, device: int) -> list[tuple[int, int, int, int]]:
        """The device named, and the time and place at which the forger says that it heard it."""
        kept = self._kept
        rows = slice(*kept.witness.searchsorted((device, device + 1)).tolist())
        columns = kept.accused, kept.last_time, kept.last_lat_e5, kept.last_lon_e5
        return list(zip(*(column[rows].tolist() for column in columns), strict=True))
