"""`off_route`: the bus drove part of its run on other streets than those of its line."""

import numpy as np
from msgspec import UNSET

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Flags, Ints, flags
from busproof.epochs.epoch import Budget
from busproof.offences.finding import Finding, Judgement, on_run
from busproof.tracking import track
from busproof.tracking.duties import NONE
from busproof.tracking.excursions import PLACES_MIN, Excursion, excursions
from busproof.tracking.runs import EndedRun
from busproof.tracking.track import ALONG, ANNOUNCED, DEPARTURE, FLAGS, LAT, LON, ON_LINE, TIME
from busproof.wire.notices import DetourNotice, OffRoute

_GAP_S_MAX = 180  # In a longer silence the bus may have been back on its route.
_DRIVEN_DM_MIN = 1000  # A stuck fix wanders less than this.
_REJOINED_DM = 2000  # A bus bound for its garage only crosses the path.
_BESIDE_DM = 10_000  # How near a detour keeps to the part left out, and for how far.
_BY_TERMINAL_DM = 20_000  # With sparse fixes, the last before a terminal can be so far short.
_TO_TERMINAL_DM_S = 200  # 72 km/h, as on a busway.
_CONTEXT_FIXES = 2  # Shown on each side of the excursion.


def judge(run: EndedRun, budget: Budget, out: Judgement) -> None:
    passage = run.passage
    if not run.watch.network.has_shape[passage.track.pattern]:
        out.not_assessed["no_shape"] += 1
        return
    for excursion in excursions(run, _on_duty, budget):
        if not _is_sustained(excursion, run.rules.off_route_s) or _turned(run, excursion):
            continue
        left_the_path = excursion.samples[TIME, 0] > passage.on_path[TIME, 0]
        is_detour = (left_the_path and _rejoined(run, excursion)) or _ran_beside(run, excursion)
        # With no trip id, part of a line may be the way to or from the garage.
        was_in_service = passage.end_to_end or (run.match and run.match.reported)
        if not (is_detour or left_the_path):
            continue  # It was on its way to the route.
        if not (is_detour and was_in_service):
            out.not_assessed["maybe_out_of_service"] += 1
        elif passage.track.rejected:
            out.not_assessed["position_rejected"] += 1
        elif not _is_excused(run, excursion, out):
            out.findings.append(_finding(run, excursion))


def _is_excused(run: EndedRun, excursion: Excursion, out: Judgement) -> bool:
    """Tell the city of a detour that was announced, if its rules say what announcing is worth."""
    is_enough, record = run.rules.announcing_is_enough, run.record
    if is_enough is UNSET or not (excursion.samples[FLAGS] & ANNOUNCED).any():
        return False
    names = record.operator, record.vehicle, record.line, record.trip, record.service_date
    start, end = excursion.samples[TIME, [0, -1]].tolist()
    version, evidence = run.watch.network.version, _evidence(run, excursion)
    out.notices.append(DetourNotice(*names, start, end, version, is_enough, evidence))
    out.not_assessed["detour_announced"] += is_enough
    return is_enough


def _on_duty(run: EndedRun) -> Flags:
    """The fixes that were sent under the run's trip or line, once it was due on the route."""
    samples, match, due = run.passage.samples, run.match, int(run.passage.on_path[TIME, 0])
    if not (match and match.reported):
        return flags((samples[FLAGS] & ON_LINE > 0) & (samples[TIME] >= due))
    # A relief bus, or a trip's second part, has every reason to join along the way.
    if match.sure and match.alone:
        due = min(due, match.day.start_of(match.trip))
    return flags((samples[DEPARTURE] != NONE) & (samples[TIME] >= due))


def _is_sustained(excursion: Excursion, limit_s: int) -> bool:
    """Whether an unbroken stretch lasts long enough, and is driving rather than a stuck fix."""
    broken = (np.diff(excursion.rows) > 1) | (np.diff(excursion.samples[TIME]) > _GAP_S_MAX)
    for stretch in np.split(excursion.samples, np.flatnonzero(broken) + 1, axis=1):
        time, lat_e5, lon_e5 = stretch[: LON + 1]
        places = 1 + np.count_nonzero(np.diff(lat_e5) | np.diff(lon_e5))
        if time[-1] - time[0] >= limit_s and places >= PLACES_MIN:
            driven_dm = geo.distance_dm(lat_e5[:1], lon_e5[:1], lat_e5, lon_e5).max()
            if driven_dm >= _DRIVEN_DM_MIN:
                return True
    return False


