"""`python -m busproof.replay INPUTS.jsonl`: print the notices that an input log gives."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from busproof.app import App
from busproof.wire import log, notices


def lines_of(file: BinaryIO) -> Iterator[bytes]:
    """The file's lines; one past the log's limit is cut there, so that it is refused at once."""
    return iter(lambda: file.readline(log.LINE_BYTES_MAX + 1), b"")


def replay(file: BinaryIO, out: BinaryIO) -> None:
    """Raises log.BadLog."""
    genesis, inputs = log.read(lines_of(file))
    app = App(genesis)
    for item in inputs:
        out.writelines(map(notices.as_line, app.advance(item).notices))
    out.flush()


def _main(arguments: list[str]) -> int:
    if len(arguments) != 1 or arguments[0] in ("-h", "--help"):
        print("usage: python -m busproof.replay INPUTS.jsonl   (- reads stdin)", file=sys.stderr)
        return 0 if len(arguments) == 1 else 2
    (name,) = arguments
    try:
        with sys.stdin.buffer if name == "-" else Path(name).open("rb") as file:
            replay(file, sys.stdout.buffer)
    except log.BadLog as error:
        print(f"busproof: {name}: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 0
    except OSError as error:
        print(f"busproof: {name}: {error.strerror}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
