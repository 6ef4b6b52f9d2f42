"""The stronger verifier behind STEP-UP: witnesses' attestations, or passengers' testimonies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from busproof.arithmetic import geo
from busproof.city.registry import FIXED, Registry
from busproof.epochs.admission import is_signed
from busproof.trust.passengers import Word
from busproof.trust.votes import HEARD_NEAR, reach_dm
from busproof.wire import attestations
from busproof.wire.attestations import ATTESTATION_SKEW_S, Answer, Attestation
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Input
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import Challenge
from busproof.wire.position_rules import PositionRules
from busproof.wire.rules import Rules
from busproof.wire.testimony import name_of


@dataclass(frozen=True)
class Proximity:
    """What an answer proves: where the vehicle was at one moment, and who saw it there."""

    challenge: Challenge
    point: Point
    witnesses: list[str]


@dataclass(frozen=True)
class Docket:
    """What a verifier may look up. `challenge` raises Rejection where none is open."""

    registry: Registry
    challenge: Callable[[int], tuple[Challenge, Rules]]
    last_fix: Callable[[int], Point | None]
    is_discredited: Callable[[int], bool]


_Proof = TypeVar("_Proof", contravariant=True)


class Verifier(Protocol[_Proof]):
    def verify(self, item: _Proof, now: int, docket: Docket) -> Proximity:
        """Raise Rejection unless this answers an open challenge. Change nothing."""


class PassengerVerifier:
    """Ootani's zero-knowledge step-up: enough different passengers heard it at its claim.

    The words are on one vehicle. Each came before the deadline, under a link of its own.
    """

    def verify(self, item: list[Word], now: int, docket: Docket) -> Proximity:
        challenge, rules = docket.challenge(item[0].device)
        votes = [
            vote
            for _, nonce, vote in item
            if nonce.hex() == challenge.nonce and vote.kind == HEARD_NEAR
        ]
        passengers = rules.positions.passengers
        if not passengers or len(votes) < passengers.testimonies_min:
            raise Rejection(Code.NOT_INDEPENDENT, "too few passengers bear the vehicle out")
        point = Point(votes[-1].time, votes[-1].claim_lat_e5, votes[-1].claim_lon_e5)
        return Proximity(challenge, point, [name_of(vote.witness) for vote in votes])


class AttestationVerifier:
    """Signatures come last, and the vehicle's first: a stranger's forgery costs one check."""

    def __init__(self, deployment: bytes) -> None:
        self._deployment = deployment

    def verify(self, item: Input, now: int, docket: Docket) -> Proximity:
        answer, signed = attestations.decode_answer(item.payload)
        challenge, rules = docket.challenge(answer.device)
        registry = docket.registry
        if answer.nonce.hex() != challenge.nonce:
            raise Rejection(Code.NOT_FOUND, "the nonce is not that of the vehicle's open challenge")
        if now > challenge.deadline:
            raise Rejection(Code.LATE, f"the challenge ran out {now - challenge.deadline} s ago")
        if answer.time > now + rules.clock_ahead_s:
            raise Rejection(Code.FUTURE, f"the answer is dated {answer.time - now} s ahead")
        if answer.time < challenge.issued - ATTESTATION_SKEW_S:
            raise Rejection(Code.IN_THE_PAST, "the answer is dated before its challenge")
        _check_sender(answer.device, signed, item.sender, registry)
        witnesses = [entry.witness for entry in answer.attestations]
        if len(set(witnesses)) < len(witnesses):
            raise Rejection(Code.DUPLICATE, "a witness attests twice")
        if len(witnesses) < (needed := rules.positions.gate.attestations_min):
            raise Rejection(Code.NOT_INDEPENDENT, f"an answer needs {needed} witnesses")
        for entry in answer.attestations:
            _check_witness(entry.witness, answer.device, docket)
            _check_place(entry, answer, docket, rules.positions)

        if signed and not is_signed(item.payload, self._deployment, registry.keys[answer.device]):
            raise Rejection(Code.BAD_SIGNATURE, "the vehicle did not sign this answer")
        context = attestations.attestation_context(self._deployment, answer.device, answer.nonce)
        for entry in answer.attestations:
            if not is_signed(entry.record(), context, registry.keys[entry.witness]):
                raise Rejection(Code.BAD_SIGNATURE, f"witness {entry.witness} did not sign this")
        names = [registry.devices[number].id for number in witnesses]
        return Proximity(challenge, Point(answer.time, answer.lat_e5, answer.lon_e5), names)


def _check_sender(device: int, signed: bool, sender: str, registry: Registry) -> None:
    if not registry.active[device]:
        raise Rejection(Code.REVOKED, "the vehicle is revoked")
    if signed != bool(registry.keyed[device]):
        if signed:
            raise Rejection(Code.BAD_SIGNATURE, "the vehicle has no key")
        raise Rejection(Code.SIGNATURE_REQUIRED, "a vehicle with a key must sign its answer")
    gateway = registry.gateways.get(sender)
    if not (signed or (gateway and registry.devices[device].operator in gateway.operators)):
        raise Rejection(Code.UNAUTHORISED, "the sender may not vouch for this vehicle")


def _check_witness(witness: int, device: int, docket: Docket) -> None:
    registry = docket.registry
    if not 0 < witness < len(registry):
        raise Rejection(Code.UNKNOWN_DEVICE, f"witness {witness} is not enrolled")
    if not registry.active[witness]:
        raise Rejection(Code.REVOKED, f"witness {witness} is revoked")
    if registry.operator[witness] == registry.operator[device]:
        raise Rejection(Code.NOT_INDEPENDENT, f"witness {witness} has the vehicle's own operator")
    if not registry.keyed[witness]:
        raise Rejection(Code.BAD_SIGNATURE, f"witness {witness} has no key")
    if docket.is_discredited(witness):
        raise Rejection(Code.NOT_INDEPENDENT, f"the position of witness {witness} is rejected")


def _check_place(entry: Attestation, answer: Answer, docket: Docket, rules: PositionRules) -> None:
    registry, witness = docket.registry, entry.witness
    skew_s = abs(entry.time - answer.time)
    if skew_s > ATTESTATION_SKEW_S:
        raise Rejection(Code.CONFLICT, f"witness {witness} attests {skew_s} s from the answer")
    speed_m_s = rules.displacement.speed_max_km_h * 10 // 36
    reach_m = reach_dm(rules) // 10
    place = Point(entry.time, entry.lat_e5, entry.lon_e5)
    if registry.kind[witness] == FIXED:
        place = Point(entry.time, int(registry.lat_e5[witness]), int(registry.lon_e5[witness]))
    elif last := docket.last_fix(witness):
        seconds = abs(entry.time - last.time) + rules.displacement.clock_slack_s
        if geo.apart_dm(last[1:], place[1:]) // 10 > reach_m + seconds * speed_m_s:
            raise Rejection(Code.CONFLICT, f"witness {witness} has reported from far away")
    apart_m = geo.apart_dm(place[1:], (answer.lat_e5, answer.lon_e5)) // 10
    if apart_m > reach_m + skew_s * speed_m_s:
        raise Rejection(Code.CONFLICT, f"witness {witness} stood {apart_m} m from the vehicle")
