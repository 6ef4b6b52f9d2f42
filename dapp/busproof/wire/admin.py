"""Administrative inputs: JSON objects with a version `v` and a `type`."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import VERSION
from busproof.wire.rules import Rules
from busproof.wire.types import (
    Address,
    Area,
    DeviceKind,
    FineKind,
    Id,
    LatE5,
    LonE5,
    Name,
    PublicKey,
    Reason,
    Strict,
    UnixTime,
)

_NESTING_MAX = 5000  # Opening brackets; keeps the parser's recursion and work small.


class Operator(Strict, frozen=True, omit_defaults=True):
    """It answers for the lines listed here, and for those whose GTFS agency id is its id."""

    id: Id
    name: Name = ""
    address: Address | None = None  # Appeals from it, and posts the bond.
    lines: Annotated[tuple[Id, ...], Meta(max_length=1000)] = ()


class Device(Strict, frozen=True, omit_defaults=True):
    """A vehicle, a fixed witness (which has a position) or a passenger's phone.

    A device with a key must sign its reports; one without is vouched for by a gateway of its
    operator. A witness with no operator belongs to the city.
    """

    id: Id
    kind: DeviceKind = "vehicle"
    operator: Id | None = None
    key: PublicKey | None = None
    lat_e5: LatE5 | None = None
    lon_e5: LonE5 | None = None


class Gateway(Strict, frozen=True, omit_defaults=True):
    """It may relay full batches of signed reports, and vouch for these operators' devices."""

    address: Address
    operators: Annotated[tuple[Id, ...], Meta(max_length=256)] = ()


class Zone(Strict, frozen=True):
    """A garage or terminal, in which nothing is fined."""

    id: Id
    area: Area
    kind: Literal["garage", "terminal"] = "garage"


class _Command(Strict, frozen=True, tag_field="type", kw_only=True):
    v: int = VERSION


class Tick(_Command, frozen=True, tag="tick"):
    """Closes the epochs that are due, and shows that the chain was alive."""


class SetRules(_Command, frozen=True, tag="rules"):
    rules: Rules
    effective_from: UnixTime | None = None  # None: from this block on.


class Enrol(_Command, frozen=True, tag="enrol"):
    """Adds entries, or replaces those with the same id. A device keeps its number for good."""

    operators: tuple[Operator, ...] = ()
    devices: tuple[Device, ...] = ()
    gateways: tuple[Gateway, ...] = ()
    zones: tuple[Zone, ...] = ()
    tickers: tuple[Address, ...] = ()  # May tick for the city, so that its own key stays offline.


class Revoke(_Command, frozen=True, tag="revoke"):
    devices: tuple[Id, ...] = ()
    gateways: tuple[Address, ...] = ()
    zones: tuple[Id, ...] = ()
    tickers: tuple[Address, ...] = ()


class HandOver(_Command, frozen=True, tag="hand_over"):
    city: Address


class CommitTimetable(_Command, frozen=True, tag="timetable"):
    """Puts the chunks that were sent under this id into force, all at once."""

    id: Id
    chunks: Annotated[int, Meta(ge=1)]
    timezone: Name = ""
    effective_from: UnixTime | None = None


class Waive(_Command, frozen=True, tag="waiver"):
    """Nothing of these kinds is fined in this window, on these lines and in these areas."""

    id: Id
    start: UnixTime
    end: UnixTime
    reason: Reason
    lines: Annotated[tuple[Id, ...], Meta(max_length=500)] = ()
    areas: Annotated[tuple[Area, ...], Meta(max_length=32)] = ()
    kinds: Annotated[tuple[FineKind, ...], Meta(max_length=8)] = ()  # Empty: the timetable's kinds.


class Appeal(_Command, frozen=True, tag="appeal"):
    fine: Id
    reason: Reason


class Ruling(_Command, frozen=True, tag="ruling"):
    """The city upholds or cancels a fine."""

    fine: Id
    decision: Literal["uphold", "cancel"]
    reason: Reason


Command = Tick | SetRules | Enrol | Revoke | HandOver | CommitTimetable | Waive | Appeal | Ruling
_DECODER: msgspec.json.Decoder[Command] = msgspec.json.Decoder(Command)


def encode(command: Command) -> bytes:
    return msgspec.json.encode(command)


def decode(payload: bytes) -> Command:
    if payload.count(b"[") + payload.count(b"{") > _NESTING_MAX:
        raise Rejection(Code.OVERSIZED, f"over {_NESTING_MAX} lists and objects")
    try:
        command = _DECODER.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Rejection(Code.MALFORMED, str(error)[:300]) from error
    if command.v != VERSION:
        raise Rejection(Code.UNSUPPORTED_VERSION, f"expected version {VERSION}")
    return command
