"""Keep a back-end in step with the stored inputs, across its deaths and the chain's changes."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from busproof.wire.envelope import Genesis, Input
from busproof_tools.checkpoints.origins import Readable
from busproof_tools.node.backend import Answer, Backend, BackendFailed, BackendTooSlow
from busproof_tools.node.resuming import Launcher
from busproof_tools.node.store import Checkpoint, Store
from busproof_tools.node.version import Conduct

_DEATHS_MAX = 3  # On one input, before it is the input that gets the blame.
_REPLAY_WAIT_S = 20
_log = logging.getLogger(__name__)


class Unavailable(Exception):
    """There is no back-end whose state is that of the served outputs."""


class Machine:
    """`inspect` and `close` may be called from any thread; the rest from one at a time.

    A host process has no snapshots, so where the real machine would roll back, this one starts
    a new child and replays, from a checkpoint if it has a folder for them.
    """

    def __init__(
        self,
        store: Store,
        command: Sequence[str],
        genesis: Genesis,
        deadline_s: float,
        conduct: Conduct,
        checkpoints: Path | None = None,
    ) -> None:
        self._store = store
        self._command, self._launch = command, (genesis, deadline_s, conduct)
        self._launcher = Launcher(checkpoints, genesis) if checkpoints else None
        self._survives_failure = conduct.survives_failure
        self.overrun: str | None = None  # Set while an input that takes too long holds all up.
        self._turn = threading.Condition()
        self._queue = threading.Lock()
        self._launching = threading.Lock()
        self._closed = False
        self._backend: Backend | None = None
        self._next = 0  # The input that the child gets next.
        self._deaths = 0

    @property
    def pid(self) -> int | None:
        return self._backend.pid if self._backend else None

    def start(self) -> None:
        with self._my_turn():
            self._running_backend()

    def catch_up(self) -> None:
        """Process every stored input. Raises BackendFailed; the next call starts a new child."""
        while True:
            with self._my_turn():
                if not self._survives_failure and self._store.last_failure():
                    self._stop_backend()
                    return
                backend = self._running_backend()
                item = self._store.input(self._next)
                if item is None:
                    self._turn.notify_all()
                    return
                is_known = item.index < self._store.processed_count()
                try:
                    (self._replay if is_known else self._process)(backend, item)
                except BaseException:
                    self._stop_backend()  # It may have taken the input, and must not get it twice.
                    raise
                self._next += 1
                self._turn.notify_all()

    def inspect(self, payload: bytes) -> tuple[Answer, int]:
        """The answer, and how many inputs it has seen. Raises Unavailable."""
        with self._my_turn():
            if not self._turn.wait_for(self._can_answer, _REPLAY_WAIT_S) or not self._backend:
                raise Unavailable("the back-end is starting or replaying its inputs")
            try:
                return self._backend.inspect(payload), self._next
            except BackendTooSlow:
                return Answer("TIME_LIMIT_EXCEEDED"), self._next
            except BackendFailed as failure:
                raise Unavailable(str(failure)) from failure

    def rewind(self, checkpoint: Checkpoint | None) -> None:
        with self._my_turn():
            self._store.rewind(checkpoint)
            self._deaths, self.overrun = 0, None
            if self._next > self._store.input_count():
                self._stop_backend()

    def save(self) -> None:
        """Have the child leave a checkpoint where it is, if it keeps any."""
        if self._launcher:
            with self._my_turn(), suppress(BackendFailed):
                if self._backend and self._backend.is_running:
                    self._backend.inspect(self._launcher.save_query)

    def close(self) -> None:
        """Also ends a wait for the child that another thread is in."""
        self._closed = True
        self._stop_backend()

    @contextmanager
    def _my_turn(self) -> Iterator[None]:
        """Whoever waits holds the queue, so a backlog of inputs cannot shut queries out."""
        with self._queue:
            self._turn.acquire()
        try:
            yield
        finally:
            self._turn.release()

    def _can_answer(self) -> bool:
        running = self._backend is not None and self._backend.is_running
        return self._closed or (running and self._next >= self._store.processed_count())

    def _running_backend(self) -> Backend:
        if (backend := self._backend) and backend.is_running:
            return backend
        if backend:
            _log.warning("restarting the back-end, to replay %d inputs", self._next)
        self._stop_backend()
        command, first = self._command, 0
        if self._launcher:
            command, first = self._launcher.plan(Readable(self._answered_from))
        with self._launching:
            if self._closed:
                raise BackendFailed("the node is stopping")
            backend = self._backend = Backend(command, *self._launch)
        self._next = first
        backend.await_start()
        return backend

    def _answered_from(self, first: int) -> Iterator[Input]:
        return filter(None, map(self._store.input, range(first, self._store.processed_count())))

    def _stop_backend(self) -> None:
        with self._launching:
            backend, self._backend = self._backend, None
            if backend:
                backend.close()

    def _replay(self, backend: Backend, item: Input) -> None:
        stored = self._store.answer(item.index)
        is_recorded = self._launcher and stored.status == "REJECTED"  # A journal has no gaps.
        if stored.status != "ACCEPTED" and not is_recorded:
            return  # The machine would have been rolled back.
        answer = backend.advance(item)
        if answer != stored:
            _log.warning("input %d gives other outputs than before; they replace them", item.index)
            self._store.forget_answers(item.index)
            self._store.add_answer(item.index, answer)

    def _process(self, backend: Backend, item: Input) -> None:
        try:
            answer = backend.advance(item)
        except BackendTooSlow as slow:
            if not self._survives_failure:
                self.overrun = f"input {item.index}: {slow}"
                raise
            answer = Answer("TIME_LIMIT_EXCEEDED")
        except BackendFailed:
            self._deaths += 1
            if self._deaths < _DEATHS_MAX or self._closed:
                raise
            answer = Answer("EXCEPTION")
        if answer.status not in ("ACCEPTED", "REJECTED"):
            sequel = "is left out" if self._survives_failure else "so has the application"
            _log.error("input %d ended with %s, and %s", item.index, answer.status, sequel)
        self._deaths, self.overrun = 0, None
        self._store.add_answer(item.index, answer)
