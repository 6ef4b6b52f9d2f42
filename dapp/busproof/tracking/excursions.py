"""Where a run was surely off every shape of its line."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import isqrt

import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Flags, Ints, flags, ints
from busproof.epochs.epoch import Budget
from busproof.tracking.runs import EndedRun
from busproof.tracking.track import (
    ACCURACY,
    ALONG,
    FLAGS,
    LAT,
    LON,
    OFF_PATH,
    OFFSET,
    SHELTERED,
    TIME,
)

PLACES_MIN = 3  # One or two stray fixes are a receiver's spike.
_SHAPE_ERROR_M = 10  # Simplifying and rounding move a published shape by less than this.
_CROSSING_S = 180  # Crossing the route in the middle of a detour does not make it two.
_FIXES_MAX = 600  # The last so many are tried, which bounds the work on one run.
_PAIRS_PER_UNIT = 1500


@dataclass(frozen=True)
class Excursion:
    rows: Ints  # Of the run's samples.
    samples: Ints
    distance_m: int  # The farthest from the line.


def excursions(
    run: EndedRun, on_duty: Callable[[EndedRun], Flags], budget: Budget
) -> Iterator[Excursion]:
    samples, pattern, network = run.passage.samples, run.passage.track.pattern, run.watch.network
    limit_m, off_path = run.rules.off_route_m + _SHAPE_ERROR_M, samples[ALONG] <= OFF_PATH
    # Most runs keep to their path, even with nothing allowed for accuracy.
    if np.count_nonzero(off_path | (samples[OFFSET] > (limit_m * 10) ** 2)) < PLACES_MIN:
        return
    limit = ((limit_m + samples[ACCURACY]) * 10) ** 2
    suspect = (off_path | (samples[OFFSET] > limit)) & (samples[FLAGS] & SHELTERED == 0)
    rows = (suspect & on_duty(run)).nonzero()[0][-_FIXES_MAX:]
    if len(rows) < PLACES_MIN:
        return
    rows = rows[~_has_reason_to_stray(run, samples[:, rows])]

    # A wrong trip id must not make another variant of the same line a detour.
    others = np.flatnonzero((network.line == network.line[pattern]) & (network.has_shape > 0))
    least = np.full(len(rows), 1 << 62, np.int64)
    for other in [pattern, *others[others != pattern].tolist()]:
        if not len(rows):
            return
        path = network.path(other)
        budget.spend(1 + len(rows) * path.shape[1] // _PAIRS_PER_UNIT)
        _, square = geometry.nearest(path, samples[LAT, rows], samples[LON, rows])
        off = square > limit[rows]
        rows, least = rows[off], np.minimum(least, square)[off]
    if len(rows) < PLACES_MIN:
        return
    back_on = (np.diff(rows) > 1) & (np.diff(samples[TIME, rows]) > _CROSSING_S)
    for part in np.split(np.arange(len(rows)), np.flatnonzero(back_on) + 1):
        yield Excursion(rows[part], samples[:, rows[part]], isqrt(int(least[part].max())) // 10)


def _has_reason_to_stray(run: EndedRun, samples: Ints) -> Flags:
    """Which samples lie by a terminal, or on the way to a stop that the shape itself misses."""
    pattern, network = run.passage.track.pattern, run.watch.network
    stops = [] if run.passage.fits.all() else network.pattern(pattern).stops
    astray = [(stop.lat_e5, stop.lon_e5) for stop in stops if not stop.fits]
    lat_e5, lon_e5 = np.append(network.terminals[:, pattern], ints(astray)).reshape(-1, 2).T
    _, aside = geometry.nearest(network.path(pattern), lat_e5, lon_e5)
    radius_dm = ints([run.rules.terminal_m * 10 + 2 * isqrt(square) for square in aside.tolist()])
    distance_dm = geo.distance_dm(lat_e5, lon_e5, samples[LAT, :, None], samples[LON, :, None])
    return flags((distance_dm <= radius_dm).any(axis=1))
