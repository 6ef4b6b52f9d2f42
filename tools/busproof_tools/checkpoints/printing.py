"""`busproof replay --checkpoints`: the notices of an unbroken run, with less of the work."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from busproof.replay import lines_of
from busproof.wire import log, notices
from busproof.wire.envelope import Input
from busproof_tools.checkpoints.origins import Readable
from busproof_tools.checkpoints.resumable import Resumable


def print_notices(file: BinaryIO, folder: Path, out: BinaryIO) -> None:
    """Raises log.BadLog."""
    with ExitStack() as stack:
        if not file.seekable():  # It is read again if a checkpoint does not fit.
            shutil.copyfileobj(file, spool := stack.enter_context(tempfile.TemporaryFile()))
            file = spool
        file.seek(0)
        genesis, _ = log.read(lines_of(file))

        def inputs_from(index: int) -> Iterator[Input]:
            file.seek(0)
            return log.read(lines_of(file), index)[1]

        replay = Resumable(genesis, folder, Readable(inputs_from))
        replay.announce()
        for _, outcome in replay.steps():
            out.writelines(map(notices.as_line, outcome.notices))
        out.flush()
