"""Pack one vehicle's minute of positions into a report, and count what does not go in."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import attrgetter

from busproof.wire.remarks import Mark, Remark
from busproof.wire.reports import FIXES_MAX, HEARD_MAX, Fix, Report, fits_one_report
from busproof_tools.feeds.positions.model import Drop, Position, distance_m

_SLOT_S = 60 // FIXES_MAX
_SAME_SECOND_M = 60  # What a bus covers in a second, and GPS error.
_CLUSTER_E5 = 15_000  # Any two fixes this near to a third fit one report.

_Sighted = tuple[Fix, tuple[str, ...] | None]


def pack(
    device: int, positions: Sequence[Position], numbers: Mapping[str, int], dropped: Counter[str]
) -> Report | None:
    """Each position becomes a fix of the report or is counted in `dropped`.

    The positions share a minute, and their order does not matter. `numbers` gives the device
    numbers of the vehicles heard. With no fix, a report still shows that the bus claimed its
    trip or line; with no claim either, there is none.
    """
    ordered = _ordered(positions)
    kept = _thinned(_within_reach(_one_a_second(ordered, dropped), dropped), dropped)
    trip_id, line_id = _duty(ordered)
    if not (kept or trip_id or line_id):
        return None
    fixes = [fix for fix, _ in kept]
    minute = ordered[0].time // 60
    return Report(device, minute, fixes, trip_id, line_id, _masks(kept, device, numbers))


def remark_on(report: Report, positions: Sequence[Position]) -> Remark | None:
    """What most rows of the report's trip say of it, if anything. Of equals, the later wins."""
    silent = Remark(report.device)
    if all((row.marks, row.start_s, row.day) == silent[1:] for row in positions):
        return None
    duty = report.trip_id, report.line_id
    by_time: dict[int, Remark] = {}
    for row in _ordered(positions):
        if (row.trip_id, row.line_id) == duty:
            by_time.setdefault(row.time, Remark(report.device, row.marks, row.start_s, row.day))
    said = list(reversed(by_time.values()))
    remark = max(said, key=said.count, default=silent)
    if any(other.marks & Mark.DETOUR for other in said):
        remark = remark._replace(marks=remark.marks | Mark.DETOUR.value)
    return None if remark == silent else remark


def _ordered(positions: Sequence[Position]) -> list[Position]:
    """Of the copies of a fix, the first that the feed published has the trip of that moment.

    Other ties are settled by content, so that the order of a file's rows changes nothing.
    """
    if len({position.time for position in positions}) == len(positions):
        return sorted(positions, key=attrgetter("time"))
    return sorted(positions, key=lambda row: (row.time, row.feed_time or 0, repr(row)))


def _one_a_second(ordered: Sequence[Position], dropped: Counter[str]) -> list[_Sighted]:
    by_second: dict[int, list[_Sighted]] = {}
    for row in ordered:
        time, lat_e5, lon_e5, speed, heading, accuracy = row[1:7]
        if lat_e5 is None or lon_e5 is None:
            dropped[row.withheld or Drop.NO_FIX] += 1
        elif lat_e5 == lon_e5 == 0:
            dropped[Drop.ZERO_POSITION] += 1
        else:
            fix = Fix(time % 60, lat_e5, lon_e5, speed, heading, accuracy)
            by_second.setdefault(fix.second, []).append((fix, row.heard))
    kept: list[_Sighted] = []
    for copies in by_second.values():
        first, heard = copies[0]
        if len(copies) > 1:
            # At most one of two distant places is true, and the wrong one would be a jump.
            if any(distance_m(first, other) > _SAME_SECOND_M for other, _ in copies):
                dropped[Drop.CONFLICTING] += len(copies)
                continue
            dropped[Drop.REPEAT] += len(copies) - 1
            lists = [names for _, names in copies if names is not None]
            heard = tuple(name for names in lists for name in names) if lists else None
        kept.append((first, heard))
    return kept


def _within_reach(kept: list[_Sighted], dropped: Counter[str]) -> list[_Sighted]:
    """A report spans about 35 km. Of fixes farther apart, the largest group stays."""
    if all(fits_one_report(kept[0][0], fix) for fix, _ in kept[1:]):
        return kept

    def near(centre: Fix) -> list[_Sighted]:
        return [
            (fix, heard)
            for fix, heard in kept
            if max(abs(fix.lat_e5 - centre.lat_e5), abs(fix.lon_e5 - centre.lon_e5)) <= _CLUSTER_E5
        ]

    group = max((near(fix) for fix, _ in kept), key=len)
    dropped[Drop.TOO_FAR] += len(kept) - len(group)
    return group


def _thinned(kept: list[_Sighted], dropped: Counter[str]) -> list[_Sighted]:
    """The first fix of each five seconds, so that neighbours keep the same seconds."""
    if len(kept) <= FIXES_MAX:
        return kept
    dropped[Drop.THINNED] += len(kept) - FIXES_MAX
    seconds = [fix.second for fix, _ in kept]
    chosen = {next(slot) for _, slot in groupby(seconds, lambda second: second // _SLOT_S)}
    while len(chosen) < FIXES_MAX:
        chosen.add(max(seconds, key=lambda second: min(abs(second - other) for other in chosen)))
    return [(fix, heard) for fix, heard in kept if fix.second in chosen]


def _duty(ordered: Sequence[Position]) -> tuple[str, str]:
    """The trip and line claimed for most of the minute; of equals, the later."""
    claims: dict[int, tuple[str, str]] = {}
    for position in ordered:
        if position.trip_id or position.line_id:
            claims.setdefault(position.time, (position.trip_id, position.line_id))
    duties = list(reversed(claims.values()))
    return max(duties, key=duties.count, default=("", ""))


def _masks(kept: list[_Sighted], device: int, numbers: Mapping[str, int]) -> dict[int, int] | None:
    masks: dict[int, int] = {}
    for slot, (_, heard) in enumerate(kept):
        if heard is None:  # Silence from a radio that was not listening must not be a vote.
            return None
        for name in heard:
            if (number := numbers.get(name)) and number != device:
                masks[number] = masks.get(number, 0) | 1 << slot
    if len(masks) > HEARD_MAX:
        # Exactly HEARD_MAX tells the back-end that the list was cut.
        most_heard = sorted(masks, key=lambda number: (-masks[number].bit_count(), number))
        return {number: masks[number] for number in most_heard[:HEARD_MAX]}
    return masks if kept else None
