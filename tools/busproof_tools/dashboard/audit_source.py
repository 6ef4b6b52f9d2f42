"""An audit's folder as the dashboard's source."""

import logging
import threading
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import msgspec

from busproof.app import App
from busproof.replay import lines_of
from busproof.wire import log
from busproof.wire.display_replies import UNKNOWN, FleetReply
from busproof.wire.envelope import Input
from busproof.wire.replies import Result
from busproof_tools.errors import UnusableInput
from busproof_web.settings import AuditFiles
from busproof_web.source import Entry, Page, Unavailable

_SETTLEMENT = b'{"type":"settlement"'
_PAUSE_S = 3600
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"

_log = logging.getLogger(__name__)


def audit_files(folder: Path) -> AuditFiles:
    files = AuditFiles(folder / "inputs.jsonl", folder / "notices.jsonl")
    for path in (files.inputs, files.notices):
        if not path.is_file():
            raise UnusableInput(f"{path} is missing; give the --out folder of `busproof audit`")
    return files


@contextmanager
def audit_source(files: AuditFiles) -> Iterator["_AuditSource"]:
    """The notices are there at once. Inspect needs a replay, which runs in the background."""
    with files.inputs.open("rb") as inputs_file, files.notices.open("rb") as notices_file:
        try:
            genesis, inputs = log.read(lines_of(inputs_file))
        except log.BadLog as error:
            raise UnusableInput(f"{files.inputs}: {error}") from error
        source, stop = _AuditSource(notices_file, App(genesis)), threading.Event()
        thread = threading.Thread(target=source.replay, args=(inputs, stop), name="replay")
        thread.start()
        try:
            yield source
        finally:
            stop.set()
            thread.join()


class _AuditSource:
    def __init__(self, notices: BinaryIO, app: App) -> None:
        self._file = notices
        self._starts = _line_starts(notices)
        self._app = app
        self._turn = threading.Lock()
        self._replayed = False
        self._fleet: bytes | None = None

    def replay(self, inputs: Iterator[Input], stop: threading.Event) -> None:
        block_time = 0
        try:
            for item in inputs:
                with self._turn:
                    if item.timestamp > block_time + _PAUSE_S:
                        self._keep_fleet()
                    self._app.advance(item)
                block_time = item.timestamp
                # The pause also lets a waiting query take the lock.
                if stop.wait(0.0001):
                    return
        except (log.BadLog, OSError) as error:
            _log.warning("Names, routes and trust may be missing: inputs.jsonl, %s", error)
        self._replayed = True

    def notices(self, start: int, count: int) -> Page:
        return Page(len(self._starts), [*map(self._entry, self._starts[start : start + count])])

    def inspect(self, query: str, *, hurried: bool = False) -> bytes | None:
        """Timetables never change, so they need not wait for the end of the replay."""
        replayed = self._replayed
        if query.startswith(("vehicle/", "fleet")) and not replayed:
            raise Unavailable("the inputs are still being replayed")
        if query == "fleet" and self._fleet:
            return self._fleet
        with self._turn:
            outcome = self._app.inspect(query.encode())
        if not (outcome.accepted or replayed):
            raise Unavailable("the inputs are still being replayed")
        return outcome.reports[0] if outcome.accepted else None

    def has_proof(self, input_index: int, notice_index: int, time: int) -> bool:
        return False

    def result(self, input_index: int) -> Result | None:
        return None

    def _keep_fleet(self) -> None:
        """An audit ends with a leap in time, after which no bus is on a trip any more."""
        reply = self._app.inspect(b"fleet").reports[0]
        if any(row.along_m != UNKNOWN for row in msgspec.json.decode(reply, type=FleetReply).rows):
            self._fleet = reply

    def _entry(self, offset: int) -> Entry:
        self._file.seek(offset)
        line = self._file.readline(log.LINE_BYTES_MAX).strip()
        # On a chain a settlement is not JSON, and the dashboard passes over it.
        return Entry(b"" if line.startswith(_SETTLEMENT) else line)


def _line_starts(file: BinaryIO) -> "array[int]":
    offset = len(_BYTE_ORDER_MARK) if file.read(3) == _BYTE_ORDER_MARK else 0
    file.seek(offset)
    starts = array("q")
    for number, line in enumerate(lines_of(file), 1):
        if text := line.strip():
            if not (text.startswith(b"{") and text.endswith(b"}")):
                raise UnusableInput(f"{file.name}: line {number}: not a whole notice in UTF-8")
            starts.append(offset)
        offset += len(line)
    return starts
