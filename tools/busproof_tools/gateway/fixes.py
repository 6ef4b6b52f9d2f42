"""Plain JSON fixes, in the columns of the positions CSV or in the paper's spelling."""

from datetime import date, datetime
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from busproof.wire.codes import Code, Rejection
from busproof.wire.remarks import NO_DAY, NO_START, Mark
from busproof.wire.types import Id, Strict
from busproof_tools.feeds.positions.model import Drop, Position, coordinates_e5, measure
from busproof_tools.feeds.positions.standing import EPOCH_DAY, day_of, duty_of, marks_of, start_of
from busproof_tools.feeds.positions.times import Untimed, unix_time
from busproof_tools.gateway.api import FIXES_PER_POST_MAX

_Text = Annotated[str, Meta(max_length=120)]
_STORED_FIELDS = Position._fields.index("withheld") + 1
_PAPER_NAMES = {
    "bus_id": "vehicle_id",
    "ts": "timestamp",
    "lat": "latitude",
    "lon": "longitude",
    "spd": "speed",
    "links": "heard",
}


class PostedFix(Strict, frozen=True, omit_defaults=True):
    """Null coordinates say "no fix", which still claims the trip or line."""

    vehicle_id: Id | int
    timestamp: int | float | _Text
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None
    longitude: Annotated[float, Meta(ge=-180, le=180)] | None
    speed: float | None = None
    heading: float | None = None
    accuracy: float | None = None
    trip_id: _Text | int | None = None
    route_id: _Text | int | None = None
    heard: Annotated[tuple[Id | int, ...], Meta(max_length=1000)] | None = None
    block_id: _Text | int | None = None
    route_short_name: _Text | int | None = None
    start_time: _Text | None = None
    start_date: _Text | int | None = None
    schedule_relationship: _Text | int | None = None
    trip_type: _Text | None = None
    detour: bool | None = None
    valid: bool | None = None


def posted(position: Position) -> PostedFix:
    marks, start_s = position.marks, position.start_s
    trip_id, line_id = position.trip_id or None, position.line_id or None
    is_block, is_name = marks & Mark.TRIP_IS_BLOCK, marks & Mark.LINE_IS_NAME
    start_time = f"{start_s // 3600:02}:{start_s // 60 % 60:02}:{start_s % 60:02}"
    start_date = date.fromordinal(EPOCH_DAY + position.day).isoformat()
    return PostedFix(
        position.vehicle_id,
        position.time,
        None if position.lat_e5 is None else position.lat_e5 / 1e5,
        None if position.lon_e5 is None else position.lon_e5 / 1e5,
        None if position.speed_cm_s is None else position.speed_cm_s / 100,
        position.heading_deg,
        position.accuracy_m,
        None if is_block else trip_id,
        None if is_name else line_id,
        position.heard,
        block_id=trip_id if is_block else None,
        route_short_name=line_id if is_name else None,
        start_time=None if start_s == NO_START else start_time,
        start_date=None if position.day == NO_DAY else start_date,
        schedule_relationship="NEW" if marks & Mark.EXTRA else None,
        trip_type="Other not in service" if marks & Mark.OUT_OF_SERVICE else None,
        detour=True if marks & Mark.DETOUR else None,
    )


def to_stored(position: Position) -> bytes:
    return msgspec.json.encode(position[:_STORED_FIELDS])


def from_stored(body: bytes) -> Position:
    """Version 1 of the queue ends a fix before `marks`, and the defaults fill in the rest."""
    return msgspec.json.decode(body, type=Position)


def rows_of(body: bytes) -> list[Any]:
    """The rows of one object, of a list, or of JSON lines."""
    try:
        values = msgspec.json.Decoder().decode_lines(body.removeprefix(b"\xef\xbb\xbf"))
    except (ValueError, RecursionError) as error:
        raise Rejection(Code.MALFORMED, f"the body is not JSON in UTF-8: {error}") from error
    rows = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    if len(rows) > FIXES_PER_POST_MAX:
        raise Rejection(Code.OVERSIZED, f"a post holds at most {FIXES_PER_POST_MAX} fixes")
    return rows


def position_of(row: Any) -> Position:
    try:
        if isinstance(row, dict):
            renamed = {_PAPER_NAMES.get(name, name): value for name, value in row.items()}
            if len(renamed) < len(row):
                raise ValueError("a field is given under both of its names")
            row = renamed
        return _position(msgspec.convert(row, PostedFix))
    except ValueError as error:
        raise Rejection(Code.MALFORMED, str(error)[:200]) from error


def _position(fix: PostedFix) -> Position:
    lat_e5 = lon_e5 = None
    if fix.latitude is not None and fix.longitude is not None:
        lat_e5, lon_e5 = coordinates_e5(fix.latitude, fix.longitude)
    start, day = _text(fix.start_time), _text(fix.start_date)
    if (start and start_of(start) == NO_START) or (day and day_of(day) == NO_DAY):
        raise ValueError("start_time is not like 25:10:00, or start_date is not like 20260302")
    marks = marks_of(*map(_text, (fix.schedule_relationship, fix.trip_type, fix.detour)))
    ids = fix.trip_id, fix.block_id, fix.route_id, fix.route_short_name
    trip_id, block_id, line_id, line_name = map(_text, ids)
    position = Position(
        str(fix.vehicle_id),
        _time(fix.timestamp),
        lat_e5,
        lon_e5,
        None if fix.speed is None else measure(fix.speed, 100),
        None if fix.heading is None else measure(fix.heading),
        None if fix.accuracy is None else measure(fix.accuracy),
        heard=None if fix.heard is None else tuple(map(str, fix.heard)),
        **duty_of(trip_id, block_id, line_id, line_name, marks, start, day)._asdict(),
    )
    return position.unplaced(Drop.MARKED_BAD) if fix.valid is False else position


def _text(value: str | int | None) -> str:
    return "" if value is None else str(value)


def _time(timestamp: float | str) -> int:
    try:
        if not isinstance(timestamp, str):
            return unix_time(int(timestamp))
        if (moment := datetime.fromisoformat(timestamp)).tzinfo:
            return int(moment.timestamp())
    except (ValueError, OverflowError, Untimed):
        pass
    raise ValueError("the timestamp is neither Unix time nor ISO 8601 with an offset")
