"""Write down the evidence for a false position."""

from busproof.city.registry import Registry
from busproof.trust import lateration
from busproof.trust.cases import Proof
from busproof.trust.statements import FAR, NAMED, NEAR
from busproof.trust.vote import VOICE_MAX
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import FalsePosition, Vote
from busproof.wire.position_rules import PositionRules

_BELIEVED_PERMILLE = 100


def of_case(
    proof: Proof, track: list[Point], reach_dm: int, registry: Registry, rules: PositionRules
) -> FalsePosition:
    """Every statement of the case, for and against, with the weightiest first."""
    said = proof.said
    columns = (said.witness, said.kind, proof.worth, said.distance_dm, said.time)
    places = (said.lat_e5, said.lon_e5, said.claim_lat_e5, said.claim_lon_e5)
    votes = []
    for number, kind, worth, distance_dm, time, *place in zip(
        *(column.tolist() for column in (*columns, *places)), strict=True
    ):
        witness = registry.devices[number]
        votes.append(
            Vote(
                witness=witness.id,
                kind=witness.kind,
                operator=witness.operator,
                position=Point(time, *place[:2]),
                claim=Point(time, *place[2:]),
                distance_m=distance_dm // 10,
                heard=kind >= FAR,
                supports=kind == NEAR,
                weight_permille=abs(worth) * 1000 // VOICE_MAX,
                named=kind == NAMED,
            )
        )
    votes.sort(key=lambda vote: -vote.weight_permille)
    against = [v for v in votes if not v.supports and v.weight_permille >= _BELIEVED_PERMILLE]
    accusers = [vote for vote in against if vote.heard]
    sightings = [vote.position for vote in accusers]
    lead = accusers[lateration.best_moment(sightings)] if accusers else (against or votes)[0]
    return FalsePosition(
        claim=lead.claim,
        track=sorted({*track, *(vote.claim for vote in against)}),
        radio_range_m=rules.radio_range_m,
        votes=votes,
        region=lateration.region(sightings, lead.position, reach_dm),
        decibans=proof.centibans // 10,
        echo_decibans=proof.echo_centibans // 10,
        fine_decibans=rules.vote.fine_decibans,
    )
