"""Replay a log in a process that holds the back-end alone, and measure every input.

    python -m benchmarks.meter LOG [FROM UNTIL]

With two block times it runs under callgrind, and counts the instructions between them.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
from nacl.bindings import crypto_sign, crypto_sign_open, crypto_sign_seed_keypair

from busproof.app import App
from busproof.wire import batch, log
from busproof.wire.codes import Code
from busproof.wire.envelope import Input, Kind, kind_of

_CHECKS_PER_INPUT = 40
_MESSAGE_BYTES = 112  # A report with its signing context.


class Cost(msgspec.Struct, frozen=True):
    """One input. `check_s` is a bare signature check, timed right after it."""

    kind: str
    time: int
    reports: int
    size: int
    cpu_s: float
    check_s: float
    resident_bytes: int
    peak_bytes: int
    notice_bytes: int


class SignatureCheck:
    """The yardstick: one Ed25519 verification through PyNaCl's barest call."""

    def __init__(self) -> None:
        self._key, secret = crypto_sign_seed_keypair(bytes(32))
        messages = (bytes([number]) * _MESSAGE_BYTES for number in range(_CHECKS_PER_INPUT))
        self._signed = [crypto_sign(message, secret) for message in messages]

    def cpu_s(self) -> float:
        started = time.process_time()
        for signed in self._signed:
            crypto_sign_open(signed, self._key)
        return (time.process_time() - started) / len(self._signed)


def _costs(app: App, inputs: Iterator[Input]) -> Iterator[Cost]:
    yardstick = SignatureCheck()
    for item in inputs:
        started = time.process_time()
        notices = _advance(app, item)
        cpu_s = time.process_time() - started
        yield Cost(
            _describe(item.payload),
            item.timestamp,
            _reports_in(item.payload),
            len(item.payload),
            cpu_s,
            yardstick.cpu_s(),
            *memory_bytes(),
            sum(map(len, notices)),
        )


def _count(app: App, inputs: Iterator[Input], start: int, end: int) -> int:
    """The number of reports that were counted for."""
    measured = []
    for item in inputs:
        if item.timestamp >= end:
            break
        if item.timestamp < start:
            _advance(app, item)
        else:
            measured.append(item)
    _instrument("on")
    for item in measured:
        _advance(app, item)
    _instrument("off")
    return sum(_reports_in(item.payload) for item in measured)


def _advance(app: App, item: Input) -> list[bytes]:
    """A figure for inputs that were refused, or whose judging failed, would flatter."""
    outcome = app.advance(item)
    troubles = (Code.INTERNAL_FAULT.encode(), b'"row"')
    if not outcome.accepted or any(t in report for report in outcome.reports for t in troubles):
        sys.exit(f"input {item.index} was not taken whole: {outcome.reports[-1][:300]!r}")
    return outcome.notices


def _instrument(state: str) -> None:
    command = ["callgrind_control", f"--instr={state}", str(os.getpid())]
    control = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while control.poll() is None:  # Valgrind takes commands only while its program runs.
        pass


def _describe(payload: bytes) -> str:
    kind = kind_of(payload)
    return str(msgspec.json.decode(payload)["type"]) if kind == Kind.JSON else kind.name.lower()


def _reports_in(payload: bytes) -> int:
    return len(batch.split(payload)) if kind_of(payload) in batch.KINDS else 0


def memory_bytes() -> tuple[int, int]:
    """Now, and at its peak. getrusage would count the parent's peak as well."""
    lines = Path("/proc/self/status").read_text().splitlines()
    status = dict(line.split(":", 1) for line in lines)
    resident, peak = (int(status[name].split()[0]) * 1024 for name in ("VmRSS", "VmHWM"))
    return resident, peak


def _main(path: str, *span: str) -> None:
    with Path(path).open("rb") as file:
        genesis, inputs = log.read(file)
        if span:
            print(_count(App(genesis), inputs, *map(int, span)))
        else:
            for cost in _costs(App(genesis), inputs):
                sys.stdout.buffer.write(msgspec.json.encode(cost) + b"\n")


if __name__ == "__main__":
    _main(*sys.argv[1:])
