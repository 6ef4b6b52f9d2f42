"""The evidence file. Times are Unix seconds, and positions are in 0.00001 degrees."""

from typing import Literal

import msgspec
from msgspec import UNSET, Struct, UnsetType

from busproof.wire.admin import Ring, Waive
from busproof.wire.envelope import Genesis
from busproof.wire.ledger_notices import FineStatus, StatusChange
from busproof.wire.notices import Fine, LineDay, RulesNotice, Run, TimetableNotice
from busproof.wire.position_notices import Challenge, Trust

DOSSIER_VERSION = 1
Role = Literal["accused", "witness", "line", "near"]


class ChainSource(Struct, frozen=True):
    chain_id: int
    dapp: str
    input_box: str


class Origin(Struct, frozen=True):
    """An input: its index, who sent it, and its block's number and time."""

    input: int
    sender: str
    block_number: int
    block_time: int


class Fix(Struct, frozen=True):
    time: int
    lat_e5: int
    lon_e5: int
    speed_cm_s: int | None
    heading_deg: int | None
    accuracy_m: int | None


class Sighting(Struct):
    """`genuine` says whether `tag` is right, where the file holds the key of the device heard."""

    device: str
    times: list[int]
    tag: str | UnsetType = UNSET
    genuine: bool | UnsetType = UNSET


class Signature(Struct, frozen=True):
    """An Ed25519 `signature` by `key` over `context` followed by the report's `body`, in hex."""

    key: str | None  # As enrolled when the report arrived.
    context: str
    signature: str
    valid: bool


class Anchor(Struct, frozen=True):
    """A signed report, whose `body` ends in the key of the third minute before its own."""

    minute_start: int
    origin: Origin
    body: str
    signature: Signature


class Seal(Struct, frozen=True):
    """The `key` of the report's minute gives its seal, and hashes back to the key in `anchor`.

    That shows who made the report if it was in a block before `deadline`, when the key was secret.
    """

    device_number: int
    key: str
    deadline: int
    disclosed_by: Origin
    anchor: Anchor


class Report(Struct):
    """One device's minute. With neither signature nor seal, its input's sender vouched for it.

    `refused` is the reason if the back-end did not use it. `heard` is None without a radio.
    """

    role: Role
    device: str
    operator: str | None
    minute_start: int
    origin: Origin
    refused: str | None
    signature: Signature | None
    body: str
    line: str | None
    trip: str | None
    fixes: list[Fix]
    heard: list[Sighting] | None
    sent_late: bool | UnsetType = UNSET
    seal: Seal | UnsetType | None = UNSET  # In format 2. None: its key did not come in time.


class Passenger(Struct, frozen=True):
    """A private vote. `testimony` is the whole input, in hex, which one key of `ring` signed."""

    name: str
    origin: Origin
    ring: Ring
    anchored: bool  # A fixed witness's beacon gave its place, and not a cell.
    testimony: str


class Step(Struct, frozen=True):
    change: StatusChange
    origin: Origin


class Standing(Struct, frozen=True):
    time: int
    trust: Trust


class Charge(Struct, frozen=True):
    """The settlement notice that covers the fine, and where it stands among its input's."""

    input: int
    notice: int
    day: int
    fines: int
    amount_cents: int


class Dossier(Struct, kw_only=True):
    """`window` is the span whose reports and runs are listed; `as_of` is the last input."""

    format: Literal["busproof-evidence"] = "busproof-evidence"
    version: int = DOSSIER_VERSION
    release: str
    genesis: Genesis
    chain: ChainSource | None
    as_of: Origin
    fine: Fine
    issued_by: Origin
    notice_index: int
    status: FineStatus = "open"
    history: list[Step] = []
    settlement: Charge | None = None
    rules: RulesNotice
    timetable: TimetableNotice | None = None
    timezone: str = ""  # The timetable's at the time, unless the rules name one.
    waivers: list[Waive] = []  # Those that touch the fine's time, whether or not they cover it.
    window: tuple[int, int]
    ticks: list[int] = []
    runs: list[Run] = []
    line_day: LineDay | None = None
    trust: list[Standing] = []
    challenges: list[Challenge] = []
    reports: list[Report] = []
    passengers: list[Passenger] | UnsetType = UNSET


def encode(dossier: Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(dossier), indent=1) + b"\n"
