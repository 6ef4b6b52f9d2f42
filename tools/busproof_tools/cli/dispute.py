"""`busproof verify` and `busproof explain`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.city_options import address
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import say

if TYPE_CHECKING:
    from busproof_tools.verify.outcome import Verdict

app = typer.Typer()

_WATCH_EVERY_S = 5
_NO_VERDICT = (
    "Not verified: a replay of another program proves nothing either way. Do not take the node's"
    " word for it: ask the city which release and genesis it deployed. If they are the ones"
    " replayed here, run again with --insist."
)

_Inputs = Annotated[Path | None, option("FILE", "An inputs.jsonl to use in place of the chain.")]
_City = Annotated[
    str | None,
    option(
        "ADDRESS",
        "The city's address in the genesis.",
        show_default="the log's, or the first to send a command",
    ),
]
_Deployment = Annotated[
    str | None,
    option(
        "NAME",
        "The deployment's name in the genesis.",
        show_default="the log's, the node's, or busproof",
    ),
]


@app.command()
def verify(
    inputs: _Inputs = None,
    notices: Annotated[
        Path | None, option("FILE", "The notices.jsonl to check against --inputs.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep following the chain.")] = False,
    guardian: Annotated[
        bool,
        typer.Option(
            "--guardian",
            help="With --watch and the guardian's key: check the claims alone, and foreclose the"
            " application, for good, before a false one can be accepted.",
        ),
    ] = False,
    cache: Annotated[
        Path | None,
        option(
            "FILE", "Keep the chain's inputs here, as an inputs.jsonl, and fetch only newer ones."
        ),
    ] = None,
    city: _City = None,
    deployment: _Deployment = None,
    insist: Annotated[
        bool,
        typer.Option(
            "--insist", help="Judge even if the node or log states another release or genesis."
        ),
    ] = False,
    rpc: options.Rpc = addresses.RPC_URL,
    dapp: options.Dapp = addresses.DEV_DAPP,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    input_box: options.InputBox = addresses.INPUT_BOX,
    confirmations: options.Confirmations = None,
    from_block: options.FromBlock = None,
    keystore: options.Keystore = None,
) -> None:
    """Replay the inputs, and compare with the published notices and the claims on the chain.

    Exit status: 0 if they match, 1 at the first difference, 2 if nothing can be concluded.
    """
    city = _checked_city(city)
    if guardian and (cache or not watch):
        raise UnusableInput("--guardian needs --watch, and trusts no --cache")
    if inputs or notices:
        from busproof_tools.verify.offline import verify_files

        if not (inputs and notices) or watch or cache:
            raise UnusableInput("--inputs and --notices go together, without --watch or --cache")
        raise typer.Exit(_announce(verify_files(inputs, notices, city, deployment), insist))

    from busproof_client.node import NodeClient
    from busproof_tools.chain import keys
    from busproof_tools.chain.rollup import connect
    from busproof_tools.verify.guardian import Guardian
    from busproof_tools.verify.live import Verifier, guarded_genesis

    rollup = connect(rpc, dapp, input_box, from_block)
    node = NodeClient(graphql, dapp=addresses.chosen_dapp(dapp))
    if guardian:
        account = keys.load_account(rollup.chain, keystore, keys.DEV_GUARDIAN)
        genesis = guarded_genesis(rollup, None if insist else node, city, deployment)
        guard = Guardian(rollup, account, genesis, confirmations)
        raise typer.Exit(_announce(_watch(guard.run, insist), insist))
    verifier = Verifier(
        rollup,
        node,
        confirmations=confirmations,
        cache=cache,
        city=city,
        name=deployment,
    )
    raise typer.Exit(_announce(_watch(verifier.run, insist) if watch else verifier.run(), insist))


@app.command()
def explain(
    name: Annotated[
        str,
        typer.Argument(
            metavar="ID_OR_TRIP",
            help="The id of a fine, a statement or a part of one. Or a trip's id, then @DATE or"
            " @START if it has several.",
        ),
    ],
    inputs: Annotated[
        Path | None,
        option("PATH", "An inputs.jsonl, or an audit's folder, to use in place of the chain."),
    ] = None,
    evidence: Annotated[
        Path | None,
        typer.Option("--json", metavar="FILE", help="Also write the evidence file; - prints it."),
    ] = None,
    city: _City = None,
    deployment: _Deployment = None,
    rpc: options.Rpc = addresses.RPC_URL,
    dapp: options.Dapp = addresses.DEV_DAPP,
    input_box: options.InputBox = addresses.INPUT_BOX,
    confirmations: options.Confirmations = None,
    from_block: options.FromBlock = None,
) -> None:
    """Show what a fine rests on, or why kilometres were not credited, from a fresh replay."""
    from busproof.wire.envelope import Genesis
    from busproof_tools.explain import dossier, gather, text

    wanted, city = gather.checked_id(name), _checked_city(city)
    if inputs:
        from busproof_tools.verify.files import read_inputs

        if (inputs / "inputs.jsonl").is_file():
            inputs /= "inputs.jsonl"
        if evidence and evidence.exists() and inputs.exists() and evidence.samefile(inputs):
            raise UnusableInput(f"{evidence}: the evidence file would overwrite the input log")
        log = read_inputs(inputs)
        genesis = Genesis(city or log.genesis.city, deployment or log.genesis.name)
        found = gather.gather(wanted, genesis, log.inputs)
    else:
        from busproof_tools.chain.rollup import connect
        from busproof_tools.verify.chain_inputs import ChainInputs
        from busproof_tools.verify.live import chain_genesis

        rollup = connect(rpc, dapp, input_box, from_block)
        genesis = chain_genesis(rollup, confirmations, city, deployment)
        source = dossier.ChainSource(rollup.chain.id, rollup.dapp.address, rollup.input_box.address)
        found = gather.gather(wanted, genesis, ChainInputs(rollup, confirmations).new(), source)
    if str(evidence) == "-":
        typer.echo(dossier.encode(found), nl=False)
        return
    if evidence:
        evidence.write_bytes(dossier.encode(found))
    say(*text.lines(found))


def _checked_city(city: str | None) -> str | None:
    return None if city is None else address(city, "--city")


def _watch(run: Callable[[], "Verdict"], insist: bool) -> "Verdict":
    """Report progress and outages as they change, until something is wrong."""
    from busproof_client.node import NodeError
    from busproof_tools.chain.connection import ChainError

    shown: list[str] = []
    while True:
        try:
            verdict = run()
            if verdict.difference or (verdict.mismatches and not insist):
                return verdict
            lines = [verdict.summary, *verdict.unchecked, *verdict.notes]
        except (ChainError, NodeError) as error:
            lines = [f"Waiting: {error}"]
        say(*(line for line in lines if line not in shown))
        shown = lines
        time.sleep(_WATCH_EVERY_S)


def _announce(verdict: "Verdict", insist: bool) -> int:
    """Print the verdict, and return the exit status."""
    say(*verdict.mismatches)
    if verdict.mismatches and not insist:
        detail = (verdict.difference or "").partition(": ")[2]
        say(f"The notices first part here: {detail}" if detail else verdict.summary, _NO_VERDICT)
        return 2
    if verdict.difference:
        say(f"DIFFERENCE, {verdict.difference}")
        return 1
    lead = "Not fully verified" if verdict.unchecked else "Verified"
    say(f"{lead}: {verdict.summary}", *verdict.unchecked, *verdict.notes)
    return 2 if verdict.unchecked else 0