def _turned(run: EndedRun, excursion: Excursion) -> bool:
    """Whether the bus left the line at a terminal and came back there, leaving nothing out."""
    network, pattern, on_path = run.watch.network, run.passage.track.pattern, run.passage.on_path
    before, after = np.searchsorted(on_path[TIME], excursion.samples[TIME, [0, -1]]).tolist()
    if before == 0 or after == on_path.shape[1]:
        return False

    def may_have_passed(end: int, on: Ints, off: Ints) -> bool:
        terminal = network.terminals[2 * end : 2 * end + 2, pattern].tolist()
        along_dm = abs(on[ALONG] - (network.start_dm, network.end_dm)[end][pattern])
        way_dm = along_dm + geo.apart_dm(tuple(terminal), (off[LAT], off[LON]))
        reach_dm = abs(off[TIME] - on[TIME]) * _TO_TERMINAL_DM_S + run.rules.terminal_m * 10
        return bool(along_dm <= _BY_TERMINAL_DM and way_dm <= reach_dm)

    hops = (
        (on_path[:, before - 1], excursion.samples[:, 0]),
        (on_path[:, after], excursion.samples[:, -1]),
    )
    return any(all(may_have_passed(end, *hop) for hop in hops) for end in (0, 1))


def _rejoined(run: EndedRun, excursion: Excursion) -> bool:
    """Whether the run went on afterwards, or was then all but at its end."""
    passage = run.passage
    later = passage.farthest[np.searchsorted(passage.on_path[TIME], excursion.samples[TIME, -1]) :]
    end_dm = run.watch.network.end_dm[passage.track.pattern]
    return len(later) > 0 and bool(later[-1] >= min(later[0] + _REJOINED_DM, end_dm - _REJOINED_DM))


def _ran_beside(run: EndedRun, excursion: Excursion) -> bool:
    """Whether the bus named a trip, and shadowed a kilometre of the path that it left out."""
    passage, network, off = run.passage, run.watch.network, excursion.samples
    pattern = passage.track.pattern
    marks_dm = [network.start_dm[pattern], *passage.farthest, network.end_dm[pattern]]
    before, after = np.searchsorted(passage.on_path[TIME], off[TIME, [0, -1]])
    along_dm, square = geometry.nearest(network.path(pattern), off[LAT], off[LON])
    beside = (square <= _BESIDE_DM * _BESIDE_DM) & (off[DEPARTURE] != NONE)
    along_dm = np.clip(along_dm[beside], marks_dm[before], marks_dm[after + 1])
    return len(along_dm) >= PLACES_MIN and bool(along_dm[-1] - along_dm[0] >= _BESIDE_DM)


def _evidence(run: EndedRun, excursion: Excursion) -> OffRoute:
    first, last = excursion.rows[0] - _CONTEXT_FIXES, excursion.rows[-1] + _CONTEXT_FIXES
    rows = np.arange(max(first, 0), min(last + 1, run.passage.samples.shape[1]))
    # A fix on the route in the midst of it speaks against the fine, so it is never thinned out.
    between = (rows > excursion.rows[0]) & (rows < excursion.rows[-1])
    around = track.points(run.passage.samples[:, rows], between & ~np.isin(rows, excursion.rows))
    limits = run.rules.off_route_m, run.rules.off_route_s
    return OffRoute(run.passage.track.pattern, around, excursion.distance_m, *limits)


def _finding(run: EndedRun, excursion: Excursion) -> Finding:
    time, lat_e5, lon_e5 = excursion.samples[: LON + 1].tolist()
    places = tuple(zip(lat_e5, lon_e5, strict=True))
    return on_run(run, "off_route", (time[0], time[-1]), _evidence(run, excursion), places)
