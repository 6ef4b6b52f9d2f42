"""Make inputs: cut an enrolment to size, and number inputs where no chain does."""

from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, TypeVar

import msgspec

from busproof.wire import admin, log
from busproof.wire.envelope import INPUT_BYTES_MAX, Genesis, Input

_ENVELOPE_BYTES = 200
_Entry = TypeVar("_Entry")


def enrolment_payloads(enrol: admin.Enrol) -> Iterator[bytes]:
    """The enrolment as inputs that each fit, in an order that keeps the devices' numbers."""
    part: dict[str, list[Any]] = {}
    size = _ENVELOPE_BYTES
    for table in ("operators", "gateways", "tickers", "zones", "devices"):
        for entry in getattr(enrol, table):
            entry_bytes = len(msgspec.json.encode(entry)) + 1
            if part and size + entry_bytes > INPUT_BYTES_MAX:
                yield _encode(part)
                part, size = {}, _ENVELOPE_BYTES
            part.setdefault(table, []).append(entry)
            size += entry_bytes
    if part:
        yield _encode(part)


def in_parts(entries: Iterable[_Entry]) -> Iterator[tuple[_Entry, ...]]:
    """As many at a time as one command can list."""
    part: list[_Entry] = []
    size = brackets = 0
    for entry in entries:
        text = msgspec.json.encode(entry)
        own = text.count(b"[") + text.count(b"{")
        size, brackets = size + len(text) + 1, brackets + own
        if size > INPUT_BYTES_MAX - _ENVELOPE_BYTES or brackets > admin.NESTING_MAX - 3:
            yield tuple(part)
            part, size, brackets = [], len(text) + 1, own
        part.append(entry)
    if part:
        yield tuple(part)


def _encode(part: dict[str, list[Any]]) -> bytes:
    tables: dict[str, Any] = {table: tuple(entries) for table, entries in part.items()}
    return admin.encode(admin.Enrol(**tables))


class Sequencer:
    """Gives payloads the metadata that a chain would, and writes them to an input log."""

    def __init__(self, genesis: Genesis, file: BinaryIO | None = None) -> None:
        self._file = file
        self._count = 0
        self._block_number = 0
        self.time = 0
        if file:
            file.write(log.header_line(genesis))

    def add(self, sender: str, time: int, payload: bytes) -> Input:
        """Block time never runs backwards, so an earlier `time` counts as the latest so far."""
        if time > self.time:
            self.time, self._block_number = time, self._block_number + 1
        item = Input(self._count, sender.lower(), self._block_number, self.time, payload)
        self._count += 1
        if self._file:
            self._file.write(log.input_line(item))
        return item
