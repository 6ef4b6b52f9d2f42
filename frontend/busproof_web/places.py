"""The places by which a waiver's area can cover a fine, as far as its evidence shows them."""

from busproof.wire.notices import Fine, OffRoute, OffSchedule
from busproof.wire.position_notices import FalsePosition, ImpossibleMove


def places_of(fine: Fine) -> list[tuple[int, int]]:
    """Empty for a fine on service that nobody ran, whose places are its route's stops."""
    match evidence := fine.evidence:
        case OffRoute():
            return [fix[1:] for fix in evidence.track if fine.start <= fix.time <= fine.end]
        case OffSchedule():
            return [(evidence.lat_e5, evidence.lon_e5)]
        case FalsePosition():
            return [evidence.claim[1:]]
        case ImpossibleMove():
            return [evidence.origin[1:], evidence.target[1:]]
    return []
