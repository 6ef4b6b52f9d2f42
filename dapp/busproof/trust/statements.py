"""What a witness's report and a vehicle's report, taken together, say of the vehicle's claim."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Ints, first_of_each
from busproof.arithmetic.tables import Rows
from busproof.wire.position_rules import PositionRules
from busproof.wire.reports import DEVICE_MAX

# The kinds of statement. Of two on one vehicle and witness in a minute, the higher stands.
MISSED = 0  # The witness was near the claim, and did not hear the vehicle.
ABSENT = 1  # Nor did the vehicle hear the witness, though it names others.
NAMED = 2  # The vehicle says that it heard the witness, which was far from the claim.
FAR = 3  # The witness heard the vehicle, far from the claim.
NEAR = 4  # The witness heard the vehicle near the claim.
KINDS = 5
DEVICE_BITS = DEVICE_MAX.bit_length()


@dataclass(frozen=True)
class Statements(Rows):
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
        return self.accused << DEVICE_BITS | self.witness

    def mirrors(self) -> Ints:
        """The row in which each statement's witness and accused change places, or -1."""
        low, high = np.minimum(self.accused, self.witness), np.maximum(self.accused, self.witness)
        couple = low << DEVICE_BITS | high
        order = np.argsort(couple, kind="stable")
        second = np.flatnonzero(~first_of_each(couple[order]))
        mirror = np.full(len(self), -1)
        mirror[order[second]], mirror[order[second - 1]] = order[second - 1], order[second]
        return mirror


def reach_dm(rules: PositionRules) -> int:
    """How far apart two honest fixes lie, at 2.5 sigmas, when one device just hears the other."""
    return rules.radio_range_m * 10 + rules.vote.gps_error_m * 35
