"""Plain JSON fixes, in the columns of the positions CSV or in the paper's spelling."""

from datetime import datetime
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from busproof.wire.codes import Code, Rejection
from busproof.wire.types import Id, Strict
from busproof_tools.feeds.positions.model import Position, coordinates_e5, measure
from busproof_tools.feeds.positions.times import Untimed, unix_time
from busproof_tools.gateway.api import FIXES_PER_POST_MAX

_Text = Annotated[str, Meta(max_length=120)]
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


def posted(position: Position) -> PostedFix:
    return PostedFix(
        position.vehicle_id,
        position.time,
        None if position.lat_e5 is None else position.lat_e5 / 1e5,
        None if position.lon_e5 is None else position.lon_e5 / 1e5,
        None if position.speed_cm_s is None else position.speed_cm_s / 100,
        position.heading_deg,
        position.accuracy_m,
        position.trip_id or None,
        position.line_id or None,
        position.heard,
    )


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
    return Position(
        str(fix.vehicle_id),
        _time(fix.timestamp),
        lat_e5,
        lon_e5,
        None if fix.speed is None else measure(fix.speed, 100),
        None if fix.heading is None else measure(fix.heading),
        None if fix.accuracy is None else measure(fix.accuracy),
        "" if fix.trip_id is None else str(fix.trip_id),
        "" if fix.route_id is None else str(fix.route_id),
        heard=None if fix.heard is None else tuple(map(str, fix.heard)),
    )


def _time(timestamp: float | str) -> int:
    try:
        if not isinstance(timestamp, str):
            return unix_time(int(timestamp))
        if (moment := datetime.fromisoformat(timestamp)).tzinfo:
            return int(moment.timestamp())
    except (ValueError, OverflowError, Untimed):
        pass
    raise ValueError("the timestamp is neither Unix time nor ISO 8601 with an offset")
