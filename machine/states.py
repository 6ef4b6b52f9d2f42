"""`python states.py LOG`, from the back-end's folder: print the state's hash as a log goes on.

Each time, it carries on from the saved state. It needs only what the machine has.
"""

import io
import sys
from pathlib import Path

from busproof.app import App
from busproof.checkpoints.records import new_hash
from busproof.wire import log

_EVERY_INPUTS = 12


def _main(path: Path) -> None:
    genesis, inputs = log.read(path.read_bytes().splitlines())
    app = App(genesis)
    for item in inputs:
        app.advance(item)
        if item.index % _EVERY_INPUTS == 0:
            state, digest = io.BytesIO(), new_hash()
            app.save(state.write)
            digest.update(state.getvalue())
            print(item.index, digest.hexdigest())
            app = App(genesis)
            app.resume(io.BytesIO(state.getvalue()).read)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
