"""The back-end as a node with --checkpoints runs it: the same loop, around a `Resumable`."""

import os
import secrets
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from busproof.app import App
from busproof.rollup import RollupError, serve
from busproof.wire.envelope import Genesis, Input, Outcome
from busproof_tools.checkpoints.files import Header
from busproof_tools.checkpoints.folder import tell
from busproof_tools.checkpoints.origins import Readable
from busproof_tools.checkpoints.resumable import Resumable
from busproof_tools.errors import UnusableInput


class Launcher:
    """The node's side. Only the node has the inputs, so it chooses where a child starts."""

    def __init__(self, folder: Path, genesis: Genesis) -> None:
        self._folder, self._genesis = folder, genesis
        self.save_query = secrets.token_hex(16).encode()  # No visitor can ask it.

    def plan(self, origin: Readable) -> tuple[list[str], int]:
        """A child's command, and the first input that it needs."""
        trial = Resumable(self._genesis, self._folder, origin)
        trial.announce()
        arguments = str(self._folder), trial.place.digest, self.save_query.decode()
        return [sys.executable, "-m", __name__, *arguments], trial.place.inputs


class _Chosen(Readable):
    def __init__(self, digest: str) -> None:
        super().__init__(lambda _: iter(()))
        self._digest = digest

    def misfit(self, header: Header, others: Sequence[Header]) -> str | None:
        return None if header.place.digest == self._digest else "the node chose another"


class _Child(App):
    """A full disk, or an input that the node has left out, stops the checkpoints alone."""

    def __init__(self, run: Resumable, save_query: bytes) -> None:
        self._run, self._save_query, self._is_keeping = run, save_query, True

    def advance(self, item: Input) -> Outcome:
        self._keep(self._run.prepare, item)
        outcome = self._run.app.advance(item)
        self._keep(self._run.record, item, outcome)
        return outcome

    def inspect(self, payload: bytes) -> Outcome:
        if payload == self._save_query:
            self._keep(self._run.save)
        return self._run.app.inspect(payload)

    def _keep(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            if self._is_keeping:
                step(*arguments)
        except UnusableInput as error:
            self._is_keeping = False
            tell(f"no more checkpoints until the node restarts: {error}")


def _main(folder: str, digest: str, save_query: str) -> str:
    genesis = Genesis(os.environ["BUSPROOF_CITY"], os.environ["BUSPROOF_DEPLOYMENT"])
    run = Resumable(genesis, Path(folder), _Chosen(digest), quiet=True)
    if run.place.digest != digest:
        return f"busproof: a checkpoint in {folder} has changed while the node was starting"
    try:
        serve(_Child(run, save_query.encode()), os.environ["ROLLUP_HTTP_SERVER_URL"])
    except RollupError as error:
        return f"busproof: {error}"
    return ""


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
