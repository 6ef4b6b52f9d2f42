"""Options that several commands share. Those of the chain take their defaults from `addresses`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from busproof_tools.gateway.settings import PORT

GATEWAY_URL = f"http://127.0.0.1:{PORT}"
RULE_SETS = ("field", "contract", "paper")


def option(metavar: str, meaning: str, panel: str | None = None, **more: Any) -> Any:
    """An option that takes a value. `panel` is the heading that it stands under in the help."""
    return typer.Option(metavar=metavar, help=meaning, rich_help_panel=panel, **more)


def chain_option(metavar: str, meaning: str, variable: str, **more: Any) -> Any:
    return option(metavar, meaning, "Chain", envvar=variable, **more)


def port_option(meaning: str, panel: str | None = None) -> Any:
    return option("PORT", f"{meaning} 0 takes any free port.", panel, min=0, max=65535)


def confirmations_option(meaning: str) -> Any:
    default = "0 on a development chain, otherwise 10"
    return chain_option("BLOCKS", meaning, "BUSPROOF_CONFIRMATIONS", min=0, show_default=default)


Host = Annotated[str, option("ADDRESS", "The address to listen on.")]
Gateway = Annotated[str, option("URL", "The gateway.", envvar="BUSPROOF_GATEWAY")]

Checkpoints = Annotated[
    Path | None,
    option("DIR", "Keep a checkpoint for each day here, and start from the latest that fits."),
]

Timetable = Annotated[
    Path,
    typer.Argument(
        metavar="GTFS_OR_JSON",
        help="A GTFS zip or folder, or line-schedule JSON (a file or a folder).",
    ),
]
TimetableZone = Annotated[
    str | None, option("ZONE", "Such as America/Sao_Paulo, for a timetable that states none.")
]
TimetableEncoding = Annotated[
    str | None, option("NAME", "Such as cp1250, for files that are not Unicode.")
]


class Rollups(StrEnum):
    V1 = "1.5"
    V2 = "2"


Rpc = Annotated[str, chain_option("URL", "The chain's JSON-RPC endpoint.", "BUSPROOF_RPC")]
Dapp = Annotated[
    str,
    chain_option(
        "ADDRESS", "The DApp contract.", "BUSPROOF_DAPP", show_default="a development chain's"
    ),
]
InputBox = Annotated[
    str,
    chain_option(
        "ADDRESS", "The InputBox contract.", "BUSPROOF_INPUT_BOX", show_default="Cartesi's"
    ),
]
NODE_VARIABLES = ["BUSPROOF_NODE", "BUSPROOF_GRAPHQL"]
Graphql = Annotated[
    str,
    typer.Option(
        "--node",
        "--graphql",
        metavar="URL",
        help="The Cartesi node: a 1.5 node's GraphQL endpoint, or a 2.0 node's JSON-RPC.",
        envvar=NODE_VARIABLES,
        rich_help_panel="Chain",
    ),
]
FromBlock = Annotated[
    int | None,
    chain_option(
        "BLOCK",
        "A block that no input lies before.",
        "BUSPROOF_FROM_BLOCK",
        min=0,
        show_default="found on the chain",
    ),
]
Keystore = Annotated[
    Path | None,
    chain_option(
        "FILE",
        "The sender's encrypted key. Its password is asked for, or read from"
        " BUSPROOF_KEYSTORE_PASSWORD. Without it the key is BUSPROOF_PRIVATE_KEY or,"
        " on a development chain only, a well-known one.",
        "BUSPROOF_KEYSTORE",
    ),
]
Confirmations = Annotated[
    int | None, confirmations_option("Read an input only when this many blocks follow it.")
]
