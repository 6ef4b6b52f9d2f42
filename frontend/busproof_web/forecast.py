"""What a waiver would cancel if it were signed now.

The back-end decides. This follows its rule from the notices, so that no visitor's drawing costs
the machine a query, and a test holds the two together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Ints, ints
from busproof.wire.admin import Waive
from busproof.wire.notices import Fine
from busproof_web.index.columns import Columns
from busproof_web.network import Route
from busproof_web.places import places_of
from busproof_web.site import visit

_KINDS_BY_ROUTE = ("late", "early", "missed_trip", "headway_gap", "service_shortfall")
_DEFAULT_KINDS = ("off_route", *_KINDS_BY_ROUTE)
_KINDS_ON_STOPS = ("missed_trip", "headway_gap", "service_shortfall")
_OPENED_MAX = 2000
_PLACES_MAX = 24
_M_PER_E5 = 1.1  # A little under the truth, so that a box holds all of its circle.


class Forecast(NamedTuple):
    """`unchecked` more lie near an area. `crossing` are the lines whose routes pass through one."""

    fines: Columns
    unchecked: int
    crossing: list[str]


def concerns_service(waiver: Waive) -> bool:
    return not waiver.kinds or any(kind in _KINDS_BY_ROUTE for kind in waiver.kinds)


def forecast(waiver: Waive) -> Forecast:
    current = visit()
    now, fines = current.chain_time, current.fines.between(0, waiver.end)
    keep = fines.has("status", ("open", "appealed")) & (fines.values["deadline"] >= now)
    keep &= fines.values["start"] + fines.values["lasted_s"] >= waiver.start
    keep &= fines.has("kind", waiver.kinds or _DEFAULT_KINDS)
    named = {*waiver.lines}
    named |= {line.id for line in current.parties("line").values() if line.name in waiver.lines}
    fines = fines.where(keep & fines.has("line", named) if named else keep)
    if not waiver.areas:
        return Forecast(fines, 0, [])

    circles = ints([(area.lat_e5, area.lon_e5, area.radius_m * 10) for area in waiver.areas])
    versions = {current.version_at(min(waiver.start, now)), current.version_at(now)}
    networks = {each: current.site.networks.of(current.reader, each) for each in versions}
    routes = [route for each in networks.values() for route in each.routes.values()]
    near = [route for route in routes if _overlaps(route.box_e5, _box(circles))]
    crossing = {route.line for route in near if _crosses(route, circles)}
    covered = fines.has("kind", _KINDS_BY_ROUTE) & fines.has("line", crossing)

    # The others are covered by their own places, or by their route's stops.
    stopping = {route.line for route in near if _within(_stops(route), circles).any()}
    positions = fines.values["position"]
    doubtful = np.isin(positions, current.reader.fines_near(*_box(circles)))
    doubtful |= fines.has("kind", _KINDS_ON_STOPS) & fines.has("line", stopping)
    rows = np.flatnonzero(doubtful & ~covered)
    opened = current.reader.fine_notices(positions[rows[:_OPENED_MAX]].tolist())
    places = [_places(fine, near) for fine in opened]
    inside = _within([place for each in places for place in each], circles)
    covered[np.repeat(rows[:_OPENED_MAX], list(map(len, places)))[inside]] = True
    lines = sorted(crossing & named if named else crossing) if concerns_service(waiver) else []
    return Forecast(fines.where(covered), len(rows) - len(opened), lines)


def _places(fine: Fine, near: list[Route]) -> list[tuple[int, int]]:
    places = places_of(fine)
    if fine.kind in _KINDS_ON_STOPS:
        pattern = getattr(fine.evidence, "pattern", None)
        own = (r for r in near if r.line == fine.line and pattern in (None, r.pattern))
        places = next(map(_stops, own), [])
    last = len(places) - 1
    if last < _PLACES_MAX:
        return places
    return [places[rank * last // (_PLACES_MAX - 1)] for rank in range(_PLACES_MAX)]


def _stops(route: Route) -> list[tuple[int, int]]:
    return [(stop.lat_e5, stop.lon_e5) for stop in route.stops]


def _within(places: list[tuple[int, int]], circles: Ints) -> NDArray[np.bool_]:
    points, (lat_e5, lon_e5, radius_dm) = ints(places).reshape(-1, 2), circles.T
    distance_dm = geo.distance_dm(lat_e5, lon_e5, points[:, :1], points[:, 1:])
    return np.asarray((distance_dm <= radius_dm).any(axis=1))


def _crosses(route: Route, circles: Ints) -> bool:
    _, square_dm = geometry.nearest(route.segments, circles[:, 0], circles[:, 1])
    return bool((square_dm <= circles[:, 2] ** 2).any())


def _box(circles: Ints) -> tuple[int, int, int, int]:
    lat_e5, lon_e5, radius_dm = circles.T
    north_e5 = radius_dm / 10 / _M_PER_E5 + 1
    east_e5 = north_e5 / np.maximum(np.cos(np.radians(np.abs(lat_e5) / 1e5 + 0.1)), 0.01)
    south, west = (lat_e5 - north_e5).min(), (lon_e5 - east_e5).min()
    return int(south), int((lat_e5 + north_e5).max()), int(west), int((lon_e5 + east_e5).max())


def _overlaps(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return one[0] <= other[1] and other[0] <= one[1] and one[2] <= other[3] and other[2] <= one[3]
