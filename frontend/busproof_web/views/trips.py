"""A day's trips: all lines, one line, one vehicle, and one trip."""

from collections import Counter
from datetime import date, timedelta
from typing import Any, NamedTuple
from urllib.parse import quote_plus

from flask import Blueprint, abort, render_template, request

from busproof.wire.notices import Run
from busproof.wire.replies import LinesReply
from busproof.wire.timetable import Stop
from busproof_web import diagram, passages, scenes, selection
from busproof_web.index.columns import Total, natural
from busproof_web.index.runs import RunCount
from busproof_web.index.statements import Tally
from busproof_web.language import gettext as _
from busproof_web.line_day import LineDay, Trip, Way, line_day
from busproof_web.selection import Period
from busproof_web.site import visit
from busproof_web.timekeeping import lateness

blueprint = Blueprint("trips", __name__)

_HOUR_S = 3600
_WINDOW_HOURS = 4
_TRIPS_PER_PAGE = 40


class _LineRow(NamedTuple):
    id: str
    planned: int | None
    seen: RunCount
    fines: Total
    tally: Tally | None


class _Call(NamedTuple):
    """A trip at one stop."""

    stop: Stop
    due: int | None
    is_timepoint: bool
    came: int | None
    left: int | None
    is_skipped: bool
    delay_s: int | None
    lateness: str


@blueprint.get("/trips")
def listing() -> str:
    day = _chosen_day()
    if line := request.args.get("line"):
        return _of_line(_line_day(line, day), day)
    if vehicle := request.args.get("vehicle"):
        runs = [run for _, run in visit().reader.runs.of_vehicle(day.isoformat(), vehicle)]
        return render_template("trips_of_vehicle.html", vehicle=vehicle, runs=runs, **_dated(day))
    return _of_city(day)


@blueprint.get("/trip")
def detail() -> str:
    day = _chosen_day()
    whole = _line_day(request.args.get("line", ""), day)
    trip = _chosen_trip(whole)
    way = next((way for way in whole.ways if trip.pattern in way.rows), None)
    shape, around = whole.shapes.get(trip.pattern), way.trips if way else whole.trips
    around = [each for each in around if bool(each.id) == bool(trip.id)]
    place = next(at for at, each in enumerate(around) if each is trip)
    runs: list[Run | None] = [*trip.runs] or [None]
    calls = [_calls(whole, trip, run, shape.stops) for run in runs if shape]
    reader, buses = visit().reader, {run.vehicle for run in trip.runs}
    detours = [
        detour
        for detour in reader.runs.detours(whole.day, whole.line)
        if detour.vehicle in buses and detour.start <= trip.end and detour.end >= trip.start
    ]
    fines = [stored.fine for row in trip.fines if (stored := reader.fine(row.id))]
    looks = {at: call.lateness for each in calls for at, call in enumerate(each)}
    own_way = shape and Way(shape, {trip.pattern: (list(range(len(shape.stops))),) * 2}, [trip])
    if way and shape is way.shape:
        own_way = way
    return render_template(
        "trip.html",
        whole=whole,
        trip=trip,
        way_number=whole.ways.index(way) + 1 if way else None,
        headsign=own_way.name if own_way else "",
        diagram=diagram.of_trip(own_way, trip, whole.limits) if own_way else None,
        calls=calls,
        detours=detours,
        scene=scenes.of_trip(trip.pattern, trip.proof, looks, [*fines, *detours]),
        earlier=around[place - 1] if place else None,
        later=around[place + 1] if place + 1 < len(around) else None,
    )


@blueprint.app_template_global()
def trip_url(line: str, day: str, trip: Trip | Run) -> str:
    """A chart has hundreds of these, for which `url_for` is too slow."""
    if isinstance(trip, Trip) and trip.id:
        which = f"id={quote_plus(trip.id)}&start={trip.start}"
    else:
        run = trip.runs[0] if isinstance(trip, Trip) else trip
        which = f"vehicle={quote_plus(run.vehicle)}&run={run.start}"
    return f"{request.script_root}/trip?line={quote_plus(line)}&date={quote_plus(day)}&{which}"


def _of_city(day: date) -> str:
    current, iso = visit(), day.isoformat()
    reader, known = current.reader, current.parties("line")
    planned, counts = _planned_by_line(iso), reader.runs.by_line(iso)
    tallies, fines = reader.statements.lines_on(iso), Period(day, day).fines().totals_by("line")
    wanted, operator = request.args.get("q", "").strip().casefold(), request.args.get("operator")
    lines = [
        line
        for line in {*(planned or ()), *counts, *tallies, *fines}
        if (party := known.get(line))
        and operator in (None, "", party.operator)
        and any(wanted in text.casefold() for text in (line, party.name, party.long_name))
    ]
    lines.sort(key=lambda line: (natural(current.name("line", line)), line))
    rows = [
        _LineRow(
            line,
            None if planned is None else planned[line],
            counts.get(line, RunCount()),
            fines.get(line, Total()),
            tallies.get(line),
        )
        for line in lines
    ]
    paging = selection.paging(len(rows))
    return render_template(
        "trips.html",
        rows=rows[paging.rows],
        paging=paging,
        planned=None if planned is None else sum(planned[line] for line in lines),
        count=RunCount(*map(sum, zip(*(row.seen for row in rows), strict=True))),
        fines=sum((row.fines for row in rows), Total()),
        has_proofs=bool(tallies),
        hours=reader.runs.by_hour(iso, lines),
        choices=selection.choices(),
        **_dated(day),
    )


