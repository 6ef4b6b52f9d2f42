"""Signs that a recording was misread, or that it and the timetable do not belong together."""

from collections.abc import Iterator, Set
from datetime import date, datetime, timedelta, tzinfo
from itertools import pairwise

from busproof.wire import admin
from busproof.wire.replies import FeedFault
from busproof_tools.audit.fleet import Fleet
from busproof_tools.audit.recording import Box, Recording
from busproof_tools.audit.summary import Summary
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.timetables import LoadedTimetable
from busproof_tools.feeds.timetables.builder import listed
from busproof_tools.feeds.timetables.gtfs import vouching

_MARGIN_E5 = 20_000
_ANTARCTICA = Box(-90_00000, -60_00000, -90_00000, 90_00000)
_MOVING_CM_S = 100
_TOO_FAST_CM_S = 3500
_GAP_MINUTES = 10
_ROLLOVER = timedelta(weeks=1024)
_SWAPPED = (
    "latitude and longitude seem to be swapped: {}. "
    "Name the columns with --column latitude=NAME --column longitude=NAME"
)


def about_positions(recording: Recording, loaded: LoadedTimetable | None) -> Iterator[str]:
    """Warnings. Swapped coordinates are refused, as no result from them could be right."""
    fixes = recording.fixes()
    if area := _area(loaded):
        if is_elsewhere(recording, loaded):
            if 2 * recording.fixes_within(Box(*area[2:], *area[:2])) > fixes:
                raise UnusableInput(_SWAPPED.format("only so do the buses lie on the timetable"))
            yield (
                "Most positions lie over 20 km from the timetable's stops, so no trip was taken "
                "to be missed. Is it of this city?"
            )
    elif 2 * recording.fixes_within(_ANTARCTICA) > fixes:
        raise UnusableInput(_SWAPPED.format("the buses lie in Antarctica"))
    if 10 * recording.fixes_faster_than(_TOO_FAST_CM_S) > recording.fixes_faster_than(_MOVING_CM_S):
        yield "Many speeds are over 126 km/h. If the file has km/h or mph, give --speed-unit."
    if recording.feed_clock_ignored:
        yield "The feed's own times disagree with most fixes, so no fix was taken to be stale."


def is_elsewhere(recording: Recording, loaded: LoadedTimetable | None) -> bool:
    area = _area(loaded)
    return area is not None and 2 * recording.fixes_within(area) < recording.fixes()


def about_timetable(
    loaded: LoadedTimetable, days: set[date], fleet: Fleet, complete: bool
) -> Iterator[str]:
    if not loaded.times_known:
        yield "The timetable names no time zone, so no time was judged. Give --timezone."
    if loaded.skipped:
        yield (
            f"{len(loaded.skipped):,} trips or rows of the timetable were left out, such as "
            f"{loaded.skipped[0]}. `busproof timetable check` lists them."
        )
    yield from _about_dates(loaded, days)
    first, last = loaded.vouched_span
    if any(not first <= day <= last for day in days):
        yield (
            f"The recording has days for which, in the timetable, {vouching(loaded.vouched_span)}. "
            "Get the timetable of those days before you rely on a fine."
        )
    if loaded.timetable.trips:
        yield from _about_ids(loaded, fleet)
    if complete and (unserved := fleet.unserved_lines()):
        names = listed([line.name or line.id for line in unserved])
        yield (
            f"No vehicle named these lines: {names}. If the recording leaves them out, "
            "it is not --complete, and their fines and deductions for absence are wrong."
        )


def about_versions(loaded: LoadedTimetable, followed: Set[str]) -> Iterator[str]:
    if loaded.version and (others := sorted(followed - {loaded.version})):
        yield (
            f"The feed says that it follows the timetable {listed([v[:60] for v in others])}, and "
            f"this one's feed_version is {loaded.version[:60]}. Is it the one that was in force?"
        )


def about_waivers(waivers: list[admin.Waive], fleet: Fleet) -> Iterator[str]:
    named = {line for waiver in waivers for line in waiver.lines}
    if unknown := sorted(line for line in named if not fleet.names.look_up("", line, 0)[1]):
        yield f"Waivers of lines that the timetable lacks excuse nothing: {listed(unknown)}."


def about_faults(faults: list[FeedFault], zone: tzinfo) -> Iterator[str]:
    for fault in faults:
        when = _from_to(fault.start, fault.end, zone)
        if fault.kind == "clock":
            yield (
                f"{when} the clock of the whole fleet of {fault.operator} was "
                f"{round(abs(fault.offset_s) / 60)} minutes off the timetable's, so its times "
                "were not judged. Is the recording's time zone right?"
            )
        else:
            yield (
                f"{when} most buses of {fault.operator} were absent from the recording. That is "
                "taken for an outage of the feed, so no trip of that time was fined as missed."
            )


