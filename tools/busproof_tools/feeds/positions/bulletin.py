"""What GTFS-realtime says of trips outside their vehicles' entities: detours and cancellations."""

from collections import defaultdict
from typing import Any, NamedTuple

from busproof.wire.remarks import NO_DAY, NO_START, Mark
from busproof_tools.feeds.positions.model import Position
from busproof_tools.feeds.positions.standing import day_of, marks_of, start_of

_STEP_S = 60
_DETOUR_STEPS = 5  # Around a snapshot that announces it, as alerts are polled less often.
_DAY_S = 86_400
_NIGHT_S = 5 * 3600
_SECONDS_PER_E5 = 240 / 1e5
_DETOUR_EFFECT = 4
_DUPLICATED, _ADDED = 6, 1


class _Item(NamedTuple):
    """An empty field sets no condition."""

    marks: int
    days: frozenset[int] = frozenset()
    starts_s: frozenset[int] = frozenset()
    periods: tuple[tuple[int, int], ...] = ()


class Bulletin:
    """It gathers items from every file, since agencies publish them in feeds of their own."""

    def __init__(self) -> None:
        # By ("trip" or "line", id), each item and the minutes in which it was published.
        self._items: dict[tuple[str, str], dict[_Item, set[int]]] = defaultdict(dict)

    def __bool__(self) -> bool:
        return bool(self._items)

    def add(self, entity: Any, feed_time: int | None) -> None:
        """`entity` is a FeedEntity. An item that has no time cannot be tied to a position."""
        if feed_time is None or entity.is_deleted:
            return
        for subject, item in (*_modifications(entity), *_alerts(entity), *_updates(entity)):
            if subject[1] and item.marks:
                self._items[subject].setdefault(item, set()).add(feed_time // _STEP_S)

    def applied(self, position: Position) -> Position:
        if not self._items:
            return position
        marks = position.marks
        step = (position.feed_time or position.time) // _STEP_S
        trip_id = "" if marks & Mark.TRIP_IS_BLOCK else position.trip_id
        for subject in ("trip", trip_id), ("line", position.line_id):
            for item, steps in self._items.get(subject, {}).items():
                # A cancellation that is withdrawn must not linger: the trip may then be run.
                reach = _DETOUR_STEPS * (item.marks == Mark.DETOUR)
                near = range(step - reach, step + reach + 1)
                if not steps.isdisjoint(near) and _concerns(item, position):
                    marks |= item.marks
        return position if marks == position.marks else position._replace(marks=marks)


_Found = list[tuple[tuple[str, str], _Item]]


def _modifications(entity: Any) -> _Found:
    if not entity.HasField("trip_modifications"):
        return []
    changes = entity.trip_modifications
    item = _item(Mark.DETOUR, changes.service_dates, changes.start_times)
    return [(("trip", id_), item) for chosen in changes.selected_trips for id_ in chosen.trip_ids]


def _alerts(entity: Any) -> _Found:
    """One that names a whole agency or only a stop announces no trip's detour."""
    alert = entity.alert
    if alert.effect != _DETOUR_EFFECT:
        return []
    periods = tuple((p.start, p.end or 1 << 63) for p in alert.impact_period or alert.active_period)
    found: _Found = []
    for whom in alert.informed_entity:
        trip = whom.trip
        subject = (
            ("trip", trip.trip_id) if trip.trip_id else ("line", whom.route_id or trip.route_id)
        )
        item = _item(Mark.DETOUR, [trip.start_date], [trip.start_time])
        found.append((subject, item._replace(periods=periods)))
    return found


def _updates(entity: Any) -> _Found:
    if not entity.HasField("trip_update"):
        return []
    trip, properties = entity.trip_update.trip, entity.trip_update.trip_properties
    if trip.schedule_relationship == _DUPLICATED:  # The descriptor names the original.
        return [(("trip", properties.trip_id), _Item(Mark.EXTRA.value))]
    if trip.schedule_relationship == _ADDED:  # Its id may be that of a trip which also runs.
        return []
    marks = marks_of(str(trip.schedule_relationship)) | Mark.DETOUR * bool(properties.shape_id)
    return [(("trip", trip.trip_id), _item(marks, [trip.start_date], [trip.start_time]))]


def _item(marks: int, days: Any, starts: Any) -> _Item:
    return _Item(
        int(marks),
        frozenset(day_of(str(day)) for day in days if day),
        frozenset(start_of(str(start)) for start in starts if start),
    )


def _concerns(item: _Item, position: Position) -> bool:
    if item.periods and not any(start <= position.time < end for start, end in item.periods):
        return False
    if item.starts_s and position.start_s not in (NO_START, *item.starts_s):
        return False
    return not item.days or not item.days.isdisjoint(_service_days(position))


def _service_days(position: Position) -> set[int]:
    """Where the feed names none, by the sun: a bridge knows no time zone."""
    if position.day != NO_DAY:
        return {position.day}
    local = position.time + round((position.lon_e5 or 0) * _SECONDS_PER_E5)
    return {(local - _NIGHT_S) // _DAY_S, (local + _NIGHT_S // 2) // _DAY_S}
