"""`busproof dashboard`."""

import hashlib
import logging
import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput

if TYPE_CHECKING:
    from busproof_web.settings import Chain, Tiles

app = typer.Typer()

# The host goes into the Content-Security-Policy, so it may hold nothing but a name and a port.
_TILE_URL = re.compile(r"https?://(\{s\}\.)?[A-Za-z0-9.-]+(:[0-9]+)?/\S*")
_TILE_FIELDS = {"{z}", "{x}", "{y}"}


_Audit = Annotated[
    Path | None, option("DIR", "Show the output of `busproof audit` instead of a node's.")
]
_Index = Annotated[
    Path | None,
    option("FILE", "Where to keep the node's notices.", show_default="in ~/.cache/busproof"),
]
_Rebuild = Annotated[
    bool, typer.Option("--rebuild", help="Empty the index, and read every notice again.")
]
_Dapp = Annotated[
    str | None,
    option("ADDRESS", "The DApp contract, to show and send to.", "Chain", envvar="BUSPROOF_DAPP"),
]
_ChainId = Annotated[
    int | None, option("N", "With --dapp, lets wallets appeal, rule and publish.", "Chain", min=1)
]
_PublicRpc = Annotated[
    str | None, option("URL", "A JSON-RPC endpoint to show in the commands on pages.", "Chain")
]
_PublicGraphql = Annotated[
    str | None,
    typer.Option(
        "--public-node",
        "--public-graphql",
        metavar="URL",
        help="A node to show in the commands on pages.",
        rich_help_panel="Chain",
    ),
]
_Tiles = Annotated[
    str | None,
    option("URL", "Background tiles, with {z}, {x} and {y}.", "Map", show_default="none"),
]
_Attribution = Annotated[
    str | None, option("TEXT", "The credit that the tiles' provider asks for.", "Map")
]
_NoStreets = Annotated[
    bool,
    typer.Option(
        "--no-streets",
        help="Offer no button that adds OpenStreetMap's streets.",
        rich_help_panel="Map",
    ),
]


@app.command()
def dashboard(
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    audit: _Audit = None,
    host: options.Host = "127.0.0.1",
    port: Annotated[int, options.port_option("For the pages.")] = 8000,
    index: _Index = None,
    rebuild: _Rebuild = False,
    checkpoints: Annotated[
        Path | None, option("DIR", "Offer the daily checkpoints in this folder for download.")
    ] = None,
    dapp: _Dapp = None,
    chain_id: _ChainId = None,
    input_box: options.InputBox = addresses.INPUT_BOX,
    public_rpc: _PublicRpc = None,
    public_graphql: _PublicGraphql = None,
    tiles: _Tiles = None,
    tiles_attribution: _Attribution = None,
    no_streets: _NoStreets = False,
) -> None:
    """Serve the public pages: statements, trips, fines and appeals."""
    from busproof_tools.dashboard.downloads import downloads_in
    from busproof_tools.dashboard.serving import audit_dashboard, node_dashboard
    from busproof_tools.serving import sleep_for_ever, until_stopped
    from busproof_web.settings import OPENSTREETMAP, Settings

    logging.basicConfig(format="busproof: %(message)s")
    streets = None if no_streets else OPENSTREETMAP
    settings = Settings(tiles=_checked_tiles(tiles, tiles_attribution), streets=streets)
    if checkpoints:
        if audit or not checkpoints.is_dir():
            raise UnusableInput("--checkpoints must be a folder, and does not go with --audit")
        settings = replace(settings, checkpoints=partial(downloads_in, checkpoints))
    if audit:
        if (
            index
            or chain_id
            or graphql not in (addresses.GRAPHQL_URL, *map(os.getenv, options.NODE_VARIABLES))
        ):
            raise UnusableInput("--audit shows files; it takes no --graphql, --index or --chain-id")
        pages = audit_dashboard(audit, settings, host=host, port=port)
    else:
        chain = _checked_chain(dapp, chain_id, input_box, public_rpc, public_graphql)
        settings, path = replace(settings, chain=chain), index or _cached_index(graphql)
        pages = node_dashboard(graphql, settings, host=host, port=port, index=path, rebuild=rebuild)
    with until_stopped(), pages as url:
        print(f"The dashboard is at {url}  (Ctrl-C stops it)", flush=True)
        sleep_for_ever()


def _checked_chain(
    dapp: str | None, chain_id: int | None, input_box: str, rpc: str | None, graphql: str | None
) -> "Chain | None":
    from busproof_web.settings import Chain

    if dapp is None:
        if chain_id or rpc or graphql:
            raise UnusableInput("--chain-id, --public-rpc and --public-graphql need --dapp")
        return None
    from busproof_tools.chain.connection import checked_address

    box = checked_address(input_box, "--input-box")
    return Chain(checked_address(dapp, "--dapp"), chain_id, box, rpc, graphql)


def _checked_tiles(url: str | None, attribution: str | None) -> "Tiles | None":
    from busproof_web.settings import Tiles

    if url is None:
        return None
    fields = set(re.findall(r"\{[^}]*\}", url)) - {"{s}", "{r}"}
    if not _TILE_URL.fullmatch(url) or fields != _TILE_FIELDS:
        raise UnusableInput("--tiles must look like https://tiles.example.org/{z}/{x}/{y}.png")
    if not attribution:
        raise UnusableInput("--tiles needs --tiles-attribution, the credit that its provider asks")
    return Tiles(url, attribution)


def _cached_index(graphql_url: str) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "busproof")
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"dashboard-{hashlib.sha256(graphql_url.encode()).hexdigest()[:12]}.sqlite"
