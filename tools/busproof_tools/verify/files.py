"""Read an input log or a list of notices, however it was saved."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path

from busproof.wire import log
from busproof.wire.envelope import Genesis, Input
from busproof_tools.checkpoints.origins import Readable
from busproof_tools.feeds.text import Source, one_source

_UNDECODED = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class InputLog:
    """`release` is the busproof that wrote the log, and `source` its hash, if it says."""

    name: str
    genesis: Genesis
    release: str
    source: str
    text: Source

    def inputs(self, first: int = 0) -> Iterator[Input]:
        """Raises UnusableInput."""
        try:
            for index, item in enumerate(log.read(_lines(self.text), first)[1], first):
                if item.index != index:
                    raise self.text.error(f"input {item.index} stands where input {index} was due")
                yield item
        except log.BadLog as error:
            raise self.text.error(str(error)) from error

    def origin(self) -> Readable:
        return Readable(self.inputs)


def read_inputs(path: Path) -> InputLog:
    source = one_source(path)
    lines = _lines(source)
    first = next(lines, b"")
    try:
        genesis, _ = log.read(chain([first], lines))
        program = (log.release_of(first), log.source_of(first)) if first else ("", "")
    except log.BadLog as error:
        raise source.error(str(error)) from error
    return InputLog(source.name, genesis, *program, source)


def read_notices(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each notice with its line number."""
    source = one_source(path)
    numbered = ((number, line) for number, line in enumerate(_lines(source), 1) if line)
    first = next(numbered, None)
    if first and not (first[1].startswith(b"{") and b'"type"' in first[1]):
        raise source.error(f"line {first[0]}: not a notice, as `busproof replay` prints them")
    return chain([first] if first else [], numbered)


def _lines(source: Source) -> Iterator[bytes]:
    """Anyone can send an input that makes a longer line than `Source.lines` allows."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    rest = ""
    # One piece ahead, as the source tells of a guess only once it has been asked for the next.
    for text, _ in pairwise(chain(source.texts(), ["\n", ""])):
        if source.guessed_encoding or _UNDECODED.search(text):
            raise source.error("not Unicode text, so it cannot be compared; save it as UTF-8")
        *lines, rest = (rest + newlines.decode(text)).split("\n")
        yield from (line.strip(" \t").encode() for line in lines)
        if len(rest) > log.LINE_BYTES_MAX:
            raise source.error(f"a line is longer than {log.LINE_BYTES_MAX:,} characters")
