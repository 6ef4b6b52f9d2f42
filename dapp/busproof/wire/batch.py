"""Decode a batch of reports straight into columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import compress, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Flags, Ints, Narrow, ints, spread, starts_of
from busproof.wire import compact, seals
from busproof.wire import reports as layout
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Kind
from busproof.wire.octets import row_starts, values_at

_HEADER = np.dtype("u1,u1,<u4,<u4,<u4,<i2,<i2")
_FIX = np.dtype("<i2,<i2,u1,u1,u1,u1")
_WORD = np.dtype("<u4")
_KEY = np.dtype(f"V{seals.KEY_BYTES}")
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
    fix_speed_cm_s: Narrow  # These three have 16 bits.
    fix_heading_deg: Narrow
    fix_accuracy_m: Narrow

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
    at: Ints
    sealed: bool = False  # The records are in format 2.

    def __len__(self) -> int:
        return len(self.at) - 1

    @property
    def truncated(self) -> bool:
        """Whether an incomplete record follows the last whole one."""
        return int(self.at[-1]) < len(self.payload)

    def record(self, row: int) -> bytes:
        return self.payload[self.at[row] : self.at[row + 1]]

    def devices(self) -> list[int]:
        return list(self.device_column().tolist())

    def device_column(self) -> Ints:
        return ints(values_at(self.payload, self.at[:-1] + 2, _WORD))

    def key_column(self) -> Ints:
        """The keys that these sealed records, without signatures, disclose."""
        keys = values_at(self.payload, self.at[1:] - seals.KEY_BYTES, _KEY)
        return seals.key_column(keys.tobytes())

    def counts(self) -> tuple[Ints, Ints]:
        """Of each record's fixes and sightings."""
        octets, at = np.frombuffer(self.payload, np.uint8), self.at[:-1]
        return ints(octets.take(at)), ints(octets.take(at + 1) % layout.UNKNOWN)

    def signing_context(self, deployment: bytes) -> bytes:
        kind = Kind.SIGNED_SEALED_BATCH if self.sealed else Kind.SIGNED_BATCH
        return layout.signing_context(deployment, self.minute, kind)

    def unsigned(self, row: int) -> bytes:
        return self.payload[self.at[row] : self.at[row + 1] - self.signed * layout.SIGNATURE_BYTES]

    def unsigned_records(self) -> list[bytes]:
        cut = self.signed * layout.SIGNATURE_BYTES
        return [self.payload[start : end - cut] for start, end in pairwise(self.at.tolist())]

    def select(self, keep: Flags) -> "Frames":
        """Only the marked records, without signatures."""
        if keep.all() and not self.signed:
            return self
        records = list(compress(self.unsigned_records(), keep.tolist()))
        return framed(self.minute, records, sealed=self.sealed)


def framed(minute: int, records: Sequence[bytes], *, sealed: bool) -> Frames:
    """Whole records, without signatures."""
    at = starts_of(ints(list(map(len, records))))
    return Frames(b"".join(records), minute, False, at, sealed)


def split(payload: bytes, reports_max: int = 1 << 16) -> Frames:
    """Find the records of an input whose kind is a batch of reports."""
    if len(payload) < layout.BATCH_HEADER.size:
        raise Rejection(Code.TRUNCATED, "the batch ends inside its header")
    _, kind, minute = layout.BATCH_HEADER.unpack_from(payload)
    if kind in _COMPACT:
        _, records, starts = compact.expand(payload)
        return Frames(records, minute, False, starts, kind == Kind.SEALED_BATCH)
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
    return Frames(payload, minute, signed, ints(at), sealed)


def _trailer_bytes(signed: bool, sealed: bool) -> int:
    return sealed * seals.TRAILER_BYTES + signed * layout.SIGNATURE_BYTES


def device_of(record: bytes) -> int:
    return int.from_bytes(record[2:6], "little")


def tags_of(frames: Frames, reports: Reports) -> Ints:
    """The tag of each sighting in the columns that `decode` made of these sealed records."""
    counts = np.bincount(reports.heard_report, minlength=len(reports))
    tags_at = frames.at[1:] - _trailer_bytes(frames.signed, frames.sealed)
    tags_at -= counts * seals.TAG_BYTES
    return seals.tags_at(frames.payload, row_starts(tags_at, counts, seals.TAG_BYTES))


