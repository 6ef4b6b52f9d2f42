"""The notices: compact JSON with a version and a type. Times are Unix seconds."""

from typing import Literal

import msgspec
from msgspec import Struct

from busproof.wire.ledger_notices import StatusNotice, WaiverNotice
from busproof.wire.notice_base import Evidence, Notice, Point
from busproof.wire.position_notices import (
    ChallengeNotice,
    FalsePosition,
    ImpossibleMove,
    TrustNotice,
    WitnessDayNotice,
)
from busproof.wire.rules import Rules
from busproof.wire.statement_notices import ProofNotice, Statement
from busproof.wire.succession import CarriedNotice, OpenedNotice, RetiredNotice
from busproof.wire.types import FineKind


class OffRoute(Evidence, frozen=True, tag="off_route"):
    """`track` also holds the fixes just before and after the episode."""

    pattern: int
    track: list[Point]
    distance_m: int  # The farthest.
    limit_m: int
    limit_s: int


class OffSchedule(Evidence, frozen=True, tag="off_schedule"):
    """`proof` is the fix that shows the bus short of the stop (late) or past it (early).

    `delay_s` is its time less the promised one; `actual` is the best estimate of the visit.
    """

    pattern: int
    stop_id: str
    stop_name: str
    stop_sequence: int
    lat_e5: int
    lon_e5: int
    promised: int
    actual: int
    delay_s: int
    limit_s: int
    proof: Point
    track: list[Point]


class MissedTrip(Evidence, frozen=True, tag="missed_trip"):
    pattern: int
    watched_until: int


class HeadwayGap(Evidence, frozen=True, tag="headway_gap"):
    pattern: int
    headway_s: int
    gap_s: int
    limit_s: int


class Shortfall(Evidence, frozen=True, tag="service_shortfall"):
    planned_m: int
    delivered_m: int
    below_percent: int


AnyEvidence = (
    OffRoute | OffSchedule | MissedTrip | HeadwayGap | Shortfall | FalsePosition | ImpossibleMove
)


class Fine(Notice, frozen=True, tag="fine"):
    """`inputs` is the first and last input that can hold the reports behind the fine.

    Under a contract that prices a breach by the statement alone, it is a fine of no amount. That
    has no status: it is neither appealed nor settled.
    """

    id: str
    kind: FineKind
    operator: str
    vehicle: str | None
    line: str | None
    trip: str | None
    service_date: str | None
    start: int
    end: int
    amount_cents: int
    currency: str
    rules_version: int
    timetable_version: int | None
    issued: int
    appeal_until: int
    inputs: tuple[int, int]
    evidence: AnyEvidence


class EpochNotice(Notice, frozen=True, tag="epoch"):
    """The summary of one minute, which starts at `time`.

    `verdicts` counts vehicle-minutes; `not_assessed` counts, by reason, what was left unjudged.
    A minute whose judging failed has `assessed` false. A minute with nothing to say has no notice,
    and work that is finished later adds a second one without reports, so counts are summed.
    """

    time: int
    assessed: bool
    reports: int
    fixes: int
    verdicts: dict[str, int]
    not_assessed: dict[str, int]


class Run(Struct, frozen=True):
    """One vehicle's passage along a pattern.

    The visit lists follow the pattern's stops, in seconds after `start`; None is "not seen" or
    "no time". `skipped` holds the positions of stops that the vehicle was seen to go around.
    The punctuality counts are of stops with a promised time.
    """

    vehicle: str
    operator: str
    line: str
    pattern: int
    trip: str | None
    match: Literal["reported", "inferred", "none"]
    service_date: str | None
    start: int
    end: int
    distance_m: int
    complete: bool
    position_rejected: bool
    on_time: int
    late: int
    early: int
    arrival_s: list[int | None]
    departure_s: list[int | None]
    scheduled_arrival_s: list[int | None]
    scheduled_departure_s: list[int | None]
    timepoints: list[int]
    skipped: list[int]


class RunsNotice(Notice, frozen=True, tag="runs"):
    timetable_version: int
    runs: list[Run]


class DetourNotice(Notice, frozen=True, tag="detour"):
    """A detour that the operator's feed had announced. Unless `excused`, it is a breach too."""

    operator: str
    vehicle: str
    line: str
    trip: str | None
    service_date: str | None
    start: int
    end: int
    timetable_version: int
    excused: bool
    evidence: OffRoute


class FeedFaultNotice(Notice, frozen=True, tag="feed_fault"):
    """A fault in an operator's data that has ended, as in the answer to the `faults` query."""

    operator: str
    kind: Literal["clock", "outage"]
    start: int
    end: int
    offset_s: int


class LineDay(Struct, frozen=True):
    """`not_assessed` says why the day's share cannot be held against the operator."""

    line: str
    operator: str | None
    planned_m: int
    delivered_m: int
    not_assessed: str | None


class ServiceDayNotice(Notice, frozen=True, tag="service_day"):
    """Some of the lines of a service day that has ended."""

    timetable_version: int
    service_date: str
    lines: list[LineDay]


class RulesNotice(Notice, frozen=True, tag="rules"):
    version: int
    effective_from: int
    rules: Rules


class TimetableNotice(Notice, frozen=True, tag="timetable"):
    version: int
    id: str
    effective_from: int
    timezone: str
    lines: int
    trips: int


class CheckpointNotice(Notice, frozen=True, tag="checkpoint"):
    """The hash of the whole state as the first accepted input of a UTC day found it.

    `day` is counted from 1970-01-01, and `after_input` is the last input that changed the state.
    `hash` is None if the state was too large for one input to hash.
    """

    day: int
    after_input: int
    hash: str | None


AnyNotice = (
    Fine
    | EpochNotice
    | RunsNotice
    | DetourNotice
    | FeedFaultNotice
    | ServiceDayNotice
    | RulesNotice
    | TimetableNotice
    | TrustNotice
    | ChallengeNotice
    | WitnessDayNotice
    | StatusNotice
    | WaiverNotice
    | ProofNotice
    | Statement
    | CheckpointNotice
    | RetiredNotice
    | CarriedNotice
    | OpenedNotice
)
_DECODER: msgspec.json.Decoder[AnyNotice] = msgspec.json.Decoder(AnyNotice)


def encode(notice: Notice) -> bytes:
    return msgspec.json.encode(notice)


def decode(payload: bytes) -> AnyNotice | None:
    """The notice, or None for a settlement, which is ABI-encoded. Raises msgspec.DecodeError."""
    return _DECODER.decode(payload) if payload.startswith(b"{") else None


def as_line(payload: bytes) -> bytes:
    """A notice as one line of notices.jsonl."""
    if payload.startswith(b"{"):
        return payload + b"\n"
    return b'{"type":"settlement","abi":"0x%s"}\n' % payload.hex().encode()
