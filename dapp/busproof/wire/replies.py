"""Cartesi reports: the result of an input, and the answers to inspect queries.

A query is a path, with ids percent-encoded and no query string:

    status                        Status
    rules, rules/VERSION          RulesNotice (in force, or that version)
    registry                      RegistryReply
    devices/FIRST                 DevicesReply: up to 1,000 devices from number FIRST
    rings/FIRST                   RingsReply: up to 16 rings of passengers from number FIRST
    vehicle/ID                    VehicleReply, for any kind of device
    lines, lines/VERSION          LinesReply
    shape/VERSION/PATTERN         ShapeReply
    schedule/VERSION/FIRST        display_replies.ScheduleReply: days and trips, from row FIRST
    fleet                         display_replies.FleetReply
    epochs                        EpochsReply
    challenges                    ChallengesReply: the open ones
    waivers                       WaiversReply
    faults                        FaultsReply: the latest faults in operators' feeds
    fine/ID                       FineReply, while the fine is open or under appeal

A query that cannot be answered is rejected, with a Result.
"""

from typing import Any, Literal

from msgspec import Struct

from busproof.wire.admin import Device, Gateway, Operator, Ring, Waive, Zone
from busproof.wire.codes import Code
from busproof.wire.ledger_notices import FineStatus
from busproof.wire.position_notices import Challenge, Trust
from busproof.wire.succession import Move
from busproof.wire.timetable import Stop


class Reply(Struct, frozen=True, kw_only=True):
    v: int = 1


class Dropped(Struct, frozen=True):
    """A report that was refused alone: its place in the batch, its device, and why."""

    row: int
    device: int | None
    code: Code


class Result(Reply, frozen=True):
    """Every input gets one, except a batch whose reports were all accepted.

    `data` holds `version` for rules and timetables, and `devices` (id: number) for an enrolment.
    """

    accepted: bool
    code: Code | None = None
    detail: str = ""
    dropped: list[Dropped] = []
    data: dict[str, Any] = {}


class Status(Reply, frozen=True):
    release: str
    genesis_city: str
    genesis_name: str
    deployment: str
    city: str
    block_time: int
    rules_version: int
    timetable_version: int | None
    timezone: str
    devices: int
    source: str = ""  # The hash of the back-end's source. Release 0.1.0 states none.
    move: Move | None = None  # If it took over from another application.


class RegistryReply(Reply, frozen=True):
    operators: list[Operator]
    gateways: list[Gateway]
    zones: list[Zone]
    tickers: list[str]


class RingsReply(Reply, frozen=True):
    rings: list[Ring]
    next: int | None


class Enrolled(Struct, frozen=True):
    number: int
    revoked: bool
    device: Device


class DevicesReply(Reply, frozen=True):
    devices: list[Enrolled]
    next: int | None


class VehicleReply(Reply, frozen=True):
    enrolled: Enrolled
    last_report: int | None  # The start of the last judged minute in which it reported.
    line: str | None
    trip: str | None
    trust: Trust | None
    challenge: Challenge | None


class LineEntry(Struct, frozen=True):
    id: str
    name: str
    long_name: str
    operator: str | None
    patterns: list[int]


class LinesReply(Reply, frozen=True):
    timetable_version: int
    timezone: str
    lines: list[LineEntry]


class ShapeReply(Reply, frozen=True):
    line: str
    shape_id: str
    has_shape: bool
    direction: int
    headsign: str
    points: list[tuple[int, int]]  # lat_e5, lon_e5
    stops: list[Stop]


class OpenEpoch(Struct, frozen=True):
    time: int
    closes_at: int
    reports: int


class EpochsReply(Reply, frozen=True):
    """`backlog` says that judging is due which the next input will carry on with."""

    closed_until: int
    open: list[OpenEpoch]
    backlog: bool


class ChallengesReply(Reply, frozen=True):
    challenges: list[Challenge]


class WaiversReply(Reply, frozen=True):
    waivers: list[Waive]


class FeedFault(Struct, frozen=True):
    """A span in which one fault in an operator's data would have drawn many fines.

    `offset_s` is how far the fleet's clock was ahead of the timetable's; 0 for an outage.
    """

    operator: str
    kind: Literal["clock", "outage"]
    start: int
    end: int
    offset_s: int = 0


class FaultsReply(Reply, frozen=True):
    faults: list[FeedFault]


class FineReply(Reply, frozen=True):
    id: str
    status: FineStatus
    deadline: int
