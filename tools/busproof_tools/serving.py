"""Run a web application in background threads, and stop cleanly on a signal."""

import errno
import logging
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from waitress import wasyncore
from waitress.server import create_server

from busproof_tools.errors import UnusableInput


def listen(host: str, port: int) -> socket.socket:
    """Take a port (0: any free one), so that a busy one shows before any slow work starts."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise UnusableInput(
                f"port {port} is in use; stop the program that has it, or choose another port"
            ) from error
        raise UnusableInput(f"cannot listen on {host}, port {port}: {error}") from error


@contextmanager
def serving(application: Any, host: str, port: int, **settings: Any) -> Iterator[str]:
    """Serve a WSGI application and yield its URL. The settings are waitress's."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # It warns of every short wait.
    with listen(host, port) as listener:
        channels: dict[int, Any] = {}
        server: Any = create_server(application, map=channels, sockets=[listener], **settings)
        stopping = threading.Event()

        def run() -> None:
            while not stopping.is_set():
                wasyncore.loop(timeout=1, use_poll=True, map=channels, count=1)

        thread = threading.Thread(target=run, name="http", daemon=True)
        thread.start()
        shown = {"0.0.0.0": "127.0.0.1", "::": "[::1]"}.get(
            host, f"[{host}]" if ":" in host else host
        )
        try:
            yield f"http://{shown}:{listener.getsockname()[1]}"
        finally:
            stopping.set()
            server.pull_trigger()
            thread.join()
            server.task_dispatcher.shutdown()
            wasyncore.close_all(channels)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C, SIGTERM and a closed terminal unwind the block, and then count as its normal end."""

    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt

    names = ("SIGINT", "SIGTERM", "SIGHUP")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # `nohup` asks for SIGHUP to be ignored.
    numbers = numbers[:2] + [n for n in numbers[2:] if signal.getsignal(n) != signal.SIG_IGN]
    before = [signal.signal(number, interrupt) for number in numbers]
    try:
        yield
    except KeyboardInterrupt:
        pass
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def sleep_for_ever() -> NoReturn:
    while True:
        time.sleep(3600)
