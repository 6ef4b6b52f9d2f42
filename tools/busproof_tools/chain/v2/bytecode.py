"""Cartesi's bytecode, which only a development chain needs.

It is published in a Rust crate alone. cargo fetches that into its own cache, and builds nothing.
"""

import hashlib
import io
import os
import re
import subprocess
import tarfile
import tempfile
from collections.abc import Iterable
from pathlib import Path

from busproof_tools.errors import UnusableInput

_CRATE, _VERSION = "cartesi-rollups-contracts", "3.0.0-alpha.10"
_SHA256 = "ace1d02fcf0617adac8936690b0026d19de872007b479e228e5fab754e0ba6a7"
_CODE = re.compile(rb"creation / init bytecode.*?///0x([0-9a-f]+)", re.S)
_FETCH_S_MAX = 300


def creation_codes(names: Iterable[str]) -> dict[str, bytes]:
    """By the name of each contract's source file."""
    codes = {}
    wanted = {f"{_CRATE}-{_VERSION}/src/{name}.rs": name for name in names}
    with tarfile.open(fileobj=io.BytesIO(_crate())) as archive:
        for member in archive:
            source = archive.extractfile(member) if member.name in wanted else None
            if source and (found := _CODE.search(source.read())):
                codes[wanted[member.name]] = bytes.fromhex(found[1].decode())
    return codes


def _crate() -> bytes:
    if not _cached():
        _fetch()
    for path in _cached():
        if hashlib.sha256(content := path.read_bytes()).hexdigest() == _SHA256:
            return content
        raise UnusableInput(f"{path} is not the crate that Cartesi published; delete it")
    raise UnusableInput(f"cargo did not keep {_CRATE} in its cache")


def _cached() -> list[Path]:
    home = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo")
    return sorted(home.glob(f"registry/cache/*/{_CRATE}-{_VERSION}.crate"))


def _fetch() -> None:
    need = f"a development chain for Rollups 2 needs cargo 1.82 or later, once, to fetch {_CRATE}"
    command = ["cargo", "info", "--quiet", f"{_CRATE}@{_VERSION}"]
    try:
        with tempfile.TemporaryDirectory() as outside_any_workspace:
            done = subprocess.run(
                command, cwd=outside_any_workspace, capture_output=True, timeout=_FETCH_S_MAX
            )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise UnusableInput(f"{need}: {error}") from error
    if done.returncode:
        raise UnusableInput(f"{need}: {done.stderr.decode(errors='replace').strip()[:300]}")