def about_results(summary: Summary) -> Iterator[str]:
    runs = sum(line.runs for line in summary.lines.values())
    if 2 * summary.not_assessed.get("trip_id_in_doubt", 0) > runs:
        yield "Most runs are far from their trips' times. Is the recording's time zone right?"
    if summary.absence_judged and not summary.minutes_covered:
        yield "The positions are too far apart in time to show that any trip was missed."
    if summary.minutes_failed:
        yield f"A fault in busproof left {summary.minutes_failed:,} minutes unjudged."


def about_statements(
    summary: Summary, fleet: Fleet, running: set[int], waivers: list[admin.Waive], zone: tzinfo
) -> Iterator[str]:
    """What may make a deduction wrong, or leave one out."""
    if not (summary.has_contract and summary.absence_judged):
        return
    if ownerless := fleet.ownerless_lines():
        names = listed([line.name or line.id for line in ownerless])
        yield f"No one operator answers for these lines, so they are in no statement: {names}."
    if not any(statement.deduction_cents for statement in summary.statements):
        return
    if strays := fleet.vehicles_of_no_operator():
        yield (
            f"These vehicles are of no known operator, so they prove nothing: {listed(strays)}. "
            "Name the column with --column operator=NAME."
        )
    gaps = [
        (before * 60 + 60, after * 60)
        for before, after in pairwise(sorted(running))
        if after - before > _GAP_MINUTES
        and not any(w.start < after * 60 and before * 60 < w.end for w in waivers if not w.lines)
    ]
    if gaps:
        others = f" Shorter silences: {len(gaps) - 1:,}." * (len(gaps) > 1)
        yield (
            f"{_from_to(*max(gaps, key=lambda gap: gap[1] - gap[0]), zone)} the recording is all "
            f"but silent.{others} Trips due then count against their operators; if the recorder "
            "was at fault, excuse them with --waivers."
        )


def _from_to(start_s: int, end_s: int, zone: tzinfo) -> str:
    start, end = (f"{datetime.fromtimestamp(t, zone):%Y-%m-%d %H:%M}" for t in (start_s, end_s))
    return f"From {start} to {end.removeprefix(start[:11])}"


def _about_dates(loaded: LoadedTimetable, days: set[date]) -> Iterator[str]:
    served = {date.fromisoformat(day.date) for day in loaded.timetable.days}
    bare = sorted(days - served)
    if not bare or loaded.service_span is None:
        return
    first, last = loaded.service_span
    text = (
        f"The timetable has no service on {listed([str(day) for day in bare])}, so "
        f"{'only positions were' if not served else 'no trip of those days was'} checked. "
        f"Its calendar runs from {first} to {last}."
    )
    if all(first <= day + _ROLLOVER <= last for day in bare):
        text += " The dates are 1,024 weeks behind it: the receivers have the GPS rollover fault."
    yield text


def _about_ids(loaded: LoadedTimetable, fleet: Fleet) -> Iterator[str]:
    rows, timetable = fleet.rows, loaded.timetable
    if not rows.total():
        yield (
            "No row names a trip or a line, so the timetable could not be checked. "
            "Name the column with --column trip_id=NAME or --column route_id=NAME."
        )
    block = next((trip.block for trip in timetable.trips if trip.block), "none")
    ours = {"trip": timetable.trips[0].id, "block": block, "line": timetable.lines[0].id}
    for kind, example in ours.items():
        known, unknown = rows[f"known_{kind}"], rows[f"unknown_{kind}"]
        theirs = fleet.examples.get(f"unknown_{kind}")
        if unknown and not known:
            yield (
                f"None of the recording's {kind} ids (such as {theirs}) is among the timetable's "
                f"for those days (such as {example}). Is it the timetable that was in force?"
            )
        elif 10 * unknown > known + unknown:
            yield (
                f"{unknown / (known + unknown):.0%} of the rows that name a {kind} name one that "
                f"the timetable lacks on those days, such as {theirs}."
            )


def _area(loaded: LoadedTimetable | None) -> Box | None:
    patterns = loaded.timetable.patterns if loaded else []
    stops = [stop for pattern in patterns for stop in pattern.stops]
    if not stops:
        return None
    lats_e5, lons_e5 = [stop.lat_e5 for stop in stops], [stop.lon_e5 for stop in stops]
    return Box(
        min(lats_e5) - _MARGIN_E5,
        max(lats_e5) + _MARGIN_E5,
        min(lons_e5) - _MARGIN_E5,
        max(lons_e5) + _MARGIN_E5,
    )
