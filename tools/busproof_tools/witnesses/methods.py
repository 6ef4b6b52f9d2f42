"""Three ways to choose sites. Each gets the sites that are free, and those already manned."""

import heapq
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import shapely

from busproof.arithmetic.columns import Ints, ints
from busproof_tools.sim.plane import Floats, Places
from busproof_tools.witnesses.coverage import ALONG_M, Coverage

# Once all that can be covered is, further witnesses halve the gaps.
_ALONG_STEPS_M = (ALONG_M, ALONG_M // 2, ALONG_M // 4, ALONG_M // 8)
_REPULSION_M = 2 * ALONG_M  # Further apart, two witnesses never cover the same place.
_STEP_SITES = 32  # A particle moves to one of the sites that are nearest to it.
_SWEEPS_MAX = 200

Method = Callable[[Coverage, Ints, Sequence[int], int], list[int]]


def busiest(coverage: Coverage, free: Ints, kept: Sequence[int], count: int) -> list[int]:
    """The sites that the most buses pass."""
    return list(free[np.argsort(-coverage.buses[free], kind="stable")][:count].tolist())


def greedy(coverage: Coverage, free: Ints, kept: Sequence[int], count: int) -> list[int]:
    """Each witness in turn goes where it adds most, which gives at least 63% of the best plan's.

    A site's gain can only fall, so it is worked out again only when it heads the queue.
    """
    chosen: list[int] = []
    for along_m in _ALONG_STEPS_M:
        open_m = coverage.driven_m * ~coverage.covered([*kept, *chosen], along_m)
        queue = [(-np.inf, site) for site in np.setdiff1d(free, chosen).tolist()]
        while queue and len(chosen) < count:
            _, site = heapq.heappop(queue)
            cells = coverage.cells(site, along_m)
            if not (gain_m := float(open_m[cells].sum())):
                continue
            if queue and gain_m < -queue[0][0]:
                heapq.heappush(queue, (-gain_m, site))
            else:
                chosen.append(site)
                open_m[cells] = 0
    return chosen + busiest(coverage, np.setdiff1d(free, chosen), kept, count - len(chosen))


def potential_field(coverage: Coverage, free: Ints, kept: Sequence[int], count: int) -> list[int]:
    """Bychain's virtual potential field (Lv et al., section 2.1): witnesses repel each other.

    They start at the busiest sites, and step from site to site down the field until all are at
    rest. The force ends where coverage stops overlapping, or sooner if the town has less room for
    each. Otherwise it would drive them all to the edge.
    """
    sites = ints(busiest(coverage, free, kept, len(free)))  # So that ties go to the busier.
    places, fixed = coverage.places[sites], coverage.places[list(kept)]
    at = np.arange(min(count, len(sites)))
    area_m2 = shapely.MultiPoint(np.stack((places.real, places.imag), axis=1)).convex_hull.area
    range_m = min(_REPULSION_M, np.sqrt(area_m2 / max(count + len(kept), 1)) or _REPULSION_M)
    steps = min(_STEP_SITES, len(sites))

    @cache
    def around(site: int) -> Ints:
        return np.sort(np.argpartition(np.abs(places - places[site]), steps - 1)[:steps])

    for _ in range(_SWEEPS_MAX):
        before = at.copy()
        for particle, here in enumerate(before.tolist()):
            others = np.append(places[np.delete(at, particle)], fixed)
            near = np.append(here, around(here))  # So that it stays, unless a step is better.
            felt_m = range_m + np.abs(places[near] - places[here]).max()
            felt = others[np.abs(others - places[here]) < felt_m]
            at[particle] = near[_potential(places[near], felt, range_m).argmin()]
        if (at == before).all():
            break
    return list(sites[at].tolist())


def _potential(places: Places, charges: Places, range_m: float) -> Floats:
    apart_m = np.clip(np.abs(places[:, None] - charges), 1, range_m)
    potential = (1 / apart_m - 1 / range_m).sum(axis=1)
    return np.where((places[:, None] == charges).any(axis=1), np.inf, potential)


METHODS: dict[str, Method] = {"greedy": greedy, "field": potential_field, "busiest": busiest}
