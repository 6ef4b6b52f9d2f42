"""The compact batch: records as columns of differences, under DEFLATE.

It loses nothing, and needs no other input to be read: `expand` gives back the very bytes that the
devices sealed. Only a gateway writes it, so firmware need not know it.
"""

import struct
import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Flags, Ints, ints, starts_of
from busproof.wire import reports as layout
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX, Kind, prefix
from busproof.wire.octets import put_rows, row_starts
from busproof.wire.seals import TAG_BYTES, TRAILER_BYTES

REPORTS_MAX = 4096
EXPANDED_BYTES_MAX = 500_000
_HEADER = struct.Struct("<BBIH")  # version, kind, minute, report count
_RAW_DEFLATE = -15
_BIAS = 128  # Added to a 16-bit difference, so that the high byte of a small one is 0.
_MASK = (1 << layout.FIXES_MAX) - 1
_AIMED_BYTES = INPUT_BYTES_MAX - 300  # Full inputs are few, and each costs the node a hashing.

_Bytes = NDArray[np.uint8]
_Words = NDArray[np.uint8 | np.uint16 | np.uint32]


def encode_compact(minute: int, records: Sequence[bytes], *, sealed: bool) -> Iterator[bytes]:
    """Pack one minute's records, in their order, into few inputs. By device number is smallest."""
    kind = Kind.SEALED_BATCH if sealed else Kind.COMPACT_VOUCHED_BATCH
    # A sighting takes a byte more in the columns than in its record.
    ends = starts_of(ints([len(record) * 5 // layout.SIGHTING.size for record in records]))
    first, count = 0, REPORTS_MAX
    while first < len(records):
        room = int(ends.searchsorted(ends[first] + EXPANDED_BYTES_MAX, "right")) - 1 - first
        count = min(count, room, REPORTS_MAX)
        payload = _HEADER.pack(*prefix(kind), minute, count)
        payload += _deflate(_columns(records[first : first + count], sealed))
        if len(payload) <= INPUT_BYTES_MAX:
            yield payload
            first += count
        count = count * _AIMED_BYTES // len(payload)


def expand(payload: bytes) -> tuple[int, bytes, Ints]:
    """The minute, the records end to end, and where each starts and the last ends.

    `batch.decode` says which of them are well formed.
    """
    if len(payload) < _HEADER.size:
        raise Rejection(Code.TRUNCATED, "the batch ends inside its header")
    _, kind, minute, count = _HEADER.unpack_from(payload)
    if not 1 <= count <= REPORTS_MAX:
        raise Rejection(Code.MALFORMED, f"a compact batch holds 1 to {REPORTS_MAX} reports")
    records, at = _records(_inflate(payload[_HEADER.size :]), count, kind == Kind.SEALED_BATCH)
    return minute, bytes(records), at


def _records(inflated: bytes, count: int, sealed: bool) -> tuple[bytearray, Ints]:
    columns = _Columns(inflated)
    header = _read_headers(columns, count)
    fix_count, heard_count = _counts(header)
    if fix_count.max() > layout.FIXES_MAX or heard_count.max() > layout.HEARD_MAX:
        raise Rejection(Code.MALFORMED, "a report has too many fixes or devices heard")
    # What follows a record's header: the rows of each part, and how many each record has.
    parts = [(_read_fixes(columns, fix_count), fix_count)]
    parts.append((sightings := _read_sightings(columns, heard_count), heard_count))
    if sealed:
        parts.append((columns.rows(len(sightings), TAG_BYTES), heard_count))
    trailers = columns.rows(count, TRAILER_BYTES * sealed)
    columns.require_end()

    fixed_bytes = header.shape[1] + trailers.shape[1]
    at = starts_of(ints(sum((counts * rows.shape[1] for rows, counts in parts), ints(fixed_bytes))))
    records = bytearray(at[-1])
    put_rows(records, at[:-1], header)
    ends = at[:-1] + header.shape[1]
    for rows, counts in parts:
        put_rows(records, row_starts(ends, counts, rows.shape[1]), rows)
        ends += counts * rows.shape[1]
    if sealed:
        put_rows(records, ends, trailers)
    return records, at


def _read_headers(columns: "_Columns", count: int) -> _Bytes:
    header = np.empty((count, layout.REPORT_HEADER.size), np.uint8)
    header[:, :6] = columns.rows(6, count).T
    header[:, 6:14] = columns.rows(count, 8)
    header[:, 14:] = columns.rows(4, count).T
    for field, bias in _stepped_header(header):
        field[:] = (field - bias).cumsum(0, field.dtype)
    return header


def _read_fixes(columns: "_Columns", counts: Ints) -> _Bytes:
    starts = starts_of(counts)
    first = _firsts(starts)
    fixes = np.empty((len(first), layout.FIX.size), np.uint8)
    for rows in (first, ~first):
        _whole(fixes)[rows] = _whole(columns.planes(int(np.count_nonzero(rows)), layout.FIX.size))
    for field, bias in _stepped_fixes(fixes):
        _add_up(field, starts, bias)
    return fixes


def _read_sightings(columns: "_Columns", counts: Ints) -> _Bytes:
    starts = starts_of(counts)
    sightings = columns.planes(int(starts[-1]), 3, layout.SIGHTING.size).view("<u4")
    _add_up(sightings, starts, 0)
    sightings <<= layout.FIXES_MAX
    sightings |= columns.planes(len(sightings), 2, layout.SIGHTING.size).view("<u4") & _MASK
    return sightings.view(np.uint8)


class _Columns:
    """Reads tables from the inflated bytes, one after another."""

    def __init__(self, data: bytes) -> None:
        self._rest = np.frombuffer(data, np.uint8)

    def rows(self, count: int, width: int) -> _Bytes:
        if len(self._rest) < count * width:
            raise Rejection(Code.TRUNCATED, "the batch ends inside a column")
        table, self._rest = self._rest[: count * width], self._rest[count * width :]
        return table.reshape(count, width)

    def planes(self, count: int, width: int, padded_width: int = 0) -> _Bytes:
        """A table that was written as all its rows' first bytes, then all their second ones."""
        planes = self.rows(width, count)
        table = np.zeros((count, padded_width or width), np.uint8)
        for byte in range(width):  # Several times faster than copying the transpose.
            table[:, byte] = planes[byte]
        return table

    def require_end(self) -> None:
        if len(self._rest):
            raise Rejection(Code.MALFORMED, "bytes follow the batch's last column")


def _columns(records: Sequence[bytes], sealed: bool) -> list[bytes]:
    """What `expand` reads, in stretches that each compress best under a code of their own."""
    size = layout.REPORT_HEADER.size
    header = _table([record[:size] for record in records], size)
    fix_count, heard_count = _counts(header)
    fixes_end = size + fix_count * layout.FIX.size
    heard_end = fixes_end + heard_count * layout.SIGHTING.size
    spans = list(zip(records, fixes_end.tolist(), heard_end.tolist(), strict=True))
    fixes = _table([record[size:end] for record, end, _ in spans], layout.FIX.size)
    sightings = np.frombuffer(b"".join(record[start:end] for record, start, end in spans), "<u4")
    device, mask = sightings >> layout.FIXES_MAX, sightings & _MASK

    for field, bias in _stepped_header(header):
        _take_steps(field, ints([len(records)]), bias)
    for field, bias in _stepped_fixes(fixes):
        _take_steps(field, fix_count, bias)
    _take_steps(device, heard_count, 0)

    first = _firsts(starts_of(fix_count))
    columns = [*header[:, :6].T, header[:, 6:14], *header[:, 14:].T]
    columns += [*fixes[first].T, *fixes[~first].T]
    for numbers, width in ((device, 3), (mask, 2)):
        columns += [*numbers.astype("<u4")[:, None].view(np.uint8)[:, :width].T]
    stretches = [column.tobytes() for column in columns]
    if sealed:
        tags = b"".join(record[start:-TRAILER_BYTES] for record, _, start in spans)
        stretches.append(tags + b"".join(record[-TRAILER_BYTES:] for record in records))
    return stretches


def _table(rows: list[bytes], width: int) -> _Bytes:
    return np.frombuffer(b"".join(rows), np.uint8).reshape(-1, width).copy()


def _counts(header: _Bytes) -> tuple[Ints, Ints]:
    return ints(header[:, 0]), ints(header[:, 1] % layout.UNKNOWN)


def _stepped_header(header: _Bytes) -> list[tuple[_Words, int]]:
    """The fields that are written as differences, with their bias: the device, and the origin."""
    return [(header[:, 2:6].view("<u4"), 0), (header[:, 14:].view("<u2"), _BIAS)]


def _stepped_fixes(fixes: _Bytes) -> list[tuple[_Words, int]]:
    return [(fixes[:, :4].view("<u2"), _BIAS), (fixes[:, 4:], 0)]


def _firsts(starts: Ints) -> Flags:
    """Marks the first row of each group."""
    first = np.zeros(starts[-1] + 1, np.bool_)
    first[starts] = True
    return first[:-1]


def _take_steps(field: _Words, counts: Ints, bias: int) -> None:
    """Replace each row but its group's first by its step from the one before. Sums wrap round."""
    later = np.flatnonzero(~_firsts(starts_of(counts)))
    field[later] -= field[later - 1]
    field += field.dtype.type(bias)


def _add_up(field: _Words, starts: Ints, bias: int) -> None:
    """Undo `_take_steps`."""
    sums = np.zeros((len(field) + 1, field.shape[1]), field.dtype)
    _whole(sums)[1:] = _whole(field)
    sums[1:] -= bias
    sums.cumsum(0, field.dtype, sums)
    sums[1:] -= sums.take(starts[:-1], 0).repeat(starts[1:] - starts[:-1], 0)
    _whole(field)[:] = _whole(sums)[1:]


def _whole(table: _Words) -> NDArray[np.uint32 | np.uint64]:
    """Each row of 4 or 8 bytes as one number, which numpy moves far faster than a short row."""
    return table.view(f"<u{table.shape[1] * table.itemsize}")[:, 0]


def _deflate(stretches: list[bytes]) -> bytes:
    """One stream. Each stretch is coded in whichever way suits it, unless they are too short."""

    def blocks(data: bytes, strategy: int) -> bytes:
        packer = zlib.compressobj(6, zlib.DEFLATED, _RAW_DEFLATE, 9, strategy)
        return packer.compress(data) + packer.flush(zlib.Z_SYNC_FLUSH)

    ways = zlib.Z_DEFAULT_STRATEGY, zlib.Z_HUFFMAN_ONLY
    apart = b"".join(min((blocks(data, way) for way in ways), key=len) for data in stretches)
    together = zlib.compress(b"".join(stretches), wbits=_RAW_DEFLATE)
    return min(apart + zlib.compress(b"", wbits=_RAW_DEFLATE), together, key=len)


def _inflate(packed: bytes) -> bytes:
    inflater = zlib.decompressobj(_RAW_DEFLATE)
    try:
        data = inflater.decompress(packed, EXPANDED_BYTES_MAX + 1)
    except zlib.error:
        raise Rejection(Code.MALFORMED, "the columns are not a DEFLATE stream") from None
    if len(data) > EXPANDED_BYTES_MAX:
        raise Rejection(Code.OVERSIZED, f"the columns expand past {EXPANDED_BYTES_MAX} bytes")
    if not inflater.eof:
        raise Rejection(Code.TRUNCATED, "the batch ends inside its DEFLATE stream")
    if inflater.unused_data:
        raise Rejection(Code.MALFORMED, "bytes follow the batch's DEFLATE stream")
    return data
