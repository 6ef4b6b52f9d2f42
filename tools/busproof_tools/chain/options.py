"""The options that every chain command shares. Give each its default from `addresses`."""

from pathlib import Path
from typing import Annotated

import typer

_PANEL = "Chain"

Rpc = Annotated[
    str,
    typer.Option(
        "--rpc",
        envvar="BUSPROOF_RPC",
        metavar="URL",
        help="The chain's JSON-RPC endpoint.",
        rich_help_panel=_PANEL,
    ),
]
Dapp = Annotated[
    str,
    typer.Option(
        "--dapp",
        envvar="BUSPROOF_DAPP",
        metavar="ADDRESS",
        help="The DApp contract.",
        show_default="a development chain's",
        rich_help_panel=_PANEL,
    ),
]
InputBox = Annotated[
    str,
    typer.Option(
        "--input-box",
        envvar="BUSPROOF_INPUT_BOX",
        metavar="ADDRESS",
        help="The InputBox contract.",
        show_default="Cartesi's",
        rich_help_panel=_PANEL,
    ),
]
Graphql = Annotated[
    str,
    typer.Option(
        "--graphql",
        envvar="BUSPROOF_GRAPHQL",
        metavar="URL",
        help="The node's GraphQL endpoint; /inspect lies beside it.",
        rich_help_panel=_PANEL,
    ),
]
Keystore = Annotated[
    Path | None,
    typer.Option(
        "--keystore",
        envvar="BUSPROOF_KEYSTORE",
        metavar="FILE",
        help="The sender's encrypted key. Its password is asked for, or read from"
        " BUSPROOF_KEYSTORE_PASSWORD. Without it the key is BUSPROOF_PRIVATE_KEY or,"
        " on a development chain only, a well-known one.",
        rich_help_panel=_PANEL,
    ),
]
Confirmations = Annotated[
    int | None,
    typer.Option(
        "--confirmations",
        envvar="BUSPROOF_CONFIRMATIONS",
        min=0,
        metavar="BLOCKS",
        help="Read an input only when this many blocks follow it.",
        show_default="0 on a development chain, otherwise 10",
        rich_help_panel=_PANEL,
    ),
]
