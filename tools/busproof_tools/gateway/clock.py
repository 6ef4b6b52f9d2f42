"""The chain's time, by which reports are late or early. The host's clock only bridges gaps."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

import msgspec

from busproof_tools.gateway.api import Unavailable
from busproof_tools.gateway.store import Store

_SAVE_DRIFT_S = 10
_PACE_S = 0.2
_JUMP_S = 30


class ChainClock:
    """`read_times` gives the times of the latest and the pending block, or raises Unavailable.

    A quiet chain's latest block may be old. Its pending block often shows the time that the next
    will carry; where it does not, the clock is unsure until it has seen a block arrive.
    """

    def __init__(self, store: Store, read_times: Callable[[], tuple[int, int]]) -> None:
        self._store, self._read_times = store, read_times
        self._lock, self._asking = threading.Lock(), threading.Lock()
        saved = store.fact("clock_offset_s")
        self._offset_s = self._saved_s = msgspec.json.decode(saved, type=float) if saved else None
        self._latest: int | None = None
        self._read_at = -float("inf")
        self._has_seen_time = False
        self._has_jumped = False  # Then the host's clock is no guide, as on a chain that runs fast.
        self._is_reachable = False
        self.floor = 0  # No later block can be older than this.

    @property
    def is_known(self) -> bool:
        return self._offset_s is not None

    def now(self) -> int:
        if self._offset_s is None:
            raise Unavailable("the gateway has not reached the chain yet")
        return int(time.time() + self._offset_s)

    def read(self) -> None:
        with self._lock:
            self._read()

    def _read(self) -> None:
        try:
            latest, pending = self._read_times()
        except Unavailable:
            self._is_reachable = False
            raise
        self._read_at = time.monotonic()
        shown_s = max(latest, pending) + 0.001 - time.time()
        if pending > latest or self._latest not in (None, latest):
            if self._has_seen_time and abs(shown_s - (self._offset_s or 0)) > _JUMP_S:
                self._has_jumped = True
            self._offset_s, self._has_seen_time = shown_s, True
        elif self._offset_s is None or shown_s > self._offset_s:
            self._offset_s = shown_s
        self._latest, self._is_reachable, self.floor = latest, True, max(latest, pending)
        if self._saved_s is None or abs(self._offset_s - self._saved_s) > _SAVE_DRIFT_S:
            self._store.remember("clock_offset_s", msgspec.json.encode(self._offset_s))
            self._saved_s = self._offset_s

    def make_sure(self) -> bool:
        """Look at the chain again before calling a report early. False if its time is in doubt.

        Anyone can cause this, so it is paced, and only one request at a time waits for it.
        """
        if self._is_reachable and self._asking.acquire(blocking=False):
            try:
                time.sleep(max(self._read_at + _PACE_S - time.monotonic(), 0))
                with suppress(Unavailable):
                    self.read()
                    return self._has_seen_time
            finally:
                self._asking.release()
        # Doubt has a price: a report from a fast clock that is sent again later may then pass.
        return self._has_seen_time and not self._has_jumped
