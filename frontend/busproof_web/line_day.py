"""A line's service day: each trip, with all that the plan and the notices say of it."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import numpy as np

from busproof.wire.notices import MissedTrip, Run
from busproof.wire.replies import LinesReply, ShapeReply
from busproof.wire.rules import TimetableRules
from busproof.wire.statement_notices import ProofNotice, TripProof
from busproof.wire.timetable import Stop, Timing
from busproof_web.index.reader import FineRow
from busproof_web.index.runs import is_judged
from busproof_web.selection import midnight
from busproof_web.site import visit
from busproof_web.timekeeping import Floats, delay_at, lateness, stop_times_s, times_of

_DAY_S = 86_400
_FINES_MAX = 2000
_SAME_TRIP_S = 3600  # One id can stand for several departures.

Pattern = tuple[int, int]  # A timetable's version, and a position in it.


@dataclass
class Trip:
    """A scheduled trip, or with no `id`, a run that was matched to none.

    `start` is when it was due to start, or else when it did.
    """

    id: str | None
    pattern: Pattern
    start: int
    timing: Timing | None = None
    by_headway: bool = False
    runs: list[Run] = field(default_factory=list)
    fines: list[FineRow] = field(default_factory=list)
    proof: TripProof | None = None
    proven_in: ProofNotice | None = None

    @cached_property
    def due(self) -> Floats:
        """At each stop, with NaN where no time is published. Empty if none is known."""
        if self.timing:
            return times_of(stop_times_s(self.timing), self.start)
        if self.id and self.runs:
            return times_of(self.runs[0].scheduled_departure_s, self.runs[0].start)
        return np.zeros(0)

    @property
    def end(self) -> int:
        known = self.due[~np.isnan(self.due)]
        return max([self.start, *map(int, known[-1:]), *(run.end for run in self.runs)])

    @property
    def is_on_record(self) -> bool:
        is_within = visit().judged_from <= self.start < visit().judged_until
        return is_within or bool(self.runs or self.proof or self.fines)

    def delays_s(self, run: Run) -> dict[int, int]:
        """By stop, for those with a published time, if the run's times were judged."""
        unbound = self.timing.set_down_only if self.timing else ()
        found = ((stop, delay_at(run, stop)) for stop in run.timepoints if is_judged(run))
        return {at: max(s, 0) if at in unbound else s for at, s in found if s is not None}

    @cached_property
    def delays_by_run(self) -> list[dict[int, int]]:
        return [self.delays_s(run) for run in self.runs]

    def worst_s(self, limits: TimetableRules) -> int | None:
        """The delay that lies farthest outside the limits, or else farthest from the time."""
        delays = [delay for each in self.delays_by_run for delay in each.values()]
        ends = [min(delays), max(delays)] if delays else []
        return max(ends, key=lambda s: (lateness(s, limits) != "on_time", abs(s)), default=None)

    def outcome(self, limits: TimetableRules) -> str:
        if any(run.position_rejected for run in self.runs):
            return "rejected"
        if self.runs:
            return lateness(self.worst_s(limits), limits)
        if any(fine.kind == "missed_trip" for fine in self.fines):
            return "missed_trip"
        if self.by_headway:
            return "by_headway"
        current = visit()
        if self.start < current.judged_from and not self.proof:
            return "bygone"
        if self.end + limits.missed_after_s > current.judged_until and not self.proof:
            return "unrecorded" if current.site.settings.audit else "to_come"
        return "not_seen"


@dataclass
class Way:
    """One direction of a line. Its stops are those of its longest pattern.

    `rows` pairs, for each pattern, its own stops with those.
    """

    shape: ShapeReply
    rows: dict[Pattern, tuple[list[int], list[int]]] = field(default_factory=dict)
    trips: list[Trip] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.shape.headsign or self.shape.stops[-1].name

    @cached_property
    def on_record(self) -> list[Trip]:
        """Without the parts of the day that lie before the first report, or after the last."""
        return [trip for trip in self.trips if trip.is_on_record] or self.trips

    @cached_property
    def places_m(self) -> Floats:
        along_dm = np.array([stop.along_dm for stop in self.shape.stops], float)
        places_m: Floats = (along_dm - along_dm[0]) / 10
        return places_m

    def aligned(self, pattern: Pattern, times: Floats) -> Floats:
        """A pattern's times at this way's stops."""
        own, shared = self.rows[pattern]
        row = np.full(len(self.shape.stops), np.nan)
        if len(times) > own[-1]:
            row[shared] = times[own]
        return row


