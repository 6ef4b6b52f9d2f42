"""GTFS-realtime VehiclePositions in their binary form."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from busproof.wire.remarks import Mark
from busproof_tools.feeds.positions.model import (
    DamagedSnapshot,
    Drop,
    Position,
    checked_id,
    coordinates_e5,
    measure,
)
from busproof_tools.feeds.positions.standing import duty_of, marks_of
from busproof_tools.feeds.positions.tally import Tally
from busproof_tools.feeds.positions.times import Untimed, unix_time
from busproof_tools.feeds.text import MB, Source

_SNAPSHOT_BYTES_MAX = 64 * MB
# Field 1, the header, whose own field 1 is a short version string.
_START = re.compile(rb"\n[^\x80-\xff]\n[\x01-\x08]")


def is_protobuf(source: Source) -> bool:
    head = source.head()
    named = source.path.suffix.lower() in (".pb", ".pbf", ".proto")
    return bool(_START.match(head)) or (named and head.startswith((b"\n", b"\x12")))


def read_protobuf(source: Source, tally: Tally) -> Iterator[Position]:
    from google.protobuf.message import DecodeError
    from google.transit.gtfs_realtime_pb2 import FeedMessage

    try:
        feed = FeedMessage.FromString(source.read_bytes(_SNAPSHOT_BYTES_MAX))
    except DecodeError as error:
        cause = "the GTFS-realtime message is damaged or cut short"
        raise DamagedSnapshot(f"{source.name}: {cause}") from error
    try:
        feed_time = unix_time(feed.header.timestamp)
    except (Untimed, ValueError):
        feed_time = None
    if feed.entity and not any(entity.HasField("vehicle") for entity in feed.entity):
        tally.warn("A feed holds only trip updates or alerts, and no VehiclePositions.")
    if isinstance(version := feed.header.feed_version, str) and version:
        tally.timetable_versions.add(version)
    for entity in feed.entity:
        tally.bulletin.add(entity, feed_time)
        if entity.is_deleted or not entity.HasField("vehicle"):
            continue
        tally.read += 1
        try:
            position = _position(entity, feed_time)
        except Untimed as untimed:
            tally.dropped[untimed.reason] += 1
        except ValueError as error:
            tally.unreadable(source.error(f"entity {entity.id[:40]!r}: {error}"))
        else:
            if position.vehicle_id:
                yield position
            else:
                tally.dropped[Drop.NO_VEHICLE] += 1


def add_to_bulletin(entity: dict[str, Any], feed_time: str, tally: Tally) -> None:
    """An entity of the JSON form. One that does not follow the schema announces nothing."""
    from google.protobuf.json_format import ParseDict, ParseError
    from google.transit.gtfs_realtime_pb2 import FeedEntity

    with suppress(ParseError, Untimed, ValueError, TypeError):
        parsed = ParseDict(entity, FeedEntity(), ignore_unknown_fields=True)
        tally.bulletin.add(parsed, unix_time(int(feed_time)))


def _position(entity: Any, feed_time: int | None) -> Position:
    vehicle = entity.vehicle
    fix, trip = vehicle.position, vehicle.trip
    lat_e5 = lon_e5 = None
    if vehicle.HasField("position"):
        lat_e5, lon_e5 = coordinates_e5(fix.latitude, fix.longitude)
    own_id = _id(vehicle.vehicle.id or vehicle.vehicle.label or vehicle.vehicle.license_plate)
    modified = trip.modified_trip
    is_detour = bool(modified.modifications_id or modified.affected_trip_id)
    duty = duty_of(
        trip_id=_id(trip.trip_id or modified.affected_trip_id),
        block_id="",
        line_id=_id(trip.route_id),
        line_name="",
        marks=marks_of(str(trip.schedule_relationship)) | Mark.DETOUR.value * is_detour,
        start=str(trip.start_time or modified.start_time),
        day=str(trip.start_date or modified.start_date),
    )
    return Position(
        vehicle_id=own_id or _id(entity.id),
        time=unix_time(vehicle.timestamp or feed_time or 0),
        lat_e5=lat_e5,
        lon_e5=lon_e5,
        speed_cm_s=measure(fix.speed, 100) if fix.HasField("speed") else None,
        heading_deg=measure(fix.bearing) if fix.HasField("bearing") else None,
        feed_time=feed_time,
        borrows_time=not vehicle.timestamp,
        borrows_id=not own_id,
        **duty._asdict(),
    )


def _id(value: str | bytes) -> str:
    """The library gives bytes for a string that is not UTF-8."""
    return checked_id(
        (value.decode("cp1252", "replace") if isinstance(value, bytes) else value).strip()
    )
