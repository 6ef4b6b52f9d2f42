"""The binary report and batch formats, and their encoder. `batch` decodes them into columns."""

import hashlib
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from nacl.signing import SigningKey

from busproof.wire.envelope import INPUT_BYTES_MAX, Kind, prefix

FIXES_MAX = 12
HEARD_MAX = 64
DEVICE_MAX = (1 << 20) - 1
SIGNATURE_BYTES = 64
UNKNOWN = 255  # As a speed, heading or accuracy; as the count of devices heard, "has no radio".
SPEED_UNIT_CM_S = 25
HEADING_UNIT_DEG = 2
ORIGIN_UNIT_E5 = 1000
OFFSET_E5_MAX = 32_767
# Bounds the signature checks that a sender who is not a registered gateway can ask for.
STRANGER_REPORTS_MAX = 16

BATCH_HEADER = struct.Struct("<BBI")  # version, kind, minute
# fix count, heard count, device, trip key, line key, origin latitude, origin longitude
REPORT_HEADER = struct.Struct("<BBIIIhh")
FIX = struct.Struct("<hhBBBB")  # north, east, second, speed, heading, accuracy
SIGHTING = struct.Struct("<I")  # the device in the high 20 bits, one bit for each fix below


class Fix(NamedTuple):
    second: int
    lat_e5: int
    lon_e5: int
    speed_cm_s: int | None = None
    heading_deg: int | None = None
    accuracy_m: int | None = None


class Report(NamedTuple):
    """One device's minute.

    `heard` maps a device's number to a mask whose bit k says "heard at the time of fix k".
    None means that the device has no radio; an empty mapping, that it heard nobody. A list of
    HEARD_MAX devices may have been cut short, so it says nothing about those that it leaves out.
    """

    device: int
    minute: int
    fixes: Sequence[Fix]
    trip_id: str = ""
    line_id: str = ""
    heard: Mapping[int, int] | None = None


@lru_cache(maxsize=4096)
def key_of(identifier: str) -> int:
    """A trip's or line's key, which a device can work out without the timetable. 0 is "none"."""
    if not identifier:
        return 0
    return int.from_bytes(hashlib.sha256(identifier.encode()).digest()[:4], "little") or 1


def fits_one_report(first: Fix, other: Fix) -> bool:
    """Whether `other` is near enough (about 0.32 degrees) to be written after `first`."""
    north = other.lat_e5 - _origin(first.lat_e5) * ORIGIN_UNIT_E5
    east = other.lon_e5 - _origin(first.lon_e5) * ORIGIN_UNIT_E5
    return max(abs(north), abs(east)) <= OFFSET_E5_MAX


def encode_report(report: Report) -> bytes:
    """The report as a vouched batch holds it. Raises ValueError for what the format cannot hold."""
    fixes, heard = report.fixes, report.heard or {}
    if not 1 <= report.device <= DEVICE_MAX:
        raise ValueError(f"device number {report.device} is outside 1 to {DEVICE_MAX}")
    if len(fixes) > FIXES_MAX or len(heard) > HEARD_MAX:
        raise ValueError(f"a report holds at most {FIXES_MAX} fixes and {HEARD_MAX} devices heard")
    origin_lat, origin_lon = (0, 0)
    if fixes:
        origin_lat, origin_lon = _origin(fixes[0].lat_e5), _origin(fixes[0].lon_e5)
    parts = []
    previous_second = -1
    for fix in fixes:
        if not previous_second < fix.second < 60:
            raise ValueError("the seconds of a report's fixes must rise, from 0 to 59")
        if abs(fix.lat_e5) > 90_00000 or abs(fix.lon_e5) > 180_00000:
            raise ValueError("a fix lies outside the range of latitude and longitude")
        previous_second = fix.second
        parts.append(_encode_fix(fix, origin_lat, origin_lon))
    for device, mask in sorted(heard.items()):
        if not (1 <= device <= DEVICE_MAX and 0 < mask < 1 << len(fixes)):
            raise ValueError(f"the sighting of device {device} names no device or no fix")
        parts.append(SIGHTING.pack(device << FIXES_MAX | mask))
    heard_count = UNKNOWN if report.heard is None else len(heard)
    keys = key_of(report.trip_id), key_of(report.line_id)
    header = REPORT_HEADER.pack(
        len(fixes), heard_count, report.device, *keys, origin_lat, origin_lon
    )
    return header + b"".join(parts)


def signing_context(deployment: bytes, minute: int, kind: Kind = Kind.SIGNED_BATCH) -> bytes:
    """What precedes a report's bytes in the message that its device signs."""
    return deployment + BATCH_HEADER.pack(*prefix(kind), minute)


def sign_report(report: Report, deployment: bytes, key: SigningKey) -> bytes:
    """The report as a signed batch holds it."""
    body = encode_report(report)
    return body + key.sign(signing_context(deployment, report.minute) + body).signature


def encode_batches(
    minute: int,
    records: Iterable[bytes],
    *,
    signed: bool,
    sealed: bool = False,
    reports_max: int = INPUT_BYTES_MAX,
) -> Iterator[bytes]:
    """Pack one minute's encoded reports into as few inputs as will hold them."""
    kind = Kind.SIGNED_BATCH if signed else Kind.VOUCHED_BATCH
    header = BATCH_HEADER.pack(*prefix(Kind.SIGNED_SEALED_BATCH if sealed else kind), minute)
    batch: list[bytes] = []
    size = len(header)
    for record in records:
        if size + len(record) > INPUT_BYTES_MAX or len(batch) == reports_max:
            yield header + b"".join(batch)
            batch, size = [], len(header)
        batch.append(record)
        size += len(record)
    if batch:
        yield header + b"".join(batch)


def _origin(degrees_e5: int) -> int:
    return (degrees_e5 + ORIGIN_UNIT_E5 // 2) // ORIGIN_UNIT_E5


def _encode_fix(fix: Fix, origin_lat: int, origin_lon: int) -> bytes:
    north = fix.lat_e5 - origin_lat * ORIGIN_UNIT_E5
    east = fix.lon_e5 - origin_lon * ORIGIN_UNIT_E5
    if max(abs(north), abs(east)) > OFFSET_E5_MAX:
        raise ValueError("the fixes of one report lie over 0.32 degrees apart")
    heading = UNKNOWN if fix.heading_deg is None else fix.heading_deg % 360 // HEADING_UNIT_DEG
    speed, accuracy = _byte(fix.speed_cm_s, SPEED_UNIT_CM_S), _byte(fix.accuracy_m, 1)
    return FIX.pack(north, east, fix.second, speed, heading, accuracy)


def _byte(value: int | None, unit: int) -> int:
    if value is None or value < 0:
        return UNKNOWN
    return min((value + unit // 2) // unit, UNKNOWN - 1)
