"""Background work that outlives its failures, and says so once rather than every second."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from busproof_tools.errors import UnusableInput
from busproof_tools.gateway.api import Unavailable

_log = logging.getLogger(__name__)


def log_to_terminal() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("busproof_tools").setLevel(logging.INFO)


class Loop:
    def __init__(self, name: str, work: Callable[[], None], every_s: float) -> None:
        self.name = name
        self.trouble: str | None = "not tried yet"  # Why the latest round failed.
        self._work, self._every_s = work, every_s
        self._logged: str | None = None
        self._lock = threading.Lock()

    def run_once(self) -> None:
        with self._lock:
            fault = None
            try:
                self._work()
                self.trouble = None
            except (Unavailable, UnusableInput, OSError) as error:
                self.trouble = str(error)
            except Exception as error:  # A full disk or a provider's odd reply must not end it.
                self.trouble, fault = f"unexpected {type(error).__name__}", error
            if self.trouble != self._logged:
                if self.trouble:
                    _log.warning("%s. Trying again.", self.trouble, exc_info=fault)
                else:
                    _log.info("The %s works again.", self.name)
                self._logged = self.trouble

    def run_until(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.run_once()
            stop.wait(self._every_s)


@contextmanager
def running(*loops: Loop) -> Iterator[None]:
    stop = threading.Event()
    with ExitStack() as stack:
        for loop in loops:
            thread = threading.Thread(target=loop.run_until, args=(stop,), daemon=True)
            thread.start()
            stack.callback(thread.join)
        stack.callback(stop.set)
        yield
