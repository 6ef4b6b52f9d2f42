"""A vote: what a witness's report and a vehicle's, taken together, say of the vehicle's claim."""

from dataclasses import dataclass

from busproof.arithmetic.columns import Flags, Ints, paired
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
class Voices(Rows):
    """What it takes to weigh votes. There is one for each pair of devices, given by number."""

    accused: Ints
    witness: Ints
    kind: Ints
    force_permille: Ints  # Lower towards the edge of range.

    @property
    def pair(self) -> Ints:
        return paired(self.accused, self.witness)


@dataclass(frozen=True)
class Ballots(Voices):
    """The whole fleet's votes of one minute."""

    of: Ints  # The report of the accused.
    by: Ints  # That of the witness.
    mirror: Ints  # The row in which the two change places, or -1.
    allied: Flags  # They have the same operator, or both have none.


@dataclass(frozen=True)
class Votes(Voices):
    """Votes with the times and places that a case needs, sorted by accused and witness."""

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


def reach_dm(rules: PositionRules) -> int:
    """How far apart two honest fixes can lie when one device just hears the other."""
    return rules.radio_range_m * 10 + rules.vote.gps_error_m * _ERROR_PERCENT // 10
