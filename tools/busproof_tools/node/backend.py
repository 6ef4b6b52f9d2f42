"""One run of the back-end: a child process, and the rollup HTTP API that it calls."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from busproof.wire.envelope import Genesis, Input
from busproof_tools.errors import UnusableInput
from busproof_tools.node.version import Conduct

_OUTPUTS_MAX = 65_536
_IDLE_S = 10
_POLL_S = 0.1
# Its input ends when the node does, even by SIGKILL. It then kills the child's process group.
_REAPER = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"


class BackendFailed(UnusableInput):
    """The child could not be started, exited, or took too long. It is of no further use."""


class BackendTooSlow(BackendFailed):
    pass


@dataclass
class Answer:
    """`status` is as GraphQL spells it. Only an accepted input keeps notices and vouchers."""

    status: str = "ACCEPTED"
    notices: list[bytes] = field(default_factory=list)
    vouchers: list[tuple[str, bytes]] = field(default_factory=list)
    reports: list[bytes] = field(default_factory=list)
    exception: bytes | None = field(default=None, compare=False)


class Backend:
    """One request at a time."""

    def __init__(
        self, command: Sequence[str], genesis: Genesis, deadline_s: float, conduct: Conduct
    ) -> None:
        self._deadline_s, self.conduct = deadline_s, conduct
        self.has_refused = False  # Any of the child's calls, since the last request.
        self._requests: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Answer] = queue.SimpleQueue()
        self._answer: Answer | None = Answer()  # The first /finish answers the start itself.
        self._inspecting = True
        self._server = _Server(self)
        threading.Thread(target=self._server.serve_forever, args=(_POLL_S,), daemon=True).start()
        # The node's own settings may hold keys, of which the back-end needs none.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("BUSPROOF_")}
        settings = {
            "ROLLUP_HTTP_SERVER_URL": f"http://127.0.0.1:{self._server.server_port}",
            "BUSPROOF_CITY": genesis.city,
            "BUSPROOF_DEPLOYMENT": genesis.name,
            "PYTHONSAFEPATH": "1",
        }
        try:
            # In a session of its own, so that Ctrl-C reaches the node alone.
            self._child = subprocess.Popen(
                command, env=inherited | settings, stdin=subprocess.DEVNULL, start_new_session=True
            )
        except OSError as error:
            self._stop_serving()
            raise BackendFailed(f"cannot start {command[0]}: {error.strerror}") from error
        self._reaper = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _REAPER, str(self._child.pid)],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    @property
    def pid(self) -> int:
        return self._child.pid

    @property
    def is_running(self) -> bool:
        return self._child.poll() is None

    def await_start(self) -> None:
        if self._await_answer().status == "EXCEPTION":
            raise BackendFailed("the back-end raised an exception as it started")

    def advance(self, item: Input) -> Answer:
        metadata, self.has_refused = self.conduct.metadata(item), False
        data = {"metadata": metadata, "payload": "0x" + item.payload.hex()}
        self._requests.put({"request_type": "advance_state", "data": data})
        answer = self._await_answer()
        if answer.status == "REJECTED" and self.has_refused:
            self._kill()  # It has changed its state, and counts on the machine to undo that.
        if answer.status != "ACCEPTED" and not self.conduct.keeps_rejected_reports:
            answer.reports.clear()
        return answer

    def inspect(self, payload: bytes) -> Answer:
        data = {"payload": "0x" + payload.hex()}
        self._requests.put({"request_type": "inspect_state", "data": data})
        return self._await_answer()

    def close(self) -> None:
        self._reaper.communicate()
        self._kill()
        self._stop_serving()

    def _kill(self) -> None:
        self._child.kill()
        self._child.wait()

    def _stop_serving(self) -> None:
        self._requests.put(None)
        self._server.shutdown()
        self._server.server_close()

    def _await_answer(self) -> Answer:
        # Polls are counted, not timed, so that a suspended computer does not fail an input.
        for _ in range(int(self._deadline_s / _POLL_S) + 1):
            running = self.is_running
            with suppress(queue.Empty):
                answer = self._answers.get(timeout=_POLL_S)
                if answer.status == "EXCEPTION":
                    self._kill()  # Its state cannot be rolled back.
                return answer
            if not running:
                raise BackendFailed(f"the back-end exited with status {self._child.returncode}")
        self._kill()
        raise BackendTooSlow(f"the back-end gave no answer in {self._deadline_s:g} s")

    def handle(self, path: str, body: dict[str, Any]) -> tuple[int, Any]:
        """Serve one of the child's calls. Raises ValueError for a bad one."""
        if path == "/finish":
            return self._finish(body["status"])
        payload, answer = bytes.fromhex(body["payload"][2:]), self._answer
        if answer is None:
            raise ValueError("no request is being processed")
        if path == "/exception":
            self._conclude(Answer("EXCEPTION", reports=answer.reports, exception=payload))
            return 200, None
        if path == "/report":
            answer.reports.append(payload)
            return 200, None
        outputs: list[Any] = answer.notices if path == "/notice" else answer.vouchers
        is_known = path == "/notice" or self.conduct.takes_vouchers
        if self._inspecting or not is_known or len(outputs) >= _OUTPUTS_MAX:
            raise ValueError(f"no {path[1:]} is allowed now")
        if path == "/voucher" and len(bytes.fromhex(body["destination"][2:])) != 20:
            raise ValueError("the destination is not an address")
        outputs.append(payload if path == "/notice" else (body["destination"].lower(), payload))
        return 200, {"index": len(outputs) - 1}

    def _finish(self, status: str) -> tuple[int, Any]:
        if status not in ("accept", "reject"):
            raise ValueError("status must be accept or reject")
        if answer := self._answer:
            rejection = Answer("REJECTED", reports=answer.reports)
            self._conclude(answer if status == "accept" else rejection)
        try:
            request = self._requests.get(timeout=_IDLE_S)
        except queue.Empty:
            return 202, None
        if request is None:
            return 503, None
        self._answer, self._inspecting = Answer(), request["request_type"] == "inspect_state"
        return 200, request

    def _conclude(self, answer: Answer) -> None:
        self._answer = None
        self._answers.put(answer)


class _Server(ThreadingHTTPServer):
    block_on_close = False

    def __init__(self, backend: Backend) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.backend = backend

    def server_bind(self) -> None:
        # The base class looks up the host's name, which can stall for seconds.
        self.socket.bind(self.server_address)
        self.server_port = self.socket.getsockname()[1]


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):  # The child died, which the node sees for itself.
            super().handle()

    def do_POST(self) -> None:
        try:
            status, answer = self._route()
            body = b"" if answer is None else json.dumps(answer).encode()
        except (ValueError, KeyError, TypeError) as error:
            status, body = 400, str(error).encode()
        self.server.backend.has_refused |= status >= 400
        self.send_response(status)
        self.send_header("Content-Type", "application/json" if status == 200 else "text/plain")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _route(self) -> tuple[int, Any]:
        size = int(self.headers.get("Content-Length", 0))
        if not 0 <= size <= self.server.backend.conduct.body_bytes_max:
            return 413, None
        body = self.rfile.read(size)
        if self.path not in ("/finish", "/notice", "/voucher", "/report", "/exception"):
            return 404, None
        return self.server.backend.handle(self.path, json.loads(body))

    def log_message(self, format: str, *args: Any) -> None:
        pass
