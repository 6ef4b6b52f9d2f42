"""`busproof device`."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.gateway.settings import Settings

if TYPE_CHECKING:
    from collections.abc import Callable

    from nacl.signing import SigningKey

    from busproof_tools.device.runner import Wiring
    from busproof_tools.gateway.api import PhoneUplink, Uplink

app = typer.Typer()
_device = typer.Typer(no_args_is_help=True)
app.add_typer(_device, name="device", help="What runs on a bus, a fixed witness or a phone.")

_RADIO, _DUTY = "Radio", "Duty"
# A bus pays for its data, so it asks the chain and the node less often than a gateway does.
_DIRECT = Settings(gather_s=0, chain_poll_s=3, node_poll_s=15, registry_poll_s=3600)


@_device.command()
def keygen(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The key file to create.")],
) -> None:
    """Make a device's key, and print the public half for the city to enrol."""
    from busproof_tools.device.keys import create_key, public_key

    print(public_key(create_key(file)))


@_device.command()
def run(
    key: Annotated[Path, option("FILE", "The key file from `keygen`.")],
    nmea: Annotated[
        Path | None,
        option("PATH", "A file, pipe or serial device, or -. A fixed witness needs none."),
    ] = None,
    baud: Annotated[int, option("RATE", "Of a serial receiver.", min=1)] = 9600,
    interval: Annotated[int, option("SECONDS", "Between the fixes kept.", min=5, max=60)] = 10,
    format: Annotated[
        int,
        option(
            "1|2", "Of its reports. 2 costs less, and its beacons cannot be forged.", min=1, max=2
        ),
    ] = 1,
    data: Annotated[Path, option("DIR", "Where reports wait.")] = Path("device-data"),
    gateway: options.Gateway = options.GATEWAY_URL,
    trip: Annotated[str, option("ID", "The GTFS trip_id.", _DUTY)] = "",
    line: Annotated[str, option("ID", "The GTFS route_id.", _DUTY)] = "",
    duty: Annotated[
        Path | None, option("FILE", "Holds trip=ID and line=ID, and may change.", _DUTY)
    ] = None,
    radio: Annotated[
        Path | None, option("PATH", "What it hears: a file, pipe or serial device.", _RADIO)
    ] = None,
    radio_out: Annotated[
        Path | None, option("PATH", "What it broadcasts, if not to a serial --radio.", _RADIO)
    ] = None,
    radio_baud: Annotated[int, option("RATE", "Of a serial radio.", _RADIO, min=1)] = 9600,
    private: Annotated[
        bool,
        typer.Option(
            "--private",
            help="Be a passenger of a ring: send no track, only unlinked word of the buses heard.",
            rich_help_panel=_RADIO,
        ),
    ] = False,
    direct: Annotated[
        bool,
        typer.Option("--direct", help="Use no gateway, and pay for gas.", rich_help_panel="Chain"),
    ] = False,
    rpc: options.Rpc = addresses.RPC_URL,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    dapp: options.Dapp = addresses.DEV_DAPP,
    input_box: options.InputBox = addresses.INPUT_BOX,
    keystore: options.Keystore = None,
) -> None:
    """Sign one report a minute from NMEA and the radio, and keep it until it is sent."""
    from busproof_tools.device.keys import read_key
    from busproof_tools.device.runner import Wiring
    from busproof_tools.gateway.client import GatewayClient
    from busproof_tools.gateway.loops import log_to_terminal

    if duty and (trip or line):
        raise UnusableInput("give either --duty, or --trip and --line")
    log_to_terminal()
    signing_key = read_key(key)
    wiring = Wiring(nmea, radio, radio_out, baud, radio_baud, trip, line, duty, interval, format)
    if private and direct:
        raise UnusableInput("--private needs a gateway: with --direct, the account would name you")
    if private:
        _testify(signing_key, GatewayClient(gateway), wiring)
        return
    if not direct:
        _serve(signing_key, data, GatewayClient(gateway), wiring, lambda: 0)
        return
    from busproof_tools.gateway.service import connect_gateway

    with connect_gateway(data, rpc, graphql, dapp, input_box, keystore, _DIRECT) as own:
        _serve(signing_key, data, own.intake, wiring, own.unconfirmed)


def _testify(key: "SigningKey", uplink: "PhoneUplink", wiring: "Wiring") -> None:
    from busproof_tools.device.runner import run_phone
    from busproof_tools.serving import until_stopped

    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        worker = pool.submit(run_phone, key, uplink, wiring, stop)
        with until_stopped():
            wait([worker])
        stop.set()
        counts = [f"{n:,} {outcome}" for outcome, n in sorted(worker.result().items())]
    print(f"Testimonies: {', '.join(counts) or 'none'}.")


def _serve(
    key: "SigningKey", data: Path, uplink: "Uplink", wiring: "Wiring", unsent: "Callable[[], int]"
) -> None:
    from busproof_tools.device.outbox import Outbox
    from busproof_tools.device.runner import drain, run_device
    from busproof_tools.serving import until_stopped

    stop = threading.Event()

    def work(outbox: Outbox) -> None:
        tally = run_device(key, outbox, uplink, wiring, stop)
        drain(outbox, uplink, unsent, stop)
        waiting = outbox.waiting() + unsent()
        for title, counts in (
            (f"Read {tally.read:,} positions", {**tally.dropped}),
            (f"Reports: {waiting} waiting", outbox.outcomes),
        ):
            print(", ".join([title, *(f"{n:,} {why}" for why, n in sorted(counts.items()))]) + ".")
        if waiting and not stop.is_set():
            raise UnusableInput(f"{data}: {waiting} unsent; the next run sends them")

    with ExitStack() as stack:
        outbox = stack.enter_context(closing(Outbox(data / "outbox.sqlite")))
        # In a thread of its own, a signal cannot cut it off between signing and storing.
        worker = stack.enter_context(ThreadPoolExecutor(1)).submit(work, outbox)
        with until_stopped():
            wait([worker])
        stop.set()
        worker.result()
