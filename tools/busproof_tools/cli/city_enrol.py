"""`busproof city enrol`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from busproof.wire import admin
from busproof.wire.types import RINGS_MAX, Area
from busproof_tools.cli import city_options
from busproof_tools.cli.city_options import position, send_as_city, with_desk
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import say, warn_of_public_phone

if TYPE_CHECKING:
    from busproof_tools.chain.desk import Desk

app = typer.Typer(
    no_args_is_help=True, help="Enrol entries. One whose id is known already is replaced whole."
)

_Id = Annotated[str, typer.Argument(metavar="ID", help="Its name in feeds and in fines.")]
_Address = Annotated[str, typer.Argument(metavar="ADDRESS", help="The account that it sends from.")]
_At = Annotated[str, option("LAT,LON", "Where it is, in degrees.")]
_Key = Annotated[
    str | None,
    typer.Option(
        "--public-key",
        metavar="HEX",
        help="From `busproof device keygen`. Without one, its operator's gateway vouches for it.",
    ),
]
_Owner = Annotated[str | None, option("ID", "Its operator; without one it is the city's.")]


@app.command()
@with_desk()
def operator(
    desk: "Desk",
    operator_id: _Id,
    name: Annotated[str, option("TEXT", "As the dashboard shows it.")] = "",
    address: Annotated[
        str | None, option("ADDRESS", "The account that appeals and posts the bond.")
    ] = None,
    line: Annotated[
        list[str] | None, option("ID", "A line besides those of its GTFS agency id.")
    ] = None,
) -> None:
    """A company that answers for vehicles and lines."""
    account = None if address is None else city_options.address(address, "--address")
    entry = admin.Operator(operator_id, name, account, tuple(line or ()))
    send_as_city(desk, admin.Enrol(operators=(entry,)))


@app.command()
@with_desk()
def vehicle(
    desk: "Desk",
    device_id: _Id,
    operator: Annotated[str, option("ID", "Its operator.")],
    key: _Key = None,
    radio: Annotated[
        bool, typer.Option("--radio", help="It sends beacons, so a contract may have it heard.")
    ] = False,
) -> None:
    """A bus."""
    _enrol_device(desk, admin.Device(device_id, "vehicle", operator, _public_key(key), radio=radio))


@app.command()
@with_desk()
def witness(
    desk: "Desk", device_id: _Id, at: _At, key: _Key = None, operator: _Owner = None
) -> None:
    """A fixed radio, as at a stop."""
    place = position(at, "--at")
    _enrol_device(desk, admin.Device(device_id, "fixed", operator, _public_key(key), *place))


@app.command()
@with_desk()
def phone(desk: "Desk", device_id: _Id, key: _Key = None, operator: _Owner = None) -> None:
    """A passenger's phone, in public: its owner's whole track goes on the chain, for ever.

    To keep passengers private, enrol them with `passengers` instead.
    """
    warn_of_public_phone()
    _enrol_device(desk, admin.Device(device_id, "phone", operator, _public_key(key)))


@app.command()
@with_desk()
def passengers(
    desk: "Desk",
    ring: Annotated[
        int, typer.Argument(metavar="RING", help="The ring's number.", min=1, max=RINGS_MAX)
    ],
    keys: Annotated[Path, option("FILE", "8 to 64 public keys, in a column named key.")],
) -> None:
    """A ring of private passengers, any of whom can speak without showing which."""
    from busproof_tools.feeds.registry import read_ring

    entry = read_ring(keys, ring)
    send_as_city(desk, admin.Enrol(ring=entry))
    say(f"Each passenger of ring {ring} hides among {len(entry.keys)}.")


@app.command()
@with_desk()
def gateway(
    desk: "Desk",
    address: _Address,
    operator: Annotated[
        list[str] | None, option("ID", "An operator that it may vouch for.")
    ] = None,
) -> None:
    """An account that relays batches of reports."""
    entry = admin.Gateway(city_options.address(address, "the gateway"), tuple(operator or ()))
    send_as_city(desk, admin.Enrol(gateways=(entry,)))


@app.command()
@with_desk()
def zone(
    desk: "Desk",
    zone_id: _Id,
    at: _At,
    radius_m: Annotated[int, option("METRES", "At most 2,000.")],
    kind: Annotated[
        Literal["garage", "terminal", "tunnel"],
        option("garage|terminal|tunnel", "Under a contract, a tunnel's silence is bridged."),
    ] = "garage",
) -> None:
    """A garage, terminal or tunnel, in which nothing is fined."""
    entry = admin.Zone(zone_id, Area(*position(at, "--at"), radius_m), kind)
    send_as_city(desk, admin.Enrol(zones=(entry,)))


@app.command()
@with_desk()
def ticker(desk: "Desk", address: _Address) -> None:
    """An account that may tick, so that the city's own key can stay offline."""
    send_as_city(desk, admin.Enrol(tickers=(city_options.address(address, "the ticker"),)))


def _file(columns: str) -> Any:
    return option("FILE", f"Columns: {columns}.")


@app.command()
@with_desk()
def csv(
    desk: "Desk",
    operators: Annotated[Path | None, _file("id, name, address, lines")] = None,
    devices: Annotated[
        Path | None, _file("id, kind, operator, key, latitude, longitude, radio")
    ] = None,
    gateways: Annotated[Path | None, _file("address, operators")] = None,
    zones: Annotated[Path | None, _file("id, kind, latitude, longitude, radius_m")] = None,
    tickers: Annotated[Path | None, _file("address")] = None,
) -> None:
    """Many entries, from CSV files. A device's kind is vehicle, fixed or phone."""
    from busproof_tools.feeds import registry
    from busproof_tools.inputs import enrolment_payloads

    enrolment = admin.Enrol(
        operators=registry.read_operators(operators) if operators else (),
        devices=registry.read_devices(devices) if devices else (),
        gateways=registry.read_gateways(gateways) if gateways else (),
        zones=registry.read_zones(zones) if zones else (),
        tickers=tuple(row.address for row in registry.read_gateways(tickers)) if tickers else (),
    )
    payloads = list(enrolment_payloads(enrolment))
    if not payloads:
        raise UnusableInput("nothing to enrol: give a file with rows, such as --devices FILE")
    desk.require_city()
    numbers = [result.data["devices"] for result in desk.send_all(payloads)]
    for part in numbers:
        _print_numbers(part)
    tables = ("operators", "devices", "gateways", "zones", "tickers")
    counts = {table: len(getattr(enrolment, table)) for table in tables}
    say("Enrolled " + ", ".join(f"{table}: {n:,}" for table, n in counts.items() if n) + ".")


def _public_key(text: str | None) -> str | None:
    key = None if text is None else text.lower().removeprefix("0x")
    if key is not None and not re.fullmatch("[0-9a-f]{64}", key):
        raise UnusableInput("--public-key must be 64 hex digits")
    return key


def _enrol_device(desk: "Desk", device: admin.Device) -> None:
    _print_numbers(send_as_city(desk, admin.Enrol(devices=(device,)))["devices"])


def _print_numbers(numbers: dict[str, int]) -> None:
    for device_id, number in numbers.items():
        say(f"{device_id} is device {number}.")
