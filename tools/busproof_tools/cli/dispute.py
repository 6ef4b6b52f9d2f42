"""`busproof verify` and `busproof explain`."""

import time
from collections.abc import Callable
from datetime import date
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
_EPOCH, _DAYS_MAX = date(1970, 1, 1), 1 << 20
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
    checkpoints: options.Checkpoints = None,
    first: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="DATE",
            help="Check only from this UTC date, on anybody's checkpoints in --checkpoints.",
        ),
    ] = None,
    last: Annotated[
        str | None, typer.Option("--to", metavar="DATE", help="The last date to check.")
    ] = None,
    jobs: Annotated[
        int, option("N", "How many of those days to check side by side.", min=1, max=256)
    ] = 1,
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
    if guardian and (cache or checkpoints or not watch):
        raise UnusableInput("--guardian needs --watch, and trusts no --cache or --checkpoints")
    if (inputs or notices) and (not (inputs and notices) or watch or cache):
        raise UnusableInput("--inputs and --notices go together, without --watch or --cache")
    if first or last or jobs > 1:
        from busproof_tools.verify.days import InFiles, OnChain, Record, verify_days

        if not checkpoints or watch or cache:
            raise UnusableInput(
                "--from, --to and --jobs need --checkpoints, and no --watch or --cache"
            )
        days = _days(first, last)
        record: Record = OnChain(
            rpc, dapp, input_box, from_block, confirmations, graphql, city, deployment
        )
        if inputs and notices:
            record = InFiles(inputs, notices, city, deployment)
        raise typer.Exit(_announce(verify_days(record, checkpoints, *days, jobs), insist))
    if inputs and notices:
        from busproof_tools.verify.offline import verify_files

        verdict = verify_files(inputs, notices, city, deployment, checkpoints)
        raise typer.Exit(_announce(verdict, insist))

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
    statuses = set()
    while True:
        verifier = Verifier(
            rollup,
            node,
            confirmations=confirmations,
            cache=cache,
            city=city,
            name=deployment,
            checkpoints=checkpoints,
        )
        verdict = _watch(verifier.run, insist) if watch else verifier.run()
        verifier.save()
        statuses.add(_announce(verdict, insist))
        if 1 in statuses or not (moved := verdict.successor):
            raise typer.Exit(1 if 1 in statuses else max(statuses))
        say(f"Following the city to {moved.target.dapp}.")
        rollup, node, cache = rollup.successor(moved.target.dapp), moved.node(), None
        city, deployment = moved.target.city, moved.target.name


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
    checkpoints: options.Checkpoints = None,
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
        found = gather.gather(wanted, genesis, log.origin(), folder=checkpoints)
    else:
        from busproof_tools.chain.rollup import connect
        from busproof_tools.verify.chain_inputs import ChainOrigin
        from busproof_tools.verify.live import chain_genesis

        rollup = connect(rpc, dapp, input_box, from_block)
        genesis = chain_genesis(rollup, confirmations, city, deployment)
        source = dossier.ChainSource(rollup.chain.id, rollup.dapp.address, rollup.input_box.address)
        found = gather.gather(
            wanted, genesis, ChainOrigin(rollup, confirmations), source, checkpoints
        )
    if str(evidence) == "-":
        typer.echo(dossier.encode(found), nl=False)
        return
    if evidence:
        evidence.write_bytes(dossier.encode(found))
    say(*text.lines(found))


def _checked_city(city: str | None) -> str | None:
    return None if city is None else address(city, "--city")


def _days(first: str | None, last: str | None) -> tuple[int, int | None]:
    try:
        start, end = ((date.fromisoformat(t) - _EPOCH).days if t else None for t in (first, last))
    except ValueError as error:
        raise UnusableInput("--from and --to take a date, such as 2026-03-02") from error
    if (start or 0) < 0 or (end is not None and not (start or 0) <= end < _DAYS_MAX):
        raise UnusableInput("--from lies after --to, or one of them is out of range")
    return start or 0, end


def _watch(run: Callable[[], "Verdict"], insist: bool) -> "Verdict":
    """Report progress and outages as they change, until something is wrong."""
    from busproof_client.node import NodeError
    from busproof_tools.chain.connection import ChainError

    shown: list[str] = []
    while True:
        try:
            verdict = run()
            if verdict.difference or verdict.successor or (verdict.mismatches and not insist):
                return verdict
            lines = [verdict.summary, *verdict.unchecked, *verdict.notes]
        except (ChainError, NodeError) as error:
            lines = [f"Waiting: {error}"]
        say(*(line for line in lines if line not in shown))
        shown = lines
        time.sleep(_WATCH_EVERY_S)


def _announce(verdict: "Verdict", insist: bool) -> int:
    """Print the verdict, and return the exit status."""
    if verdict.program and verdict.difference:
        verdict.mismatches += verdict.program
    elif verdict.program:
        verdict.notes.append(f"{verdict.program.statement} Both give these bytes.")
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
