"""`off_route`: the bus drove part of its run on other streets than those of its line."""

from collections.abc import Iterator
from math import isqrt

import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Flags, Ints, flags, ints
from busproof.city.network import Network
from busproof.epochs.epoch import Budget
from busproof.tracking import track
from busproof.tracking.duties import NONE
from busproof.tracking.track import (
    ACCURACY,
    ALONG,
    DEPARTURE,
    FLAGS,
    LAT,
    LON,
    OFF_PATH,
    OFFSET,
    TIME,
)
from busproof.tracking.visits import Passage
from busproof.wire.notices import OffRoute
from busproof.wire.rules import TimetableRules

_SHAPE_ERROR_M = 10  # Simplifying and rounding move a published shape by less than this.
_GAP_S_MAX = 180
_SAME_EPISODE_S = 180
_PLACES_MIN = 3
_DRIVEN_DM_MIN = 1000
_REJOINED_DM = 2000
_BESIDE_DM = 10_000
_SUSPECTS_MAX = 600
_PAIRS_PER_UNIT = 1500


def episodes(
    passage: Passage, on_duty: Flags, network: Network, rules: TimetableRules, budget: Budget
) -> Iterator[tuple[Ints, OffRoute | None]]:
    """Each episode's samples, with its evidence; or with None if it may not belong to the run.

    An episode belongs to the run if the bus was on the path before and after it. Otherwise it
    must have named its trip, and gained ground beside the part that it left out.
    """
    samples = passage.samples
    square = _squares_off(passage, on_duty, network, rules, budget)
    rows = np.flatnonzero(square)
    if len(rows) < _PLACES_MIN:
        return
    # Crossing the route in the middle of a detour does not make it two.
    back_on = (np.diff(rows) > 1) & (np.diff(samples[TIME, rows]) > _SAME_EPISODE_S)
    for episode in np.split(rows, np.flatnonzero(back_on) + 1):
        if not _is_sustained(samples, episode, rules.off_route_s):
            continue
        off = samples[:, episode]
        began = off[TIME, 0] > passage.on_path[TIME, 0]
        came_back = _came_back(passage, int(off[TIME, -1]), network)
        if not ((began and came_back) or _runs_beside(passage, off, network)):
            if began:
                yield off, None
            continue
        around = samples[:, max(episode[0] - 2, 0) : episode[-1] + 3]
        distance_m = isqrt(int(square[episode].max())) // 10
        limits = rules.off_route_m, rules.off_route_s
        yield off, OffRoute(passage.track.pattern, track.points(around), distance_m, *limits)


def _squares_off(
    passage: Passage, on_duty: Flags, network: Network, rules: TimetableRules, budget: Budget
) -> Ints:
    """For a sample that is surely off every shape of its line, its distance squared; else 0."""
    samples, pattern = passage.samples, passage.track.pattern
    limit = ((rules.off_route_m + _SHAPE_ERROR_M + samples[ACCURACY]) * 10) ** 2
    suspect = (samples[ALONG] == OFF_PATH) | (samples[OFFSET] > limit)
    rows = np.flatnonzero(suspect & on_duty & (samples[FLAGS] & track.SHELTERED == 0))
    square = np.zeros(samples.shape[1], np.int64)
    if len(rows) < _PLACES_MIN:
        return square
    rows = rows[-_SUSPECTS_MAX:]
    rows = rows[~_excused(passage, samples[:, rows], network, rules)]

    # A wrong trip id must not make another variant of the same line a detour.
    others = np.flatnonzero((network.line == network.line[pattern]) & (network.has_shape > 0))
    least = np.full(len(rows), 1 << 62, np.int64)
    for other in [pattern, *others[others != pattern].tolist()]:
        if not len(rows):
            break
        path = network.path(other)
        budget.spend(1 + len(rows) * path.shape[1] // _PAIRS_PER_UNIT)
        _, distance = geometry.nearest(path, samples[LAT, rows], samples[LON, rows])
        off = distance > limit[rows]
        rows, least = rows[off], np.minimum(least, distance)[off]
    square[rows] = least
    return square


def _excused(passage: Passage, samples: Ints, network: Network, rules: TimetableRules) -> Flags:
    """Which samples lie by a terminal, or on the way to a stop that the shape itself misses."""
    pattern = passage.track.pattern
    astray = [(stop.lat_e5, stop.lon_e5) for stop in passage.pattern.stops if not stop.fits]
    lat_e5, lon_e5 = np.append(network.terminals[:, pattern], ints(astray)).reshape(-1, 2).T
    _, aside = geometry.nearest(network.path(pattern), lat_e5, lon_e5)
    radius_dm = ints([rules.terminal_m * 10 + 2 * isqrt(square) for square in aside.tolist()])
    distance_dm = geo.distance_dm(lat_e5, lon_e5, samples[LAT, :, None], samples[LON, :, None])
    return flags((distance_dm <= radius_dm).any(axis=1))


def _is_sustained(samples: Ints, episode: Ints, limit_s: int) -> bool:
    """Whether an unbroken stretch lasts long enough, and is driving rather than a stuck fix."""
    broken = (np.diff(episode) > 1) | (np.diff(samples[TIME, episode]) > _GAP_S_MAX)
    for stretch in np.split(episode, np.flatnonzero(broken) + 1):
        time, lat_e5, lon_e5 = samples[: LON + 1, stretch]
        places = 1 + np.count_nonzero(np.diff(lat_e5) | np.diff(lon_e5))
        if time[-1] - time[0] >= limit_s and places >= _PLACES_MIN:
            driven_dm = geo.distance_dm(lat_e5[:1], lon_e5[:1], lat_e5, lon_e5).max()
            if driven_dm >= _DRIVEN_DM_MIN:
                return True
    return False


def _came_back(passage: Passage, time: int, network: Network) -> bool:
    """Whether the run went on after this time. A bus bound for its garage only crosses the path."""
    later = passage.farthest[np.searchsorted(passage.on_path[TIME], time) :]
    end_dm = network.end_dm[passage.track.pattern]
    return len(later) > 0 and bool(later[-1] >= min(later[0] + _REJOINED_DM, end_dm - _REJOINED_DM))


def _runs_beside(passage: Passage, off: Ints, network: Network) -> bool:
    """Whether these samples, sent under a trip, shadow a kilometre of path that was left out."""
    pattern = passage.track.pattern
    along_dm, square = geometry.nearest(network.path(pattern), off[LAT], off[LON])
    marks_dm = np.concatenate(
        ([network.start_dm[pattern]], passage.farthest, [network.end_dm[pattern]])
    )
    before, after = np.searchsorted(passage.on_path[TIME], off[TIME, [0, -1]])
    first_dm, last_dm = marks_dm[before], marks_dm[after + 1]
    beside = (square <= _BESIDE_DM * _BESIDE_DM) & (off[DEPARTURE] != NONE)
    along_dm = np.clip(along_dm[beside], first_dm, last_dm)
    return len(along_dm) >= _PLACES_MIN and bool(along_dm[-1] - along_dm[0] >= _BESIDE_DM)