def _planned_by_line(day: str) -> Counter[str] | None:
    """None if no plan of that day is known."""
    reader, planned = visit().reader, Counter[str]()
    plans = reader.plan.days(day)
    for plan in plans:
        listed, counts = reader.reply(f"lines/{plan.version}", LinesReply), reader.plan.counts(plan)
        for line in listed.lines if listed else ():
            planned[line.id] += sum(counts[pattern] for pattern in line.patterns)
    return +planned if plans else None


def _of_line(whole: LineDay, day: date) -> str:
    ways, midnight = whole.ways, selection.midnight(day)
    number = selection.whole_number("way", default=1, highest=max(len(ways), 1))
    way = ways[number - 1] if ways else None
    trips, windows = way.trips if way else whole.trips, _windows(way, midnight)
    window = windows.get(request.args.get("hour", ""))
    # A departure that only keeps a headway is owed as a trip where a statement counts it.
    listed = [
        trip
        for trip in trips
        if (trip.proof or trip.runs or not trip.by_headway)
        and (not window or window[0] <= trip.start < window[1])
    ]
    listed.sort(key=lambda trip: not trip.is_on_record)
    paging = selection.paging(len(listed), _TRIPS_PER_PAGE)
    return render_template(
        "line_day.html",
        whole=whole,
        way=way,
        windows=windows,
        window=window,
        diagram=diagram.of_day(way, whole.limits, window) if way else None,
        records=passages.records_of(way, whole.limits, midnight, whole.has_plan) if way else None,
        planned=sum(trip.id is not None for trip in trips),
        runs=sum(len(trip.runs) for trip in trips),
        trips=listed[paging.rows],
        paging=paging,
        proven_in=next((trip.proven_in for trip in whole.trips if trip.proven_in), None),
        **_dated(day),
    )


def _windows(way: Way | None, midnight: int) -> dict[str, tuple[int, int]]:
    """Parts of a long day, by their first hour, in which single buses can be told apart."""
    if way is None:
        return {}
    step_s = _WINDOW_HOURS * _HOUR_S
    numbers = sorted({(trip.start - midnight) // step_s for trip in way.on_record})
    starts = {str(n * _WINDOW_HOURS): midnight + n * step_s for n in numbers if len(numbers) > 1}
    return {hour: (start, start + step_s) for hour, start in starts.items()}


def _calls(whole: LineDay, trip: Trip, run: Run | None, stops: list[Stop]) -> list[_Call]:
    def at(times_s: list[int | None], stop: int) -> int | None:
        time_s = times_s[stop] if stop < len(times_s) else None
        return run.start + time_s if run and time_s is not None else None

    dues = {stop: int(due) for stop, due in enumerate(trip.due.tolist()) if due == due}  # Not NaN.
    timepoints = trip.timing.timepoints if trip.timing else run.timepoints if run else []
    delays_s = trip.delays_s(run) if run else {}
    return [
        _Call(
            stop=stop,
            due=dues.get(number),
            is_timepoint=number in timepoints and not trip.by_headway,
            came=at(run.arrival_s, number) if run else None,
            left=at(run.departure_s, number) if run else None,
            is_skipped=bool(run and number in run.skipped),
            delay_s=delays_s.get(number),
            lateness=lateness(delays_s.get(number), whole.limits),
        )
        for number, stop in enumerate(stops)
    ]


def _chosen_day() -> date:
    """By default the last with runs, which for an audit may be long ago."""
    current = visit()
    if chosen := selection.day("date"):
        return chosen
    if last := current.reader.runs.last_day():
        return date.fromisoformat(last)
    return selection.local(current.judged_until or current.chain_time).date()


def _dated(day: date) -> dict[str, Any]:
    return {"day": day, "eve": day - timedelta(days=1), "morrow": day + timedelta(days=1)}


def _line_day(line: str, day: date) -> LineDay:
    if visit().reader.party("line", line) is None:
        abort(404, _("No operator, line or vehicle of this name is known."))
    return line_day(line, day)


def _chosen_trip(whole: LineDay) -> Trip:
    """By its id and about when it starts, or by a run's vehicle and start."""
    asked = request.args
    if "run" in asked:
        key = asked.get("vehicle"), asked["run"]
        found = [t for t in whole.trips if any((r.vehicle, str(r.start)) == key for r in t.runs)]
    else:
        found = [trip for trip in whole.trips if trip.id and trip.id == asked.get("id")]
    if not found:
        abort(404, _("No such trip is known on this line and day."))
    start = selection.whole_number("start", default=1, highest=10**10 - 1)
    return min(found, key=lambda trip: abs(trip.start - start))
