"""What the position checks publish: evidence, verdicts, trust and challenges."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from busproof.wire.notice_base import Evidence, Notice, Point

Verdict = Literal["unrated", "plausible", "confirmed", "rejected"]
VERDICTS: tuple[Verdict, ...] = ("unrated", "plausible", "confirmed", "rejected")
Gate = Literal["proceed", "step_up", "deny"]
GATES: tuple[Gate, ...] = ("proceed", "step_up", "deny")
SIGNALS = ("movement", "accuracy", "temporal", "scatter", "witnesses", "credibility", "course")


class Vote(Struct, frozen=True):
    """One witness, where it was, and where the accused claimed to be at that second.

    `kind` is the kind of device. The weight is the share of a full voice that the vote had.
    A witness that did not hear either stood near the claim, or is `named`: the accused says that
    it heard this witness, which was out of range of the claim.
    """

    witness: str
    kind: str
    operator: str | None
    position: Point
    claim: Point
    distance_m: int
    heard: bool
    supports: bool
    weight_permille: int
    named: bool = False


class Forgery(Struct, frozen=True):
    """The accused says that it heard `named` at this point, but others heard it far away."""

    named: str
    claim: Point


class FalsePosition(Evidence, frozen=True, tag="false_position"):
    """`region` outlines, as (lat_e5, lon_e5) corners, where the vehicle was at `claim.time`.

    `decibans` is the weight of the evidence and `fine_decibans` what a fine needs; `paper` has
    neither. Of the weight, `echo_decibans` are for the vehicle's having borne out a position that
    others refuted; `forgeries` lists the times that it cannot have done so honestly.
    `votes_omitted` counts the votes that did not fit.
    """

    claim: Point
    track: list[Point]
    radio_range_m: int
    votes: list[Vote]
    region: list[tuple[int, int]] = []
    decibans: int | None = None
    fine_decibans: int | None = None
    votes_omitted: int = 0
    echo_decibans: int = 0
    forgeries: list[Forgery] | UnsetType = UNSET


class ImpossibleMove(Evidence, frozen=True, tag="impossible_move"):
    """`track` holds fixes from before the move and, where there are any, from after it."""

    origin: Point
    target: Point
    distance_m: int
    reachable_m: int
    track: list[Point] = []


class Trust(Struct, frozen=True):
    """A device's standing. Scores are in thousandths; a signal that was not available is absent."""

    verdict: Verdict
    gate: Gate
    score_permille: int
    signals_permille: dict[str, int]
    node_credibility_permille: int
    track_credibility_permille: int
    credibility_permille: int
    minutes: dict[Verdict, int]


class TrustChange(Struct, frozen=True):
    vehicle: str
    operator: str | None
    trust: Trust


class TrustNotice(Notice, frozen=True, tag="trust"):
    """The vehicles that were rejected, or whose gate changed, in a minute.

    `omitted` counts the changes that did not fit. Under the rule `publish_verdicts`, `verdicts`
    and `gates` list the device numbers of all the vehicles that reported.
    """

    time: int
    changes: list[TrustChange]
    omitted: int = 0
    verdicts: dict[Verdict, list[int]] = {}
    gates: dict[Gate, list[int]] = {}


class WitnessShare(Struct, frozen=True):
    witness: str
    minutes: int
    share_ppm: int  # In millionths, rounded down.


class WitnessDayNotice(Notice, frozen=True, tag="witness_day"):
    """The vehicle-minutes that one fixed witness alone confirmed, in the UTC day from `start`.

    `minutes` is the day's total. A long list of witnesses is spread over several notices.
    """

    start: int
    minutes: int
    witnesses: list[WitnessShare]


class Challenge(Struct, frozen=True):
    """`nonce` is 16 bytes in hex. `attestations` has the format of the answer."""

    nonce: str
    vehicle: str
    device: int
    issued: int
    deadline: int
    status: Literal["open", "cleared", "unanswered"]
    witnesses: list[str] = []


class ChallengeNotice(Notice, frozen=True, tag="challenges"):
    """Challenges that opened, were cleared or ran out."""

    time: int
    challenges: list[Challenge]
