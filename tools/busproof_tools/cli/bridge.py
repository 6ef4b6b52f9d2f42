"""`busproof bridge`."""

import threading
from typing import Annotated

import typer

from busproof_tools.cli import options, position_options
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput

app = typer.Typer()


@app.command()
def bridge(
    url: Annotated[
        str,
        typer.Argument(
            envvar="BUSPROOF_FEED",
            metavar="URL",
            help="GTFS-realtime VehiclePositions, or any other form that `audit` reads.",
        ),
    ],
    gateway: options.Gateway = options.GATEWAY_URL,
    every: Annotated[float, option("SECONDS", "The time between polls.", min=1, max=300)] = 10,
    timeout: Annotated[float, option("SECONDS", "The longest download.", min=1, max=300)] = 20,
    key_header: Annotated[
        str, option("NAME", "The header that carries BUSPROOF_FEED_KEY.")
    ] = "x-api-key",
    once: Annotated[
        bool, typer.Option("--once", help="Poll once, say what became of the rows, and stop.")
    ] = False,
    column: position_options.Column = None,
    timezone: position_options.Timezone = None,
    speed_unit: position_options.SpeedUnit = None,
    date_order: position_options.DateOrder = None,
    encoding: position_options.Encoding = None,
) -> None:
    """Poll an agency's live feed and pass its positions to a gateway, which vouches for them.

    The gateway's token is read from BUSPROOF_TOKEN, and the feed's API key from BUSPROOF_FEED_KEY.
    """
    from busproof_tools.bridge.feed import KEY_VARIABLE, Feed, FeedError, read_secret
    from busproof_tools.bridge.relay import Bridge
    from busproof_tools.gateway.api import Unavailable
    from busproof_tools.gateway.client import GatewayClient
    from busproof_tools.gateway.loops import log_to_terminal
    from busproof_tools.serving import until_stopped

    log_to_terminal()
    feed = Feed(url, key_header, read_secret(KEY_VARIABLE), timeout)
    if not (token := read_secret("BUSPROOF_TOKEN")):
        raise UnusableInput("set BUSPROOF_TOKEN to one of the gateway's tokens")
    reading = position_options.read_options(column, timezone, speed_unit, date_order, encoding)
    relay = Bridge(feed, GatewayClient(gateway, token), reading)
    with until_stopped():
        if not once:
            relay.run(every, threading.Event())
        try:
            relay.poll()
            relay.pass_on()
        except (FeedError, Unavailable) as error:
            raise UnusableInput(str(error)) from error
    print(relay.summary())
