"""Moves too fast for a bus that its duty explains, so that they are no lie."""

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import ints
from busproof.city.network import Network
from busproof.tracking.duties import NONE
from busproof.tracking.signings import Signings
from busproof.wire.position_notices import ImpossibleMove

_AT_FIRST_STOP_DM = 2500  # A terminal is large, and a shape may begin before its first stop.
_SAME_REPORT_S = 60  # A report names one trip, so a new id may show in the next.
_ON_THE_LINE_DM = 30_000  # A railway's shape may be no more than its stations, joined up.
_TRAIN_DM_S_MAX = 1000  # 360 km/h.
_PATTERNS_MAX = 16  # Bounds the work on one move.


def is_explained(move: ImpossibleMove, device: int, signings: Signings, network: Network) -> bool:
    (line, _), (trip, since) = signings.duty_of(device), signings.trip_of(device)
    return (trip != NONE and _snapped(move, trip, since, network)) or (
        line != NONE and _went_by_rail(move, line, network)
    )


def _snapped(move: ImpossibleMove, trip: int, since: int, network: Network) -> bool:
    """Some feeds fit a position to its trip, so a new id takes it to that trip's first stop."""
    if abs(move.target.time // 60 * 60 - since) > _SAME_REPORT_S:
        return False
    lat_e5, lon_e5 = network.terminals[:2, network.trip_pattern[trip]].tolist()
    return geo.apart_dm((lat_e5, lon_e5), move.target[1:]) <= _AT_FIRST_STOP_DM


def _went_by_rail(move: ImpossibleMove, line: int, network: Network) -> bool:
    """Naming a line that keeps to no street is not enough: the move must lie along it."""
    reachable_dm = (move.target.time - move.origin.time) * _TRAIN_DM_S_MAX
    if network.lines[line].on_streets or move.distance_m * 10 > reachable_dm:
        return False
    _, lat_e5, lon_e5 = ints([move.origin, move.target]).T
    for pattern in (network.line == line).nonzero()[0][:_PATTERNS_MAX].tolist():
        _, square = geometry.nearest(network.path(pattern), lat_e5, lon_e5)
        if square.max() <= _ON_THE_LINE_DM * _ON_THE_LINE_DM:
            return True
    return False
