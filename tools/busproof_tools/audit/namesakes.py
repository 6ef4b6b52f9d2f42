"""Tell apart the buses of two agencies or two feeds that have the same id.

An id stays whole unless it jumps just where its agency or its feed changes, as one bus may run for
two agencies, and one feed may be saved in several places.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from itertools import pairwise
from pathlib import PurePath

from busproof_tools.audit.names import Names
from busproof_tools.audit.recording import Recording, Row
from busproof_tools.feeds.positions import Position
from busproof_tools.feeds.positions.model import ID_CHARACTERS_MAX, distance_m
from busproof_tools.feeds.positions.screen import within_reach
from busproof_tools.feeds.text import Source

_SEPARATE_FILES_MAX = 8
_SIDE_BY_SIDE_S = 300


def feeds_of(sources: list[Source]) -> dict[str, int]:
    """A number for each source's feed. Many files in one folder or zip are snapshots of one."""
    folders = {source.name: str(PurePath(source.name).parent) for source in sources}
    sizes = Counter(folders.values())
    feeds = {name: at if sizes[at] > _SEPARATE_FILES_MAX else name for name, at in folders.items()}
    numbers = {feed: number for number, feed in enumerate(sorted(set(feeds.values())), 1)}
    return {name: numbers[feed] for name, feed in feeds.items()}


def own_id(side: str, vehicle_id: str) -> str:
    half = ID_CHARACTERS_MAX // 2
    return f"{side[: half - 1]}/{vehicle_id[-half:]}"


def part_namesakes(recording: Recording, names: Names) -> list[str]:
    """Give each such bus an id of its own, and return the ids that they shared."""
    spans = recording.feed_spans()

    def agency(row: Row) -> str:
        return names.agency(row.position.trip_id, row.position.line_id, row.position.marks)

    def are_two_agencies(a: Row, b: Row) -> bool:
        return len({agency(a), agency(b)} - {""}) == 2

    def are_two_feeds(a: Row, b: Row) -> bool:
        starts, ends = zip(spans[a.feed], spans[b.feed], strict=True)
        return a.feed != b.feed and bool(min(ends) - max(starts) > _SIDE_BY_SIDE_S)

    agencies: dict[str, set[str]] = defaultdict(set)
    stated = set()  # Where the rows name an operator, the fleet goes by that.
    for duty in recording.duties():
        stated.update([duty.vehicle_id] if duty.operator else [])
        agencies[duty.vehicle_id].add(names.agency(duty.trip_id, duty.line_id, duty.marks))
    suspects = {name for name, found in agencies.items() if len(found - {""}) > 1}
    shared = []
    suspects |= recording.ids_in_several_feeds() if len(spans) > 1 else set()
    for vehicle_id, rows in recording.rows_of(suspects - stated):
        if _jumps([row for row in rows if agency(row)], are_two_agencies):
            sides = _sides(rows, agency)
        elif _jumps(rows, are_two_feeds):
            sides = [f"feed{row.feed}" for row in rows]
        else:
            continue
        recording.rename(rows, [own_id(side, vehicle_id) for side in sides])
        shared.append(vehicle_id)
    return shared


def _jumps(rows: list[Row], differ: Callable[[Row, Row], bool]) -> bool:
    fixes = [row for row in rows if row.position.has_fix]
    return any(
        differ(a, b) and not within_reach(a.position, b.position) for a, b in pairwise(fixes)
    )


def _sides(rows: list[Row], agency: Callable[[Row], str]) -> list[str]:
    """A row that names no agency goes with the bus that was last nearest to it."""
    last: dict[str, Position] = {}
    for row in rows:
        if agency(row) and row.position.has_fix:
            last.setdefault(agency(row), row.position)
    sides = []
    for row in rows:
        side = agency(row) or min(last, key=lambda name: distance_m(last[name], row.position))
        if row.position.has_fix:
            last[side] = row.position
        sides.append(side)
    return sides
