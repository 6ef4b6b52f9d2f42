"""Count the pages of memory that each input writes, as a Cartesi node hashes each of them again.

    python -m benchmarks.pages LOG FROM UNTIL

A fork leaves all of the parent's pages write-protected, so the first write to each one is a fault.
So is each new page, and one that is given back to the kernel and taken again counts twice.
It prints a count for each input between the two block times, and runs under release 0.1.0 too.
"""

import ctypes
import os
import resource
import sys
from pathlib import Path

from busproof.app import App
from busproof.wire import log
from busproof.wire.envelope import Input

_PR_SET_THP_DISABLE = 41  # A huge page would be one fault for 512 pages.


def written_by(app: App, item: Input) -> int:
    if not (child := os.fork()):
        os._exit(0)
    os.waitpid(child, 0)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    app.advance(item)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


def _main(path: str, start: int, end: int) -> None:
    if ctypes.CDLL(None).prctl(_PR_SET_THP_DISABLE, 1, 0, 0, 0):
        sys.exit("huge pages cannot be switched off")
    with Path(path).open("rb") as file:
        genesis, inputs = log.read(file)
        app = App(genesis)
        for item in inputs:
            if item.timestamp >= end:
                break
            if item.timestamp < start:
                app.advance(item)
            else:
                print(written_by(app, item))


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
