"""Decode a batch of reports straight into columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import accumulate

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, spread, starts_of
from busproof.wire import compact, seals
from busproof.wire import reports as layout
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Kind

_HEADER = np.dtype("u1,u1,<u4,<u4,<u4,<i2,<i2")
_FIX = np.dtype("<i2,<i2,u1,u1,u1,u1")
_SIGHTING = np.dtype("<u4")
_COMPACT = (Kind.COMPACT_VOUCHED_BATCH, Kind.SEALED_BATCH)
# The kinds of batch that bring reports in time for their minute's judging.
KINDS = (Kind.SIGNED_BATCH, Kind.VOUCHED_BATCH, Kind.SIGNED_SEALED_BATCH, *_COMPACT)


@dataclass(frozen=True)
class Reports:
    """Reports as columns. Fixes and sightings follow the order of their reports.

    A fix at 0,0 is no fix and is left out, so `fix_slot` says which bit of a sighting's mask
    belongs to a fix. An unknown speed, heading or accuracy is -1.
    """

    device: Ints
    trip_key: Ints
    line_key: Ints
    heard_count: Ints  # -1: the device has no radio.

    fix_report: Ints
    fix_slot: Ints
    fix_time: Ints
    fix_lat_e5: Ints
    fix_lon_e5: Ints
    fix_speed_cm_s: Ints
    fix_heading_deg: Ints
    fix_accuracy_m: Ints

    heard_report: Ints
    heard_device: Ints
    heard_mask: Ints

    def __len__(self) -> int:
        return len(self.device)

    def select(self, keep: Flags) -> "Reports":
        """Only the marked reports."""
        if keep.all():
            return self
        rows = {"fix": keep[self.fix_report], "heard": keep[self.heard_report]}
        columns = {name: getattr(self, name)[rows.get(_table(name), keep)] for name in _NAMES}
        renumbered = np.cumsum(keep, dtype=np.int64) - 1
        for name in _LINKS:
            columns[name] = renumbered[columns[name]]
        return Reports(**columns)


_NAMES = tuple(field.name for field in fields(Reports))
_LINKS = ("fix_report", "heard_report")
NO_REPORTS = Reports(*(ints([]) for _ in _NAMES))


def _table(name: str) -> str:
    return "report" if name == "heard_count" else name.partition("_")[0]


def join(parts: Sequence[Reports]) -> Reports:
    """The reports of all the parts, in order."""
    if len(parts) < 2:
        return parts[0] if parts else NO_REPORTS
    columns: dict[str, list[Ints]] = {name: [] for name in _NAMES}
    first = 0
    for part in parts:
        for name in _NAMES:
            column = getattr(part, name)
            columns[name].append(column + first if name in _LINKS else column)
        first += len(part)
    return Reports(**{name: np.concatenate(column) for name, column in columns.items()})


@dataclass(frozen=True)
class Frames:
    """A batch cut into its records: record i, with its signature, is payload[at[i]:at[i + 1]]."""

    payload: bytes
    minute: int
    signed: bool
    at: list[int]
    sealed: bool = False  # The records are in format 2.

    def __len__(self) -> int:
        return len(self.at) - 1

    @property
    def truncated(self) -> bool:
        """Whether an incomplete record follows the last whole one."""
        return self.at[-1] < len(self.payload)

    def record(self, row: int) -> bytes:
        return self.payload[self.at[row] : self.at[row + 1]]

    def devices(self) -> list[int]:
        return [device_of(self.record(row)) for row in range(len(self))]

    def signing_context(self, deployment: bytes) -> bytes:
        kind = Kind.SIGNED_SEALED_BATCH if self.sealed else Kind.SIGNED_BATCH
        return layout.signing_context(deployment, self.minute, kind)

    def unsigned(self, row: int) -> bytes:
        return self.payload[self.at[row] : self.at[row + 1] - self.signed * layout.SIGNATURE_BYTES]


def framed(minute: int, records: Sequence[bytes], *, sealed: bool) -> Frames:
    """Whole records, without signatures."""
    at = list(accumulate(map(len, records), initial=0))
    return Frames(b"".join(records), minute, False, at, sealed)


def split(payload: bytes, reports_max: int = 1 << 16) -> Frames:
    """Find the records of an input whose kind is a batch of reports."""
    if len(payload) < layout.BATCH_HEADER.size:
        raise Rejection(Code.TRUNCATED, "the batch ends inside its header")
    _, kind, minute = layout.BATCH_HEADER.unpack_from(payload)
    if kind in _COMPACT:
        return framed(*compact.expand(payload), sealed=kind == Kind.SEALED_BATCH)
    sealed = kind in (Kind.SIGNED_SEALED_BATCH, Kind.LATE_SIGNED_SEALED_BATCH)
    signed = sealed or kind in (Kind.SIGNED_BATCH, Kind.LATE_SIGNED_BATCH)
    fixed_bytes = layout.REPORT_HEADER.size + _trailer_bytes(signed, sealed)
    fix_bytes, size = layout.FIX.size, len(payload)
    sighting_bytes = layout.SIGHTING.size + sealed * seals.TAG_BYTES
    end = layout.BATCH_HEADER.size
    at = [end]
    for _ in range(reports_max + 1):
        if end + fixed_bytes > size:
            break
        heard_count = payload[end + 1] % layout.UNKNOWN
        end += fixed_bytes + payload[end] * fix_bytes + heard_count * sighting_bytes
        if end > size:
            break
        at.append(end)
    else:
        raise Rejection(Code.OVERSIZED, f"this sender may relay {reports_max} reports an input")
    if len(at) == 1:
        raise Rejection(Code.TRUNCATED, "the batch holds no whole report")
    return Frames(payload, minute, signed, at, sealed)


def _trailer_bytes(signed: bool, sealed: bool) -> int:
    return sealed * seals.TRAILER_BYTES + signed * layout.SIGNATURE_BYTES


def device_of(record: bytes) -> int:
    return int.from_bytes(record[2:6], "little")


def tags_of(frames: Frames, reports: Reports) -> Ints:
    """The tag of each sighting in the columns that `decode` made of these sealed records."""
    ends = ints(frames.at[1:]) - _trailer_bytes(frames.signed, frames.sealed)
    last = starts_of(np.bincount(reports.heard_report, minlength=len(reports)))[1:]
    at = (ends - last * seals.TAG_BYTES)[reports.heard_report]
    at += np.arange(0, len(at) * seals.TAG_BYTES, seals.TAG_BYTES)
    return numbers_at(frames.payload, at, seals.TAG_BYTES)


def numbers_at(data: bytes | bytearray, at: Ints, width: int) -> Ints:
    """The little-endian numbers of `width` bytes that start at these places."""
    octets = np.frombuffer(data, np.uint8)
    numbers = ints(octets[width - 1 :][at])
    for byte in reversed(range(width - 1)):
        numbers <<= 8
        numbers |= octets[byte:][at]
    return numbers


def decode(frames: Frames) -> tuple[Reports, Flags]:
    """Every record as columns, and which of them are well formed."""
    at = ints(frames.at[:-1])
    fix_count, heard_count, device, trip_key, line_key, origin_lat, origin_lon = _read(
        frames.payload, at, _HEADER
    )
    heard_count[heard_count == layout.UNKNOWN] = -1
    valid = (fix_count <= layout.FIXES_MAX) & (heard_count <= layout.HEARD_MAX)

    fixes_at = at + layout.REPORT_HEADER.size
    fix_report, slot = spread(fix_count * valid)
    north, east, second, speed, heading, accuracy = _read(
        frames.payload, fixes_at[fix_report] + slot * layout.FIX.size, _FIX
    )
    lat_e5 = origin_lat[fix_report] * layout.ORIGIN_UNIT_E5 + north
    lon_e5 = origin_lon[fix_report] * layout.ORIGIN_UNIT_E5 + east
    bad_fix = (second > 59) | (np.abs(lat_e5) > 90_00000) | (np.abs(lon_e5) > 180_00000)
    bad_fix |= (heading != layout.UNKNOWN) & (heading * layout.HEADING_UNIT_DEG >= 360)
    bad_fix[1:] |= (slot[1:] > 0) & (second[1:] <= second[:-1])
    valid[fix_report[bad_fix]] = False

    heard_report, rank = spread(np.maximum(heard_count, 0) * valid)
    heard_at = (fixes_at + fix_count * layout.FIX.size)[heard_report] + rank * layout.SIGHTING.size
    sighting = ints(_view(frames.payload, _SIGHTING)[heard_at])
    heard_device, mask = sighting >> layout.FIXES_MAX, sighting & (1 << layout.FIXES_MAX) - 1
    bad_sighting = (mask == 0) | (mask >> fix_count[heard_report] > 0)
    # Rising numbers mean that a witness cannot name one device twice.
    bad_sighting[1:] |= (rank[1:] > 0) & (heard_device[1:] <= heard_device[:-1])
    valid[heard_report[bad_sighting]] = False

    real = (lat_e5 != 0) | (lon_e5 != 0)
    reports = Reports(
        device=device,
        trip_key=trip_key,
        line_key=line_key,
        heard_count=heard_count,
        fix_report=fix_report[real],
        fix_slot=slot[real],
        fix_time=second[real] + frames.minute * 60,
        fix_lat_e5=lat_e5[real],
        fix_lon_e5=lon_e5[real],
        fix_speed_cm_s=_scaled(speed[real], layout.SPEED_UNIT_CM_S),
        fix_heading_deg=_scaled(heading[real], layout.HEADING_UNIT_DEG),
        fix_accuracy_m=_scaled(accuracy[real], 1),
        heard_report=heard_report,
        heard_device=heard_device,
        heard_mask=mask,
    )
    return reports, valid


def _view(payload: bytes, dtype: np.dtype[np.generic]) -> np.ndarray[tuple[int], np.dtype[np.void]]:
    """The record that would start at each byte of the payload."""
    count = len(payload) - dtype.itemsize + 1
    return np.ndarray((count,), dtype, payload, strides=(1,))


def _read(payload: bytes, at: Ints, dtype: np.dtype[np.void]) -> list[Ints]:
    # Plain bytes are gathered several times faster than records with fields.
    records = _view(payload, np.dtype((np.void, dtype.itemsize)))[at].view(dtype)
    return [records[name].astype(np.int64) for name in dtype.names or ()]


def _scaled(values: Ints, unit: int) -> Ints:
    return np.where(values == layout.UNKNOWN, -1, values * unit)
