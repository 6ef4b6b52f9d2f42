"""`busproof node`."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput

app = typer.Typer()

_OWN_CHAIN = "The embedded chain"


@app.command()
def node(
    rpc: Annotated[
        str | None,
        options.chain_option("URL", "Follow this chain instead of starting one.", "BUSPROOF_RPC"),
    ] = None,
    dapp: options.Dapp = addresses.DEV_DAPP,
    input_box: options.InputBox = addresses.INPUT_BOX,
    confirmations: options.Confirmations = None,
    from_block: options.FromBlock = None,
    rollups: Annotated[
        options.Rollups | None,
        option(
            "1.5|2",
            "The version of Cartesi Rollups to deploy on a development chain."
            " 2 needs cargo the first time.",
            show_default="the DApp's, or 1.5",
        ),
    ] = None,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Make no claims, even on a development chain.")
    ] = False,
    host: options.Host = "127.0.0.1",
    port: Annotated[int, options.port_option("For its queries.")] = addresses.NODE_PORT,
    database: Annotated[
        Path | None, option("FILE", "Keep inputs and outputs here, to resume with --rpc.")
    ] = None,
    checkpoints: options.Checkpoints = None,
    city: Annotated[
        str | None,
        option(
            "ADDRESS",
            "The city's first address, as in the machine image.",
            envvar="BUSPROOF_CITY",
            show_default="a development chain's account 0",
        ),
    ] = None,
    deployment: Annotated[
        str,
        option(
            "NAME", "The deployment's name, as in the machine image.", envvar="BUSPROOF_DEPLOYMENT"
        ),
    ] = "busproof",
    rpc_port: Annotated[
        int, options.port_option("For its JSON-RPC.", _OWN_CHAIN)
    ] = addresses.RPC_PORT,
    start_time: Annotated[
        str | None,
        option("TIME", "Its clock's start: ISO 8601 with an offset, or Unix seconds.", _OWN_CHAIN),
    ] = None,
) -> None:
    """Run a stand-in for the Cartesi node, on a chain of its own unless --rpc names one."""
    from busproof_tools.serving import listen, sleep_for_ever, until_stopped

    if rpc and start_time:
        raise UnusableInput("--start-time sets the embedded chain's clock, so not with --rpc")
    if database and not rpc:
        raise UnusableInput("--database needs --rpc, as the embedded chain starts empty each time")
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    with until_stopped(), ExitStack() as stack:
        listen(host, port).close()
        from busproof_client.node import public_name
        from busproof_tools.node.embedded import NodeSettings, serve_node
        from busproof_tools.times import parse_time

        if not rpc:
            from busproof_tools.node.devchain import serve_dev_chain

            start = parse_time(start_time, "--start-time") if start_time else None
            rpc = stack.enter_context(serve_dev_chain(rpc_port, host, start_time=start))
        settings = NodeSettings(
            host=host,
            port=port,
            dapp=dapp,
            input_box=input_box,
            city=city,
            name=deployment,
            database=database,
            checkpoints=checkpoints,
            confirmations=confirmations,
            from_block=from_block,
            rollups=rollups.value if rollups else None,
            claim_every_s=None if read_only else NodeSettings.claim_every_s,
        )
        running = stack.enter_context(serve_node(rpc, settings))
        print(f"Chain     {public_name(rpc)} (id {running.rollup.chain.id})")
        print(f"DApp      {running.rollup.dapp.address}")
        print(f"InputBox  {running.rollup.input_box.address}")
        print(f"City      {running.genesis.city}")
        print(f"{running.front.label:10}{running.url}", flush=True)
        sleep_for_ever()
