"""`busproof deploy`."""

from typing import Annotated

import typer

from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.terminal import say

app = typer.Typer()


@app.command()
def deploy(
    machine_hash: Annotated[str, option("HASH", "What `cartesi hash` prints for the image.")],
    authority: Annotated[
        str, option("ADDRESS", "The account with which the node makes its claims.")
    ],
    guardian: Annotated[
        str | None,
        option(
            "ADDRESS",
            "Who can stop a false claim, by ending the application and its open fines."
            " Never an operator, or whoever runs the node.",
            show_default="the sender",
        ),
    ] = None,
    epoch_blocks: Annotated[
        int | None,
        option("N", "The blocks that one claim covers.", min=1, max=10**9, show_default="6 hours'"),
    ] = None,
    staging_blocks: Annotated[
        int | None,
        option(
            "N",
            "The blocks for which a claim waits, and can be stopped.",
            min=0,
            max=10**9,
            show_default="3 days'",
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the terms and the address, and send nothing.")
    ] = False,
    rpc: options.Rpc = addresses.RPC_URL,
    keystore: options.Keystore = None,
) -> None:
    """Deploy an application on Rollups 2.0, and print what to publish. Its terms never change."""
    from busproof_tools.chain import keys
    from busproof_tools.chain.connection import Chain
    from busproof_tools.chain.v2 import development, factory, launch

    chain = Chain(rpc)
    sender = keys.load_account(chain, keystore, keys.DEV_CITY)
    parties = authority, guardian or sender.address
    plan = launch.checked_plan(chain, machine_hash, *parties, epoch_blocks, staging_blocks)
    if chain.is_development:
        development.install_factories(chain)
    say(*launch.terms(chain, plan), *launch.warnings(chain, plan, sender.address))
    if dry_run:
        say("Nothing was sent.")
    else:
        say(*launch.next_steps(chain, factory.deploy_application(chain, sender, plan)))
