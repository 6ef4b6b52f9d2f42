"""What an operator's feed says of its vehicles' trips, beyond the ids that a report holds.

Remarks travel beside a minute's reports, in an input of their own, from a gateway that speaks for
the operator. So they serve signed reports too, and a report is whole without them.
"""

import struct
from collections.abc import Iterable, Iterator
from enum import IntFlag
from typing import NamedTuple

from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX, Kind, prefix
from busproof.wire.reports import BATCH_HEADER
from busproof.wire.timetable import TIME_S_MAX

NO_START, NO_DAY = -1, 0
_RECORD = struct.Struct("<IBiH")  # device, marks, start, day
_PER_INPUT = (INPUT_BYTES_MAX - BATCH_HEADER.size) // _RECORD.size


class Mark(IntFlag):
    OUT_OF_SERVICE = 1  # It carries nobody: its trip is cancelled, or it is running empty.
    EXTRA = 2  # Its trip is not the timetable's, whatever id it has.
    DETOUR = 4  # The operator has announced a detour of its trip.
    LINE_IS_NAME = 8  # The report's line is a public short name, not an id.
    TRIP_IS_BLOCK = 16  # The report's trip is the id of a block: the vehicle's work for the day.


class Remark(NamedTuple):
    """`start_s` and `day` tell apart the departures that share a trip id."""

    device: int
    marks: int = 0
    start_s: int = NO_START  # The trip's scheduled start, in seconds of its service day.
    day: int = NO_DAY  # Its service date, in days since 1970-01-01.


def encode_remarks(minute: int, remarks: Iterable[Remark]) -> Iterator[bytes]:
    """Pack one minute's remarks into as few inputs as will hold them."""
    records = [_RECORD.pack(*remark) for remark in remarks]
    header = BATCH_HEADER.pack(*prefix(Kind.REMARKS), minute)
    for first in range(0, len(records), _PER_INPUT):
        yield header + b"".join(records[first : first + _PER_INPUT])


def decode_remarks(payload: bytes) -> tuple[int, list[Remark]]:
    """The minute, and its remarks."""
    body = payload[BATCH_HEADER.size :]
    if not body or len(body) % _RECORD.size:
        raise Rejection(Code.TRUNCATED, f"{len(payload)} bytes do not make whole remarks")
    remarks = list(map(Remark._make, _RECORD.iter_unpack(body)))
    marks_max = sum(Mark)
    if any(r.marks > marks_max or not NO_START <= r.start_s <= TIME_S_MAX for r in remarks):
        raise Rejection(Code.MALFORMED, "a remark has an unknown mark, or a start past 48 hours")
    return BATCH_HEADER.unpack_from(payload)[2], remarks
