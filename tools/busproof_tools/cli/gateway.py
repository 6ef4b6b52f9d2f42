"""`busproof gateway`."""

from pathlib import Path
from typing import Annotated

import typer

from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.gateway.settings import PORT, Settings

app = typer.Typer()

_LIMITS = "Limits"


@app.command()
def gateway(
    data: Annotated[Path, option("DIR", "Where reports wait. Keep it across restarts.")] = Path(
        "gateway-data"
    ),
    tokens: Annotated[
        Path | None,
        option(
            "FILE",
            "Lines of OPERATOR=TOKEN, for those who post JSON fixes."
            " BUSPROOF_TOKENS may hold more, between commas.",
        ),
    ] = None,
    host: options.Host = "127.0.0.1",
    port: Annotated[int, options.port_option("For its API.")] = PORT,
    linger: Annotated[
        int,
        option(
            "SECONDS",
            "How long after a minute's end its JSON fixes are still gathered:"
            " at most half the grace period.",
            min=0,
        ),
    ] = Settings.linger_s,
    format: Annotated[
        int, option("1|2", "Of the reports that it vouches for. 2 is compact.", min=1, max=2)
    ] = Settings.format,
    rpc: options.Rpc = addresses.RPC_URL,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    dapp: options.Dapp = addresses.DEV_DAPP,
    input_box: options.InputBox = addresses.INPUT_BOX,
    keystore: options.Keystore = None,
    confirmations: Annotated[
        int | None,
        options.confirmations_option(
            "Watch a transaction, and resend it after a reorg, until this many blocks follow."
        ),
    ] = None,
    max_fee: Annotated[
        float,
        option(
            "GWEI", "The most that is offered for a unit of gas.", _LIMITS, min=0.001, max=10**6
        ),
    ] = Settings.fee_max_gwei,
    rate_limit: Annotated[
        int, option("N", "Requests a minute from one address.", _LIMITS, min=1)
    ] = Settings.rate_per_minute,
    trusted_proxy: Annotated[
        str | None, option("IP", "A reverse proxy whose X-Forwarded-For names the client.", _LIMITS)
    ] = None,
) -> None:
    """Take reports from buses and operators over HTTP, and put them on the chain in batches."""
    from busproof_tools.gateway.limits import read_tokens
    from busproof_tools.gateway.loops import log_to_terminal
    from busproof_tools.gateway.service import connect_gateway
    from busproof_tools.gateway.web import serve_gateway
    from busproof_tools.serving import listen, sleep_for_ever, until_stopped

    log_to_terminal()
    known_tokens = read_tokens(tokens)
    listen(host, port).close()
    settings = Settings(confirmations, linger, max_fee, rate_limit, format)
    with (
        until_stopped(),
        connect_gateway(data, rpc, graphql, dapp, input_box, keystore, settings) as service,
        serve_gateway(service, known_tokens, host, port, trusted_proxy=trusted_proxy) as url,
    ):
        print(f"Sender   {service.address}")
        if service.is_ready and not service.is_enrolled:
            print("         Not enrolled as a gateway: signed reports only, 16 to a transaction.")
        print(f"Gateway  {url}", flush=True)
        sleep_for_ever()
