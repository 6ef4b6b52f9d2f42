"""A replay that can be gone through twice: what matters shows only once the fine is found."""

import struct
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
from msgspec.structs import replace

from busproof.wire.envelope import Genesis, Input, Kind, prefix
from busproof.wire.reports import BATCH_HEADER
from busproof_tools.checkpoints.files import Step, is_cut
from busproof_tools.checkpoints.resumable import Origin, Resumable
from busproof_tools.errors import UnusableInput

_LENGTH = struct.Struct("<Q")
_NEAR_S = 4500  # The latest that a trip can be run, and a margin.
_CHAIN_S = 7 * 86_400  # How far back the signature for a key chain is looked for.
_SKIPPED_MAX = 500  # Inputs. Past more that are not wanted, it is cheaper to ask afresh.


class Transcript:
    """With a folder, its journals are the transcript, and only what they lack is replayed."""

    def __init__(self, genesis: Genesis, origin: Origin, folder: Path | None = None) -> None:
        self._origin = origin
        self._replay = Resumable(genesis, folder, origin)
        self._replay.announce()
        self.app = self._replay.app  # At the step that is given, or past it.
        self._spool = None if folder else tempfile.TemporaryFile()  # noqa: SIM115

    def close(self) -> None:
        if self._spool:
            self._spool.close()

    def first(self) -> Iterator[Step]:
        """Only the outcomes can be relied on to be whole."""
        for step in self._replay.steps():
            if self._spool:
                record = msgspec.msgpack.encode(step)
                self._spool.write(_LENGTH.pack(len(record)) + record)
            yield step

    def again(self, spans: Sequence[tuple[int, int]]) -> Iterator[Step]:
        """A batch that is far from these times may come without its payload."""
        if spool := self._spool:
            spool.seek(0)
            while length := spool.read(_LENGTH.size):
                yield msgspec.msgpack.decode(spool.read(*_LENGTH.unpack(length)), type=Step)
            return
        inputs: Iterator[Input] = iter(())
        last = -_SKIPPED_MAX - 1
        for item, outcome in self._replay.remembered():
            if not is_cut(item, outcome):
                yield item, outcome
            elif not any(_is_near(item, *span) for span in spans):
                yield replace(item, payload=b""), outcome
            else:
                if item.index - last > _SKIPPED_MAX:
                    inputs = self._origin.inputs_from(item.index, item.block_number)
                yield _whole(item, inputs), outcome
                last = item.index


def _is_near(item: Input, start: int, end: int) -> bool:
    """It was sent at about that time, or starts as a batch for one of those minutes does."""
    if item.payload.startswith(prefix(Kind.SIGNED_SEALED_BATCH)):
        start -= _CHAIN_S
    minute = int.from_bytes(item.payload[2 : BATCH_HEADER.size], "little")
    return any(start - _NEAR_S <= time <= end + _NEAR_S for time in (item.timestamp, minute * 60))


def _whole(start: Input, inputs: Iterator[Input]) -> Input:
    item = next((item for item in inputs if item.index >= start.index), None)
    if item is None or replace(item, payload=item.payload[: len(start.payload)]) != start:
        raise UnusableInput(f"input {start.index} has changed while it was being read; try again")
    return item
