"""The two kinds of file: a checkpoint holds a state, and a journal what some inputs gave.

Each is a line of JSON, a line with that line's hash, and a gzip stream. Whatever is wrong with one
is raised as BadCheckpoint.
"""

import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from busproof.app import App
from busproof.checkpoints.records import BYTES_MAX, LENGTH, BadCheckpoint, new_hash
from busproof.wire.envelope import Genesis, Input, Kind, Outcome, prefix

FILE_VERSION = 1
Step = tuple[Input, Outcome]

_HEADER_BYTES_MAX = 4096
_STEP_BYTES_MAX = 1 << 26
_PIECE_BYTES = 1 << 20
_LEVEL = 3  # Of compression. Higher ones take three times as long, to save a tenth.
_KEPT_WHOLE = (b"{", prefix(Kind.TIMETABLE_CHUNK))
_START_BYTES = 16  # Of any other input: enough to tell its kind and its minute.
_Count = Annotated[int, Meta(ge=0, le=1 << 62)]
_Hash = Annotated[str, Meta(pattern="^[0-9a-f]{64}$", max_length=64)]


class Place(Struct, frozen=True):
    """The point after so many inputs. `digest` covers the genesis and every one of them."""

    inputs: _Count
    digest: _Hash
    notices: _Count = 0
    block_number: _Count = 0  # Of the last input, as is the time.
    block_time: Annotated[int, Meta(ge=0, le=1 << 36)] = 0

    @classmethod
    def first(cls, genesis: Genesis) -> "Place":
        return cls(0, hash_of(genesis.deployment))


class _Format(Struct, frozen=True):
    """What every version's header holds."""

    format: Literal["busproof-checkpoint", "busproof-journal"]
    version: int
    release: Annotated[str, Meta(max_length=40)]


class Header(_Format, frozen=True):
    """A checkpoint's `hash` is that of its expanded state, and a journal's of its stored bytes."""

    source: _Hash
    genesis: Genesis
    place: Place
    hash: _Hash
    opens_day: Annotated[int, Meta(ge=0, le=1 << 20)] | None = None  # If the next input did.
    anchor: str = ""  # If it was made from a chain: the DApp, and the hash of the place's block.
    since: Place | None = None  # Where a journal begins.


def hash_of(content: bytes) -> str:
    digest = new_hash()
    digest.update(content)
    return digest.hexdigest()


def next_digest(digest: str, item: Input) -> str:
    facts = f"{digest} {item.index} {item.sender} {item.block_number} {item.timestamp} "
    return hash_of(facts.encode() + item.payload)


def read_header(path: Path) -> Header:
    with _opened(path) as (header, _):
        return header


def read_state(path: Path, wanted: Header) -> App:
    """Nothing is decoded until the whole state is seen to have the hash that is wanted."""
    app = App(wanted.genesis)
    with _opened(path) as (_, file):
        start, digest, size = file.tell(), new_hash(), 0
        with gzip.open(file) as state:
            while piece := state.read(_PIECE_BYTES):
                digest.update(piece)
                if (size := size + len(piece)) > BYTES_MAX:
                    raise BadCheckpoint(f"it expands to over {BYTES_MAX:,} bytes")
        if digest.hexdigest() != wanted.hash:
            raise BadCheckpoint("it is damaged: the state has another hash than its header states")
        file.seek(start)
        with gzip.open(file) as state:
            app.resume(state.read)
    return app


def check_journal(path: Path) -> None:
    with _opened(path) as (header, file):
        if _stored_hash(file) != header.hash:
            raise BadCheckpoint("it is damaged: its bytes have another hash than its header states")


def read_journal(path: Path) -> Iterator[Step]:
    """Reports are cut to their first bytes, as they are most of the inputs' size."""
    decoder = msgspec.msgpack.Decoder(Step)
    with _opened(path) as (header, file), gzip.open(file) as steps:
        for index in range(header.since.inputs if header.since else 0, header.place.inputs):
            size = int.from_bytes(steps.read(LENGTH.size), "little")
            step = decoder.decode(steps.read(size)) if size <= _STEP_BYTES_MAX else None
            if step is None or step[0].index != index:
                raise BadCheckpoint(f"it does not hold input {index}")
            yield step


def is_cut(item: Input, outcome: Outcome) -> bool:
    """Whether a journal keeps only the start of this input."""
    return not (outcome.accepted and item.payload.startswith(_KEPT_WHOLE))


class Draft:
    """The body of a file, which nobody sees until it is whole."""

    def __init__(self, folder: Path) -> None:
        self._stored = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._packer = zlib.compressobj(_LEVEL, wbits=31)
        self._digest = new_hash()

    def add_state(self, piece: bytes | bytearray | memoryview) -> None:
        self._digest.update(piece)
        self._stored.write(self._packer.compress(piece))

    def add_step(self, item: Input, outcome: Outcome) -> None:
        if is_cut(item, outcome):
            item = msgspec.structs.replace(item, payload=item.payload[:_START_BYTES])
        step = msgspec.msgpack.encode((item, outcome))
        self._stored.write(self._packer.compress(LENGTH.pack(len(step)) + step))

    def keep(self, path: Path, header: Header) -> Header:
        """Put the file in its place. Returns the header, with the hash."""
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        with self._stored as stored:
            stored.write(self._packer.flush())
            stored.seek(0)
            digest = _stored_hash(stored) if header.since else self._digest.hexdigest()
            header = msgspec.structs.replace(header, hash=digest)
            line = msgspec.json.encode(header) + b"\n"
            stored.seek(0)
            try:
                with partial.open("wb") as file:
                    file.write(line + hash_of(line).encode() + b"\n")
                    shutil.copyfileobj(stored, file)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        return header

    def close(self) -> None:
        self._stored.close()


def _stored_hash(file: IO[bytes]) -> str:
    digest = new_hash()
    while piece := file.read(_PIECE_BYTES):
        digest.update(piece)
    return digest.hexdigest()


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Header, IO[bytes]]]:
    if not path.is_file():
        raise BadCheckpoint("it is not a file")
    try:
        with path.open("rb") as file:
            line, check = file.readline(_HEADER_BYTES_MAX), file.readline(_HEADER_BYTES_MAX)
            if hash_of(line).encode() + b"\n" != check:
                raise BadCheckpoint("its header is damaged, or it is no file of busproof's")
            if (stated := msgspec.json.decode(line, type=_Format)).version != FILE_VERSION:
                raise BadCheckpoint(f"it has version {stated.version}, of release {stated.release}")
            yield msgspec.json.decode(line, type=Header), file
    except (gzip.BadGzipFile, zlib.error, EOFError, msgspec.DecodeError, UnicodeError) as error:
        raise BadCheckpoint(f"it is damaged: {error}") from error
    except RecursionError as error:
        raise BadCheckpoint("it is nested too deeply") from error
    except OSError as error:
        raise BadCheckpoint(f"it cannot be read: {error.strerror}") from error
