"""The input log (inputs.jsonl): a header with the genesis, then one input a line."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from busproof import __version__
from busproof.source import SOURCE
from busproof.wire.envelope import Genesis, Input
from busproof.wire.types import Address, UnixTime

LOG_VERSION = 1
LINE_BYTES_MAX = 4_200_000  # The InputBox's largest payload, in hex.

_Count = Annotated[int, Meta(ge=0, le=1 << 62)]
_Record = TypeVar("_Record")


class BadLog(ValueError):
    """The message names the line and the cause."""


class _Header(Struct):
    format: Literal["busproof-inputs"]
    version: int
    genesis: Genesis
    release: str = ""  # Of the busproof that wrote the log.
    source: str = ""  # The hash of its back-end's source.


class _Entry(Struct):
    index: _Count
    sender: Address
    block_number: _Count
    timestamp: UnixTime
    payload: str


def header_line(genesis: Genesis) -> bytes:
    header = _Header("busproof-inputs", LOG_VERSION, genesis, __version__, SOURCE)
    return msgspec.json.encode(header) + b"\n"


def input_line(item: Input) -> bytes:
    payload = "0x" + item.payload.hex()
    entry = _Entry(item.index, item.sender, item.block_number, item.timestamp, payload)
    return msgspec.json.encode(entry) + b"\n"


def read(lines: Iterable[bytes], skipped: int = 0) -> tuple[Genesis, Iterator[Input]]:
    """The genesis at once, and the inputs as they are asked for. Both may raise BadLog."""
    numbered = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    number, line = next(numbered, (1, b""))
    header = _header(number, line)
    if header.version != LOG_VERSION:
        raise BadLog(f"line {number}: log version {header.version} needs a newer busproof")
    return header.genesis, (
        _input(number, line) for number, line in islice(numbered, skipped, None)
    )


def release_of(header: bytes) -> str:
    """The release that wrote a log, from its first line; empty if it does not say."""
    return _header(1, header).release


def source_of(header: bytes) -> str:
    """Likewise the hash of that release's source."""
    return _header(1, header).source


def _header(number: int, line: bytes) -> _Header:
    return _parse(number, line.removeprefix(b"\xef\xbb\xbf"), _Header, "an input log's header")


def _input(number: int, line: bytes) -> Input:
    entry = _parse(number, line, _Entry, "an input")
    try:
        payload = bytes.fromhex(entry.payload.removeprefix("0x"))
    except ValueError as error:
        raise BadLog(f"line {number}: the payload is not hex") from error
    return Input(entry.index, entry.sender.lower(), entry.block_number, entry.timestamp, payload)


def _parse(number: int, line: bytes, record: type[_Record], expected: str) -> _Record:
    if len(line) > LINE_BYTES_MAX:
        raise BadLog(f"line {number}: longer than {LINE_BYTES_MAX} bytes")
    try:
        return msgspec.json.decode(line, type=record)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise BadLog(f"line {number}: not {expected} ({error})") from error
