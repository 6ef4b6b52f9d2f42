"""What whoever runs the dashboard decides."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

from msgspec import Struct

UPLOAD_BYTES_MAX = 100_000_000


@dataclass(frozen=True)
class Chain:
    """Where the application lives. All of it is shown to the public, the URLs included."""

    dapp: str
    chain_id: int | None = None
    input_box: str | None = None
    rpc_url: str | None = None
    graphql_url: str | None = None


@dataclass(frozen=True)
class Moved:
    """An application that the city has moved to, and the public node that it announced."""

    dapp: str
    node_url: str


@dataclass(frozen=True)
class AuditFiles:
    inputs: Path
    notices: Path


@dataclass(frozen=True)
class Tiles:
    """`url` holds {z}, {x} and {y}. The attribution is plain text."""

    url: str
    attribution: str
    link: str | None = None  # Where the attribution leads.


OPENSTREETMAP = Tiles(
    "https://tile.openstreetmap.org/{z}/{x}/{y}.png",
    "© OpenStreetMap contributors",
    "https://www.openstreetmap.org/copyright",
)


class Upload(Struct, frozen=True):
    """A timetable file, and the choices made with it. `effective_from` is in its own zone."""

    path: str
    first_day: date | None = None
    last_day: date | None = None
    timezone: str | None = None
    effective_from: datetime | None = None
    for_first_release: bool = False  # The back-end refuses the fields that came after 0.1.0.


class Draft(Struct, frozen=True):
    """The inputs that would publish an uploaded timetable, and what was left out of it."""

    payloads: list[bytes]
    warnings: list[str]


class Download(Struct, frozen=True):
    """The checkpoint that a UTC day began with."""

    date: str
    hash: str
    size_bytes: int
    path: Path


class BadUpload(Exception):
    """The file is no timetable that can be published. The message names the cause."""


class CannotSend(Exception):
    """The demo cannot send an input. The message names the cause."""


@dataclass(frozen=True)
class Settings:
    """Maps always show `tiles`. Without those, they show `streets` to a visitor who asks.

    `stand_in` is the demo's alone: it sends an input from an address, and gives the input's index.
    `input_box` asks the node which InputBox it reads. If it says, that outweighs the chain's.
    `moved` says which successor, if any, was running at a block time, or for None is now.
    """

    chain: Chain | None = None
    audit: AuditFiles | None = None
    tiles: Tiles | None = None
    streets: Tiles | None = OPENSTREETMAP
    stand_in: Callable[[str, bytes], int] | None = None
    input_box: Callable[[], str | None] = lambda: None
    moved: Callable[[int | None], Moved | None] = lambda _: None
    checkpoints: Callable[[], list[Download]] | None = None
    importer: Callable[[Upload], Draft] | None = None
    poll_s: float = 2.0
