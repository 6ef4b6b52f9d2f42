"""`python -m machine.riscv_check`: the back-end must answer alike on riscv64 and on this computer.

The same chain is followed by one embedded node for each. A last round plants a result that depends
on the processor, and passes only if the comparison finds it.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import get_args

from busproof.wire import log, notices
from busproof.wire.envelope import Genesis, Input
from busproof.wire.types import FineKind
from busproof_client.node import NodeClient
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.keys import DEV_CITY, DEV_GATEWAY, DEV_OPERATOR, dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.errors import UnusableInput
from busproof_tools.node.devchain import serve_dev_chain
from busproof_tools.node.embedded import NodeSettings, serve_node
from busproof_tools.sim.scenario import Scenario
from machine import root as riscv
from machine.root import CheckFailed
from machine.story import tell

_BUILD = riscv.PROJECT / "build" / "riscv"
_DEADLINE_S = 900
_QUERIES = ("status", "rules", "registry", "devices/1", "vehicle/bus-0001", "lines", "shape/1/0")
# Casting NaN gives the largest integer on RISC-V, but not on x86 or ARM.
_PLANT = """
with np.errstate(invalid="ignore"):
    MM_PER_E5 += int(np.array([np.nan]).astype(np.int64)[0] > 0)
"""


@dataclass(frozen=True)
class Run:
    """`outputs` holds every status, notice, report and inspect reply, by where it came from."""

    outputs: dict[str, bytes]
    files: set[Path]

    @property
    def notices(self) -> list[bytes]:
        return [payload for place, payload in self.outputs.items() if "notice" in place]


def first_difference(host: dict[str, bytes], machine: dict[str, bytes]) -> str | None:
    for ours, theirs in zip_longest(host.items(), machine.items(), fillvalue=("nothing", b"")):
        if ours != theirs:
            pairs = enumerate(zip_longest(ours[1], theirs[1]))
            shown = slice(max(next((at for at, (a, b) in pairs if a != b), 0) - 60, 0), None)
            return "\n".join(
                f"  {side:<8} {place}: {payload[shown][:120]!r}"
                for side, (place, payload) in (("host", ours), ("riscv64", theirs))
            )
    return None


def _play(rpc_url: str, inputs: list[Input]) -> None:
    accounts = (dev_account(role) for role in (DEV_CITY, DEV_GATEWAY, DEV_OPERATOR))
    senders = {account.address.lower(): account for account in accounts}
    rollup = Rollup(Chain(rpc_url))
    deploy_development(rollup.chain)
    for item in inputs:
        rollup.chain.rpc("evm_setNextBlockTimestamp", item.timestamp)
        rollup.send_input(senders[item.sender], item.payload)


def _run(rpc_url: str, python: Sequence[str], folder: Path) -> Run:
    """Run the back-end that lies in this folder, as the image does, on all the chain's inputs."""
    with tempfile.NamedTemporaryFile("r", errors="replace") as said_by:
        script = 'cd "$1" && exec 2>"$2" && shift 2 && exec "$@"'
        backend = [*python, "-E", "-s", "-v", "-m", "busproof"]
        command = ["sh", "-c", script, "sh", str(folder), said_by.name, *backend]
        settings = NodeSettings(command=command, claim_every_s=None, deadline_s=_DEADLINE_S)
        try:
            with serve_node(rpc_url, settings) as node:
                node.sync()
                outputs = _outputs(NodeClient(node.url, _DEADLINE_S))
                for query in _QUERIES:
                    answer, _ = node.machine.inspect(query.encode())
                    outputs[f"inspect {query}"] = b"\n".join(answer.reports)
                return Run(outputs, riscv.files_used(said_by.read(), node.machine.pid or 0))
        except UnusableInput as error:
            said = [line for line in said_by if not line.startswith(("#", "import "))]
            raise CheckFailed(f"{python[0]}: {error}\n{''.join(said[-20:])}") from error


def _outputs(client: NodeClient) -> dict[str, bytes]:
    outputs = {}
    for index in range(client.input_count()):
        item = client.input(index)
        if item is None or item.status not in ("ACCEPTED", "REJECTED"):
            raise CheckFailed(f"input {index} ended as {item and item.status}")
        if any(b'"internal_fault"' in report for report in item.reports):
            raise CheckFailed(f"input {index} met a fault: {item.reports[-1]!r}")
        outputs[f"input {index} status"] = item.status.encode()
        for notice in client.notices_of(index):
            outputs[f"input {index} notice {notice.index}"] = notice.payload
        outputs[f"input {index} reports"] = b"\n".join(item.reports)
    return outputs