def decode(frames: Frames) -> tuple[Reports, Flags]:
    """Every record as columns, and which of them are well formed."""
    at = frames.at[:-1]
    fix_count, heard_count, device, trip_key, line_key, origin_lat, origin_lon = map(
        ints, _fields(frames.payload, at, _HEADER)
    )
    heard_count[heard_count == layout.UNKNOWN] = -1
    valid = (fix_count <= layout.FIXES_MAX) & (heard_count <= layout.HEARD_MAX)

    fixes_at = at + layout.REPORT_HEADER.size
    fixes, bad = _decode_fixes(frames, fixes_at, fix_count * valid, origin_lat, origin_lon)
    valid[bad] = False
    heard_at = fixes_at + fix_count * layout.FIX.size
    heard, bad = _decode_sightings(frames, heard_at, np.maximum(heard_count, 0) * valid, fix_count)
    valid[bad] = False
    return Reports(device, trip_key, line_key, heard_count, **fixes, **heard), valid


def _decode_fixes(
    frames: Frames, at: Ints, counts: Ints, origin_lat: Ints, origin_lon: Ints
) -> tuple[dict[str, Ints], Ints]:
    """The fixes' columns, and the reports that have a bad one."""
    north, east, second, speed, heading, accuracy = _fields(
        frames.payload, row_starts(at, counts, layout.FIX.size), _FIX
    )
    report, slot = spread(counts)
    lat_e5 = (origin_lat * layout.ORIGIN_UNIT_E5).repeat(counts)
    lat_e5 += north
    lon_e5 = (origin_lon * layout.ORIGIN_UNIT_E5).repeat(counts)
    lon_e5 += east
    second, heading = second.copy(), heading.copy()  # Faster to compare once they lie together.
    bad = (second > 59) | (np.abs(lat_e5) > 90_00000) | (np.abs(lon_e5) > 180_00000)
    bad |= (heading != layout.UNKNOWN) & (heading >= 360 // layout.HEADING_UNIT_DEG)
    bad[1:] |= (slot[1:] > 0) & (second[1:] <= second[:-1])
    columns = {
        "fix_report": report,
        "fix_slot": slot,
        "fix_time": np.add(second, frames.minute * 60, dtype=np.int64),
        "fix_lat_e5": lat_e5,
        "fix_lon_e5": lon_e5,
        "fix_speed_cm_s": _scaled(speed, layout.SPEED_UNIT_CM_S),
        "fix_heading_deg": _scaled(heading, layout.HEADING_UNIT_DEG),
        "fix_accuracy_m": _scaled(accuracy, 1),
    }
    real = (lat_e5 != 0) | (lon_e5 != 0)
    if not real.all():
        columns = {name: column[real] for name, column in columns.items()}
    return columns, report[bad]


def _decode_sightings(
    frames: Frames, at: Ints, counts: Ints, fix_count: Ints
) -> tuple[dict[str, Ints], Ints]:
    """The sightings' columns, and the reports that have a bad one."""
    sighting = values_at(frames.payload, row_starts(at, counts, layout.SIGHTING.size), _WORD)
    report = np.arange(len(counts), dtype=np.int64).repeat(counts)
    device, mask = ints(sighting >> layout.FIXES_MAX), ints(sighting & (1 << layout.FIXES_MAX) - 1)
    bad = (mask == 0) | (mask >= (1 << fix_count * (counts > 0)).repeat(counts))
    # Rising numbers mean that a witness cannot name one device twice.
    bad[1:] |= (report[1:] == report[:-1]) & (device[1:] <= device[:-1])
    return {"heard_report": report, "heard_device": device, "heard_mask": mask}, report[bad]


def _fields(payload: bytes, at: Ints, dtype: np.dtype[np.void]) -> list[NDArray[Any]]:
    records = values_at(payload, at, dtype)
    return [records[name] for name in dtype.names or ()]


def _scaled(values: NDArray[np.uint8], unit: int) -> Narrow:
    scaled = np.multiply(values, unit, dtype=np.int16)
    scaled[scaled == layout.UNKNOWN * unit] = -1
    return scaled
