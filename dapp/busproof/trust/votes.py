"""A vote: what a witness's report and a vehicle's, taken together, say of the vehicle's claim."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Ints, first_of_each, paired
from busproof.arithmetic.tables import Rows
from busproof.wire.position_rules import PositionRules

# The kinds of vote. Of two by one witness on one vehicle in a minute, the higher stands.
KINDS = (
    UNHEARD,  # The witness was near the claim, and did not hear the vehicle.
    BOTH_UNHEARD,  # Nor did the vehicle hear the witness, though it names others.
    NAMED_FAR,  # The vehicle says that it heard the witness, which was far from the claim.
    HEARD_FAR,  # The witness heard the vehicle, far from the claim.
    HEARD_NEAR,  # The witness heard the vehicle near the claim. The only kind in its favour.
) = range(5)
_ERROR_PERCENT = 350  # Of one fix's error: 2.5 standard deviations of the difference of two.


@dataclass(frozen=True)
class Votes(Rows):
    """One for each pair of devices, sorted by accused and witness, which are device numbers."""

    accused: Ints
    witness: Ints
    kind: Ints
    force_permille: Ints  # Lower towards the edge of range.
    # The witness at the first moment in question, and the claim at that second.
    time: Ints
    lat_e5: Ints
    lon_e5: Ints
    claim_lat_e5: Ints
    claim_lon_e5: Ints
    distance_dm: Ints
    frozen: Ints  # The claim had not moved since the fix before.
    # The witness at the last moment in question.
    last_time: Ints
    last_lat_e5: Ints
    last_lon_e5: Ints

    @property
    def pair(self) -> Ints:
        return paired(self.accused, self.witness)

    def mirrors(self) -> Ints:
        """The row in which each vote's witness and accused change places, or -1."""
        low, high = np.minimum(self.accused, self.witness), np.maximum(self.accused, self.witness)
        couple = paired(low, high)
        order = np.argsort(couple, kind="stable")
        second = np.flatnonzero(~first_of_each(couple[order]))
        mirror = np.full(len(self), -1)
        mirror[order[second]], mirror[order[second - 1]] = order[second - 1], order[second]
        return mirror


def reach_dm(rules: PositionRules) -> int:
    """How far apart two honest fixes can lie when one device just hears the other."""
    return rules.radio_range_m * 10 + rules.vote.gps_error_m * _ERROR_PERCENT // 10