@dataclass(frozen=True)
class LineDay:
    line: str
    day: str
    limits: TimetableRules
    trips: list[Trip]
    fines: list[FineRow]
    has_plan: bool

    @cached_property
    def shapes(self) -> dict[Pattern, ShapeReply]:
        reader, patterns = visit().reader, dict.fromkeys(trip.pattern for trip in self.trips)
        found = {key: reader.reply(f"shape/{key[0]}/{key[1]}", ShapeReply) for key in patterns}
        return {key: shape for key, shape in found.items() if shape and len(shape.stops) > 1}

    @cached_property
    def ways(self) -> list[Way]:
        ways: list[Way] = []
        for key, shape in sorted(self.shapes.items(), key=lambda pair: -len(pair[1].stops)):
            for way in [*ways, Way(shape)]:
                own, shared = _shared_stops(shape.stops, way.shape.stops)
                is_along = len(own) > max(1, len(shape.stops) // 2)
                if is_along and shape.direction == way.shape.direction:
                    ways += [] if way.rows else [way]
                    way.rows[key] = own, shared
                    break
        for way in ways:
            way.trips = [trip for trip in self.trips if trip.pattern in way.rows]
        return sorted(ways, key=lambda way: (way.shape.direction, min(way.rows)))


def line_day(line: str, day: date) -> LineDay:
    reader, iso, start = visit().reader, day.isoformat(), midnight(day)
    trips = _planned(line, iso)
    has_plan, named = bool(reader.plan.days(iso)), _Named(trips)
    for notice in reader.statements.proofs(iso, line):
        for proof in notice.trips:
            pattern = notice.timetable_version, proof.pattern
            trip = named.find(proof.trip, pattern, proof.start, within_s=0)
            trip.proof, trip.proven_in = proof, notice
    for version, run in reader.runs.of_line(iso, line):
        due_s = next((s for s in run.scheduled_departure_s if s is not None), None)
        if run.trip is None or due_s is None:
            trips.append(Trip(None, (version, run.pattern), run.start, runs=[run]))
        else:
            named.find(run.trip, (version, run.pattern), run.start + due_s).runs.append(run)
    fines = _fines(line, iso, start)
    for fine in fines:
        _file(fine, named, trips)
    trips.sort(key=lambda trip: trip.start)
    return LineDay(line, iso, reader.rules_at(start + _DAY_S).timetable, trips, fines, has_plan)


class _Named:
    """Finds a scheduled trip by its id, and adds one that the plan lacks."""

    def __init__(self, trips: list[Trip]) -> None:
        self._trips = trips
        self.by_id: defaultdict[str | None, list[Trip]] = defaultdict(list)
        for trip in trips:
            self.by_id[trip.id].append(trip)

    def find(self, id_: str, pattern: Pattern, start: int, within_s: int = _SAME_TRIP_S) -> Trip:
        trip = min(self.by_id[id_], key=lambda each: abs(each.start - start), default=None)
        if trip is None or abs(trip.start - start) > within_s:
            trip = Trip(id_, pattern, start)
            self._trips.append(trip)
            self.by_id[id_].append(trip)
        return trip


def _planned(line: str, day: str) -> list[Trip]:
    reader, trips = visit().reader, []
    for plan in reader.plan.days(day):
        listed = reader.reply(f"lines/{plan.version}", LinesReply)
        entries = [entry for entry in listed.lines if entry.id == line] if listed else []
        for each in reader.plan.trips(plan, entries[0].patterns if entries else []):
            pattern, by_headway = (plan.version, each.pattern), bool(each.frequencies)
            for starts in plan.departures(each.start_s, each.frequencies):
                trips += [Trip(each.id, pattern, at, each.timing, by_headway) for at in starts]
    return trips


def _fines(line: str, day: str, start: int) -> list[FineRow]:
    """A service day can run on for two days of the calendar."""
    current = visit()
    near = current.fines.between(start - _DAY_S // 4, start + 2 * _DAY_S).labelled({"line": line})
    return [
        fine
        for fine in current.reader.fine_rows(near.values["position"][:_FINES_MAX].tolist())
        if (fine.service_date == day if fine.service_date else 0 <= fine.start - start < _DAY_S)
    ]


def _file(fine: FineRow, named: _Named, trips: list[Trip]) -> None:
    """Under its trip, or else under the run that its bus was on."""
    if fine.kind == "missed_trip" and fine.trip and not named.by_id[fine.trip]:
        stored = visit().reader.fine(fine.id)
        if stored and isinstance(evidence := stored.fine.evidence, MissedTrip):
            pattern = stored.fine.timetable_version or 0, evidence.pattern
            named.find(fine.trip, pattern, fine.start)
    timed = [trip for trip in named.by_id[fine.trip] if not trip.by_headway]
    if timed:
        min(timed, key=lambda trip: abs(trip.start - fine.start)).fines.append(fine)
        return
    for trip in trips if fine.vehicle else ():
        if any(r.vehicle == fine.vehicle and r.start <= fine.start <= r.end for r in trip.runs):
            trip.fines.append(fine)
            return


def _shared_stops(own: list[Stop], others: list[Stop]) -> tuple[list[int], list[int]]:
    """The positions, in each list, of the stops that both call at in the same order."""
    ids, pairs, after = [stop.id for stop in others], [], 0
    for at, stop in enumerate(own):
        if stop.id in ids[after:]:
            after = ids.index(stop.id, after) + 1
            pairs.append((at, after - 1))
    return [at for at, _ in pairs], [at for _, at in pairs]
