"""GTFS-realtime VehiclePositions in their binary form."""

import re
from collections.abc import Iterator
from typing import Any

from busproof_tools.feeds.positions.model import (
    DamagedSnapshot,
    Drop,
    Position,
    Tally,
    checked_id,
    coordinates_e5,
    measure,
)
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
        tally.warn("A feed holds only trip updates or alerts; VehiclePositions are needed.")
    for entity in feed.entity:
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


def _position(entity: Any, feed_time: int | None) -> Position:
    vehicle = entity.vehicle
    fix, trip = vehicle.position, vehicle.trip
    lat_e5 = lon_e5 = None
    if vehicle.HasField("position"):
        lat_e5, lon_e5 = coordinates_e5(fix.latitude, fix.longitude)
    return Position(
        vehicle_id=_id(vehicle.vehicle.id or vehicle.vehicle.label or entity.id),
        time=unix_time(vehicle.timestamp or feed_time or 0),
        lat_e5=lat_e5,
        lon_e5=lon_e5,
        speed_cm_s=measure(fix.speed, 100) if fix.HasField("speed") else None,
        heading_deg=measure(fix.bearing) if fix.HasField("bearing") else None,
        trip_id=_id(trip.trip_id),
        line_id=_id(trip.route_id),
        feed_time=feed_time,
    )


def _id(value: str | bytes) -> str:
    """The library gives bytes for a string that is not UTF-8."""
    return checked_id(
        (value.decode("cp1252", "replace") if isinstance(value, bytes) else value).strip()
    )
