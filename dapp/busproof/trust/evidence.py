"""Write down the votes of a case, with the region in which the vehicle really was."""

from busproof.epochs.epoch import Epoch
from busproof.trust import cases, lateration
from busproof.trust.votes import HEARD_FAR, HEARD_NEAR, NAMED_FAR
from busproof.trust.weights import VOICE_CENTIBANS_MAX
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import FalsePosition, Forgery, Vote
from busproof.wire.testimony import name_of

_BELIEVED_PERMILLE = 100  # Of a full voice. A weaker vote is listed, but not drawn on the map.


def of_case(
    votes: list[cases.Vote], track: list[Point], reach_dm: int, epoch: Epoch
) -> FalsePosition:
    """Every vote, for and against, with the weightiest first."""
    shown = sorted((_shown(vote, epoch) for vote in votes), key=lambda v: -v.weight_permille)
    against = [v for v in shown if not v.supports and v.weight_permille >= _BELIEVED_PERMILLE]
    # A passenger's place is too coarse to outline a region with.
    accusers = [vote for vote in against if vote.heard and vote.kind != "passenger"]
    sightings = [vote.position for vote in accusers]
    lead = accusers[lateration.best_moment(sightings)] if accusers else (against or shown)[0]
    return FalsePosition(
        claim=lead.claim,
        track=sorted({*track, *(vote.claim for vote in against)}),
        radio_range_m=epoch.rules.positions.radio_range_m,
        votes=shown,
        region=lateration.region(sightings, lead.position, reach_dm),
        fine_decibans=epoch.rules.positions.vote.fine_decibans,
    )


def of_forgeries(forgeries: list[cases.Forgery], epoch: Epoch) -> list[Forgery]:
    return [Forgery(epoch.registry.devices[named].id, Point(*at)) for named, *at in forgeries]


def _shown(vote: cases.Vote, epoch: Epoch) -> Vote:
    witness = None if vote.is_private else epoch.registry.devices[vote.witness]
    return Vote(
        witness=witness.id if witness else name_of(vote.witness),
        kind=witness.kind if witness else "passenger",
        operator=witness.operator if witness else None,
        position=Point(vote.time, vote.lat_e5, vote.lon_e5),
        claim=Point(vote.time, vote.claim_lat_e5, vote.claim_lon_e5),
        distance_m=vote.distance_dm // 10,
        heard=vote.kind in (HEARD_FAR, HEARD_NEAR),
        supports=vote.kind == HEARD_NEAR,
        weight_permille=abs(vote.centibans) * 1000 // VOICE_CENTIBANS_MAX,
        named=vote.kind == NAMED_FAR,
    )
