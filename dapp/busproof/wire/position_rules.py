"""The rules of the position checks."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, UnsetType

from busproof.wire.attestations import ATTESTATIONS_MAX
from busproof.wire.types import RING_KEYS_MAX, Strict

_Permille = Annotated[int, Meta(ge=0, le=1000)]
# Row i, column j: n says that criterion i matters n times as much as j, and -n one n-th as much.
_Row = Annotated[tuple[Annotated[int, Meta(ge=-9, le=9)], ...], Meta(max_length=7)]
Matrix = Annotated[tuple[_Row, ...], Meta(max_length=7)]


class PaperRules(Strict, frozen=True):
    """The constants of Loivos et al., section 8.2."""

    voters_above: Annotated[int, Meta(ge=0, le=64)] = 4
    acceleration_cm_s2: Annotated[int, Meta(ge=1, le=2000)] = 281


class VoteRules(Strict, frozen=True):
    """The `field` vote. Evidence is in decibans: 10 are odds of ten to one, 20 of a hundred."""

    gps_error_m: Annotated[int, Meta(ge=1, le=100)] = 10  # Standard deviation on each axis.
    loss_percent: Annotated[int, Meta(ge=1, le=90)] = 30  # Of beacons sent within range.
    # What a witness's support counts for when it has the accused's operator.
    own_operator_percent: Annotated[int, Meta(ge=0, le=100)] = 25
    fine_decibans: Annotated[int, Meta(ge=20, le=200)] = 30
    # How long a bus may be misplaced by its receiver, while it names those that it is among.
    receiver_error_s: Annotated[int, Meta(ge=0, le=1500)] = 120
    # 2 also weighs alibis, forgeries, jumps and lies that end in silence. Unset: 1.
    edition: Literal[1, 2] | UnsetType = UNSET


class DisplacementRules(Strict, frozen=True):
    """The `field` displacement proof."""

    speed_max_km_h: Annotated[int, Meta(ge=30, le=400)] = 140
    clock_slack_s: Annotated[int, Meta(ge=0, le=600)] = 30
    # A jump that is taken back sooner than this is a glitch.
    persist_s: Annotated[int, Meta(ge=30, le=1800)] = 180

    @property
    def speed_max_dm_s(self) -> int:
        return self.speed_max_km_h * 100 // 36


class CredibilityRules(Strict, frozen=True):
    """Fuzzy AHP. An empty matrix stands for the weights of Lv et al."""

    enabled: bool = True  # False: all witnesses are equally credible.
    main_matrix: Matrix = ()  # Node, track.
    node_matrix: Matrix = ()  # Creator, working time, interactions, density, miss rate.
    # Witness reliability, change of track, witnesses, mean speed, peak speed, records, correlation.
    track_matrix: Matrix = ()


class GateRules(Strict, frozen=True):
    """The trust gate. It decides whether a trip is verified, and never fines by itself."""

    mode: Literal["graduated", "binary"] = "graduated"  # Binary denies all that does not proceed.
    signals: Literal["all", "two"] = "all"  # Two: `temporal` and `witnesses` alone.
    proceed_permille: _Permille = 700
    step_up_permille: _Permille = 300
    latch: bool = True
    step_up: bool = True  # False: no challenge is published, so nothing clears the latch.
    challenge_s: Annotated[int, Meta(ge=30, le=1800)] = 300
    attestations_min: Annotated[int, Meta(ge=1, le=ATTESTATIONS_MAX)] = 2
    # Whether a track that disagrees with its own speeds and headings lowers the score.
    course: bool | UnsetType = UNSET


class PassengerRules(Strict, frozen=True):
    """Private passengers. Checking a testimony costs as much for each key in its ring."""

    keys_per_minute: Annotated[int, Meta(ge=RING_KEYS_MAX, le=4096)] = 512
    testimonies_min: Annotated[int, Meta(ge=1, le=16)] = 3  # To clear a challenge.


class PositionRules(Strict, frozen=True):
    rule_set: Literal["field", "paper"] = "field"
    radio_range_m: Annotated[int, Meta(ge=1, le=1000)] = 100
    # Under `paper`: whether a displacement proof may anchor the next one.
    update: bool = True
    # Whether each minute's trust notice lists every vehicle's verdict and gate, for experiments.
    publish_verdicts: bool = False
    paper: PaperRules = PaperRules()
    vote: VoteRules = VoteRules()
    displacement: DisplacementRules = DisplacementRules()
    credibility: CredibilityRules = CredibilityRules()
    gate: GateRules = GateRules()
    # Whether each UTC day ends with the fixed witnesses' shares of the minutes confirmed.
    witness_shares: bool | UnsetType = UNSET
    passengers: PassengerRules | UnsetType = UNSET


# The `field` rules as the tools ask for them. The defaults stay as they were, for old logs.
FIELD = PositionRules(
    vote=VoteRules(edition=2),
    gate=GateRules(course=True),
    witness_shares=True,
    passengers=PassengerRules(),
)
