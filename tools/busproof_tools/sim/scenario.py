"""What to simulate."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from busproof.wire.envelope import Genesis
from busproof.wire.rules import Rules

if TYPE_CHECKING:  # It loads numpy, which `--help` does without.
    from busproof.wire.timetable import Timetable

VEHICLES_MAX = 100_000
MINUTES_MAX = 60 * 1440
CITY = "0x" + "c1" * 20
GATEWAY = "0x" + "6a" * 20


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Equal scenarios give equal bytes. The offences are sized for the default limits."""

    vehicles: int
    # None: for as long as a timetable can last, which is over two years. Generated cities only.
    minutes: int | None = None
    seed: int = 0
    # Unix time. None: a morning on which the timetable has service.
    start: int | None = None
    genesis: Genesis = field(default_factory=lambda: Genesis(CITY))
    gateway: str = GATEWAY
    tickers: tuple[str, ...] = ()
    operator_addresses: tuple[str, ...] = ()  # For the first operators, in order.
    rules: Rules = field(default_factory=Rules)
    signed: bool = True  # False: no device has a key, and the gateway vouches for all.
    format: int = 1  # Of the reports.
    # Of the vehicles. Any share above 0 gives one offender of each kind, if the fleet has room.
    offender_share: float = 0.02
    parked: int | None = None  # Vehicles that stay in one garage. None: a few in each garage.
    witnesses: int | None = None  # Fixed ones, at stops. None: in proportion to the fleet.
    trip_minutes: int | None = None  # Of the generated city. None: longer in a larger city.
    timetable: "Timetable | None" = None  # None: a generated city.
    timezone: str = ""  # Of `timetable`.
