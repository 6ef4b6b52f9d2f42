"""What `late` and `early` share: which stops to try, and one fine a trip, on the worst of them."""

from dataclasses import dataclass, field

import numpy as np

from busproof.arithmetic.columns import ints
from busproof.epochs.epoch import Budget
from busproof.offences import early, late
from busproof.offences.finding import Finding, Judgement, on_run
from busproof.tracking import track
from busproof.tracking.calls import Call
from busproof.tracking.matching import Match
from busproof.tracking.runs import EndedRun
from busproof.tracking.schedule import EARLY_S_MAX
from busproof.tracking.track import DEPARTURE, FLAGS, LON, ON_LINE, TIME
from busproof.tracking.visits import UNSEEN, Passage
from busproof.wire.notice_base import Point
from busproof.wire.notices import OffSchedule

_STOPS_TRIED_MAX = 6  # The worst by their estimated times. It bounds the work on one run.
_CONTEXT_FIXES = 8  # Shown on each side of the proof.
_WORK_PER_STOP = 2


@dataclass
class _Trip:
    """What the runs of one departure showed: breaches by stop, and the stops served in time."""

    breaches: dict[int, tuple[int, Finding]] = field(default_factory=dict)
    served_in_time: set[int] = field(default_factory=set)


class Timekeeping:
    """One service day's breaches, held until every bus that may have run their trip is judged."""

    def __init__(self) -> None:
        self._trips: dict[int, _Trip] = {}
        self.closed: set[int] = set()  # The trips that can draw no further fine.

    def judge(self, run: EndedRun, match: Match, budget: Budget, out: Judgement) -> None:
        passage, rules, schedule = run.passage, run.rules, match.delays.schedule
        known, deviation_s = match.delays.known, match.delays.lapses_s()
        passed = (passage.stop_dm > passage.farthest[0]) & (passage.stop_dm < passage.farthest[-1])
        out.not_assessed["stop_not_seen"] += int(
            np.count_nonzero(schedule.timepoint & passed & ~known)
        )
        judged = known & schedule.timepoint
        excess_s = np.maximum(deviation_s - rules.late_s, -deviation_s - rules.early_s)
        trip = self._trips.setdefault(match.trip, _Trip())
        trip.served_in_time.update((judged & (excess_s <= 0)).nonzero()[0].tolist())

        suspect = judged & (excess_s > 0) & (deviation_s >= -EARLY_S_MAX)
        if not match.reported:
            suspect[:1] = suspect[-1:] = (
                False  # With no trip id, a terminal visit may be a layover.
            )
        stops = suspect.nonzero()[0]
        if not len(stops) or run.watch.inherited(match.day.start_of(match.trip)):
            return
        published = run.watch.network.pattern(passage.track.pattern).stops
        places = ints([(published[at].lat_e5, published[at].lon_e5) for at in stops.tolist()])
        stops = stops[~run.watch.registry.zones.contain(*places.T)]
        path = run.watch.network.path(passage.track.pattern)
        for stop in stops[np.argsort(-excess_s[stops], kind="stable")][:_STOPS_TRIED_MAX].tolist():
            budget.spend(_WORK_PER_STOP)
            call = Call(passage, path, stop, published[stop], int(schedule.departure[stop]), rules)
            is_late = bool(deviation_s[stop] > 0)
            row = late.proof(call) if is_late else early.proof(call)
            if row is not None and _was_on_duty(run, match, row):
                breach = _breach(run, call, row, is_late)
                # Of two buses on one trip, the stop's passengers had the better one.
                trip.breaches[stop] = min(trip.breaches.get(stop, breach), breach, key=_excess_s)

    def settle(self, number: int, out: Judgement) -> None:
        """One fine a trip, on the worst stop that none of its buses served in time."""
        trip = self._trips.pop(number, None)
        if trip is None or number in self.closed:
            return
        if breaches := [b for stop, b in trip.breaches.items() if stop not in trip.served_in_time]:
            out.findings.append(max(breaches, key=_excess_s)[1])
            self.closed.add(number)


def _excess_s(breach: tuple[int, Finding]) -> int:
    return breach[0]


def _was_on_duty(run: EndedRun, match: Match, row: int) -> bool:
    """Whether the proving fix was sent under this trip or, with no trip id, under its line."""
    fix = run.passage.on_path[:, row]
    return bool(fix[DEPARTURE] == match.departure if match.reported else fix[FLAGS] & ON_LINE)


def _around(passage: Passage, row: int) -> list[Point]:
    """Every fix of the span around the proof, with those that the judging set aside."""
    time, on_path = passage.samples[TIME], passage.on_path[TIME]
    shown = on_path[max(row - _CONTEXT_FIXES, 0) : row + _CONTEXT_FIXES]
    first, proof, last = time.searchsorted([shown[0], on_path[row], shown[-1]]).tolist()
    half = track.POINTS_MAX // 2
    return track.points(passage.samples[:, max(first, proof - half) : min(last + 1, proof + half)])


def _breach(run: EndedRun, call: Call, row: int, is_late: bool) -> tuple[int, Finding]:
    """By how many seconds the fix is past the limit, and the finding."""
    passage, place = run.passage, call.place
    proof = Point(*passage.on_path[: LON + 1, row].tolist())
    by_arrival = is_late and passage.arrival[call.stop] != UNSEEN
    actual = int((passage.arrival if by_arrival else passage.departure)[call.stop])
    evidence = OffSchedule(
        pattern=passage.track.pattern,
        stop_id=place.id,
        stop_name=place.name,
        stop_sequence=place.sequence,
        lat_e5=place.lat_e5,
        lon_e5=place.lon_e5,
        promised=call.promised,
        actual=actual,
        delay_s=proof.time - call.promised,
        limit_s=run.rules.late_s if is_late else run.rules.early_s,
        proof=proof,
        track=_around(passage, row),
    )
    span = min(call.promised, actual), max(call.promised, actual)
    places = ((place.lat_e5, place.lon_e5),)
    finding = on_run(run, "late" if is_late else "early", span, evidence, places)
    return abs(evidence.delay_s) - evidence.limit_s, finding
