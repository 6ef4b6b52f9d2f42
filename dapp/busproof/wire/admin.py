"""Administrative inputs: JSON objects with a version `v` and a `type`."""

from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import VERSION
from busproof.wire.rules import Rules
from busproof.wire.succession import Charge, OpenPeriod
from busproof.wire.types import (
    RING_KEYS_MAX,
    RING_KEYS_MIN,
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
    RingNumber,
    Strict,
    UnixTime,
)

NESTING_MAX = 5000  # Opening brackets; keeps the parser's recursion and work small.
AT_ONCE_MAX = 500  # Appeals or rulings in one input.
_Ids = Annotated[tuple[Id, ...], Meta(min_length=1, max_length=AT_ONCE_MAX)]
# The number that it had in the predecessor, while a successor moves in.
_Version = Annotated[int, Meta(ge=1, le=10**8)] | UnsetType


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
    radio: bool = False  # A vehicle that sends beacons, which a contract may demand to be heard.


class Gateway(Strict, frozen=True, omit_defaults=True):
    """It may relay full batches of signed reports, and vouch for these operators' devices."""

    address: Address
    operators: Annotated[tuple[Id, ...], Meta(max_length=256)] = ()


class Zone(Strict, frozen=True):
    """A garage, terminal or tunnel. Nothing is fined in it, and a tunnel's silence is bridged."""

    id: Id
    area: Area
    kind: Literal["garage", "terminal", "tunnel"] = "garage"


class Ring(Strict, frozen=True):
    """Private passengers. A testimony shows that one of these keys signed it, and not which."""

    number: RingNumber
    keys: Annotated[tuple[PublicKey, ...], Meta(min_length=RING_KEYS_MIN, max_length=RING_KEYS_MAX)]


class _Command(Strict, frozen=True, tag_field="type", kw_only=True):
    v: int = VERSION


class Tick(_Command, frozen=True, tag="tick"):
    """Closes the epochs that are due, and shows that the chain was alive."""


class SetRules(_Command, frozen=True, tag="rules"):
    rules: Rules
    effective_from: UnixTime | None = None  # None: from this block on.
    version: _Version = UNSET


class Enrol(_Command, frozen=True, tag="enrol"):
    """Adds entries, or replaces those with the same id. A device keeps its number for good."""

    operators: tuple[Operator, ...] = ()
    devices: tuple[Device, ...] = ()
    gateways: tuple[Gateway, ...] = ()
    zones: tuple[Zone, ...] = ()
    tickers: tuple[Address, ...] = ()  # May tick for the city, so that its own key stays offline.
    ring: Ring | UnsetType = UNSET  # One at a time, as each key must be checked.


class Revoke(_Command, frozen=True, tag="revoke"):
    devices: tuple[Id, ...] = ()
    gateways: tuple[Address, ...] = ()
    zones: tuple[Id, ...] = ()
    tickers: tuple[Address, ...] = ()
    rings: tuple[RingNumber, ...] | UnsetType = UNSET


class HandOver(_Command, frozen=True, tag="hand_over"):
    city: Address


class CommitTimetable(_Command, frozen=True, tag="timetable"):
    """Puts the chunks that were sent under this id into force, all at once."""

    id: Id
    chunks: Annotated[int, Meta(ge=1)]
    timezone: Name = ""
    effective_from: UnixTime | None = None
    version: _Version = UNSET


class Waive(_Command, frozen=True, tag="waiver"):
    """Nothing of these kinds is fined in this window, on these lines and in these areas."""

    id: Id
    start: UnixTime
    end: UnixTime
    reason: Reason
    lines: Annotated[tuple[Id, ...], Meta(max_length=500)] = ()
    areas: Annotated[tuple[Area, ...], Meta(max_length=32)] = ()
    kinds: Annotated[tuple[FineKind, ...], Meta(max_length=8)] = ()  # Empty: the timetable's kinds.


class Part(Strict, frozen=True):
    """Some of a statement's deduction, and the trip or other matter that it is for."""

    subject: Id
    amount_cents: Annotated[int, Meta(ge=1, le=10**15)]


class Appeal(_Command, frozen=True, tag="appeal"):
    """Against a fine or a statement, or a list of them: all are appealed, or none.

    With `parts`, only those amounts of one statement are. Each gets an id of its own to be ruled
    on, and the rest of the deduction stays open.
    """

    fine: Id | _Ids
    reason: Reason
    parts: Annotated[tuple[Part, ...], Meta(min_length=1, max_length=AT_ONCE_MAX)] | UnsetType = (
        UNSET
    )


class Ruling(_Command, frozen=True, tag="ruling"):
    """The city upholds or cancels a fine, a statement or a part of one, or a list of them.

    With `amount_cents`, it upholds only so much of one statement or part.
    """

    fine: Id | _Ids
    decision: Literal["uphold", "cancel"]
    reason: Reason
    amount_cents: Annotated[int, Meta(ge=1, le=10**15)] | UnsetType = UNSET


class Retire(_Command, frozen=True, tag="retire"):
    """Once an announced upgrade is due: sum every service day now, and publish the open periods."""


class Succeed(_Command, frozen=True, tag="succeed"):
    """The first input of an application that takes over from another, as announced for `since`."""

    predecessor: Address
    deployment: Annotated[str, Meta(pattern="^[0-9a-f]{32}$", max_length=32)]
    since: UnixTime


class Carry(_Command, frozen=True, tag="carry"):
    charges: tuple[Charge, ...] = ()
    periods: tuple[OpenPeriod, ...] = ()


class Open(_Command, frozen=True, tag="open"):
    """Everything has moved in, and judging begins."""


Command = (
    Tick
    | SetRules
    | Enrol
    | Revoke
    | HandOver
    | CommitTimetable
    | Waive
    | Appeal
    | Ruling
    | Retire
    | Succeed
    | Carry
    | Open
)
_DECODER: msgspec.json.Decoder[Command] = msgspec.json.Decoder(Command)


def encode(command: Command) -> bytes:
    return msgspec.json.encode(command)


def decode(payload: bytes) -> Command:
    if payload.count(b"[") + payload.count(b"{") > NESTING_MAX:
        raise Rejection(Code.OVERSIZED, f"over {NESTING_MAX} lists and objects")
    try:
        command = _DECODER.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Rejection(Code.MALFORMED, str(error)[:300]) from error
    if command.v != VERSION:
        raise Rejection(Code.UNSUPPORTED_VERSION, f"expected version {VERSION}")
    return command
