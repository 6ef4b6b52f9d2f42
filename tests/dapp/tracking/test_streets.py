"""The indexes of the streets find what trying everything would."""

import numpy as np
import pytest

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import ints, paired
from busproof.arithmetic.geometry import COS, EAST, LAT, LENGTH, LON, NORTH
from busproof.tracking.corridors import Corridors
from busproof.tracking.ways import LINK_BITS, Ways


@pytest.mark.parametrize("lat_e5", [0, -22_90000, 78_00000])
@pytest.mark.parametrize(("width_m", "within_m"), [(20, 20), (110, 50), (300, 300)])
def test_a_position_lies_on_every_link_that_it_is_beside(lat_e5, width_m, within_m):
    chance = np.random.default_rng(width_m)
    stretch = geo.COS_ONE // int(geo.cos_lat(ints(lat_e5)))

    def points(count, span_e5):
        north, east = chance.integers(-span_e5, span_e5, (2, count))
        return lat_e5 + north, 179_00000 + east * stretch

    path = geometry.path_of(*points(12, 700)).segments
    count = path.shape[1]
    pieces = np.stack((*path, np.full(count, -200), path[LENGTH] + 200, np.arange(count)))
    corridors = Corridors(pieces)
    corridors.set_width(width_m)
    lat, lon = points(3000, 1200)
    on = corridors.locate(lat, lon, within_m)

    east = (lon[:, None] - path[LON]) * path[COS] * geo.MM_PER_E5 // (100 * geo.COS_ONE)
    north = (lat[:, None] - path[LAT]) * geo.MM_PER_E5 // 100
    ahead_dm = (east * path[EAST] + north * path[NORTH]) // path[LENGTH]
    near = np.abs(east * path[NORTH] - north * path[EAST]) <= path[LENGTH] * within_m * 10
    beside = near & (ahead_dm >= -200) & (ahead_dm < path[LENGTH] + 200)
    found = np.zeros_like(beside)
    found[on.fix, on.link] = True
    assert len(on) == found.sum() > 100 and not (found & ~beside).any()
    assert found[beside & (ahead_dm >= 0) & (ahead_dm <= path[LENGTH])].all()
    assert (on.ahead_dm == (ahead_dm + path[geometry.ALONG])[on.fix, on.link]).all()


def test_links_are_joined_by_their_shortest_way_though_many_share_a_mark():
    """Links 2,048 apart look alike in a sieve. Their middles are far apart, so all is direct."""
    chance, links = np.random.default_rng(0), 9000
    alike = (np.arange(4)[:, None] * 2048 + np.arange(40)).ravel()
    chains = [[link] for link in range(links)]
    chains += [chance.choice(alike, 20, replace=False).tolist() for _ in range(30)]
    chain_link = ints([link for chain in chains for link in chain])
    rank = ints([at for chain in chains for at in range(len(chain))])
    length_dm = chance.integers(1, 20, links)
    ways = Ways(chain_link, rank, length_dm, np.arange(links) * 100, np.zeros(links, np.int64))

    shortest = {}
    for last in np.flatnonzero(rank).tolist():
        for first in range(last - min(rank[last], 16), last):
            way = length_dm[chain_link[first + 1 : last]].sum(), last - first, first, last
            pair = chain_link[first], chain_link[last]
            shortest[pair] = min(way, shortest.get(pair, way))
    visits = {vehicle: chance.choice(alike, 50, replace=False) for vehicle in (0, 3, 511)}
    starts = np.sort([paired(vehicle, own, LINK_BITS) for vehicle, own in visits.items()], None)
    joined = ways.between(starts, starts[::3])
    expected = [
        (start, end, *shortest[pair][2:])
        for start in starts.tolist()
        for end in starts[::3].tolist()
        if start >> LINK_BITS == end >> LINK_BITS
        and (pair := (start % (1 << LINK_BITS), end % (1 << LINK_BITS))) in shortest
    ]
    found = starts[joined.start], starts[::3][joined.end], joined.first, joined.last
    assert sorted(zip(*found, strict=True)) == expected and len(expected) > 300
