"""The parts of the riscv64 check that need no root. The check itself plants a difference."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from machine import root
from machine.riscv_check import first_difference

HOST = {"input 0 status": b"ACCEPTED", "input 0 notice 0": b"x" * 500 + b"123"}


@pytest.mark.parametrize(
    ("machine", "shown"),
    [
        (HOST | {"input 0 notice 0": b"x" * 500 + b"124"}, "x124"),
        (HOST | {"input 0 notice 1": b"invented"}, "invented"),
        ({"input 0 status": b"ACCEPTED"}, "nothing"),
    ],
)
def test_an_altered_added_or_missing_output_is_shown(machine, shown):
    assert first_difference(HOST, dict(HOST)) is None
    assert shown in first_difference(HOST, machine)


def test_modules_and_libraries_are_traced_to_their_files(tmp_path):
    script = "import numpy; print(flush=True); input()"
    with (tmp_path / "log").open("w+") as log:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
        with subprocess.Popen([sys.executable, "-v", "-c", script], **pipes) as child:
            child.stdout.readline()
            files = root.files_used((tmp_path / "log").read_text(), child.pid)
            child.communicate(b"\n")
    from_numpy = {p.suffix for p in files if p.is_relative_to(Path(np.__file__).resolve().parent)}
    assert ".so" in from_numpy and from_numpy & {".py", ".pyc"}
    assert any(path.name.startswith("libc.") for path in files)