def _require_every_kind(run: Run) -> None:
    decoded = [notices.decode(payload) for payload in run.notices]
    kinds = {notice.kind for notice in decoded if isinstance(notice, notices.Fine)}
    missing = sorted(set(get_args(FineKind)) - kinds) + ["settlement"] * (None not in decoded)
    if missing:
        raise CheckFailed(f"the scenario no longer gives {', '.join(missing)}")


def _require_own_files(run: Run, root: Path, folder: Path) -> None:
    if foreign := sorted(path for path in run.files if not path.is_relative_to(root)):
        raise CheckFailed(f"the image lacks {foreign[0]}, which came from this computer")
    if not any(path.is_relative_to(folder) for path in run.files):
        raise CheckFailed("the modules that were loaded could not be traced")


def _require_same_checkpoints(
    genesis: Genesis, inputs: list[Input], root: Path, folder: Path
) -> None:
    with tempfile.NamedTemporaryFile() as file:
        file.write(log.header_line(genesis) + b"".join(map(log.input_line, inputs)))
        file.flush()
        script = "-E", "-s", "-c", Path(__file__).with_name("states.py").read_text(), file.name
        runs = [
            subprocess.run([*python, *script], cwd=folder, capture_output=True, text=True)
            for python in ([sys.executable], riscv.python_in(root))
        ]
    for run in runs:
        if run.returncode or not run.stdout:
            raise CheckFailed(f"{run.args[0]} cannot resume its checkpoints:\n{run.stderr[-2000:]}")
    host, machine = (run.stdout.splitlines() for run in runs)
    if host != machine:
        first = next(ours for ours, theirs in zip_longest(host, machine) if ours != theirs)
        raise CheckFailed(f"the checkpoints differ from input {first}")
    print(f"Identical: {len(host)} checkpoints, each resumed from the one before", flush=True)


def _require_stored_notices(root: Path, folder: Path) -> None:
    """What the story lacks: statements, late reports and private passengers."""
    for name in ("statements-v1", "testimony-v1"):
        sample = riscv.PROJECT / "tests" / "golden" / name
        replay = "-E", "-s", "-m", "busproof.replay", str(sample / "inputs.jsonl")
        run = subprocess.run([*riscv.python_in(root), *replay], cwd=folder, capture_output=True)
        if run.stdout != (sample / "notices.jsonl").read_bytes():
            raise CheckFailed(f"{name} gives other notices:\n{run.stderr[-2000:].decode()}")
        print(f"Identical: the notices of {name}", flush=True)


def _check() -> None:
    print("Preparing the riscv64 root", flush=True)
    root = riscv.ensure_root(_BUILD).resolve()
    folder = riscv.install_dapp(root)
    city, gateway, operator = (
        dev_account(role).address.lower() for role in (DEV_CITY, DEV_GATEWAY, DEV_OPERATOR)
    )
    inputs = tell(
        Scenario(vehicles=40, minutes=60, genesis=Genesis(city), gateway=gateway, format=2),
        operator,
    )
    with serve_dev_chain(start_time=inputs[0].timestamp - 3600, frozen=True) as rpc_url:
        print(f"Sending {len(inputs)} inputs to the embedded chain", flush=True)
        _play(rpc_url, inputs)
        print("Running the back-end on this computer, then under qemu", flush=True)
        host = _run(rpc_url, [sys.executable], folder)
        _require_every_kind(host)
        machine = _run(rpc_url, riscv.python_in(root), folder)
        _require_own_files(machine, root, folder)
        if difference := first_difference(host.outputs, machine.outputs):
            raise CheckFailed(f"the outputs differ:\n{difference}")
        print(f"Identical: {len(host.notices)} notices, with every kind of fine, and all reports")
        print(f"All {len(machine.files)} modules and libraries came from the root", flush=True)
        _require_same_checkpoints(Genesis(city), inputs, root, folder)
        _require_stored_notices(root, folder)

        with (folder / "busproof" / "arithmetic" / "geo.py").open("a") as module:
            module.write(_PLANT)
        host = _run(rpc_url, [sys.executable], folder)
        machine = _run(rpc_url, riscv.python_in(root), folder)
        if not (difference := first_difference(host.outputs, machine.outputs)):
            raise CheckFailed("a planted result that depends on the processor went unnoticed")
        print(f"A planted result that depends on the processor is caught:\n{difference}")


def _main() -> int:
    argparse.ArgumentParser("python -m machine.riscv_check", description=__doc__).parse_args()
    try:
        _check()
    except CheckFailed as error:
        print(f"riscv-check failed: {error}", file=sys.stderr)
        return 1
    print("riscv-check passed")
    return 0


if __name__ == "__main__":
    sys.exit(_main())
