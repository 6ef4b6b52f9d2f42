"""The device's key chain in format 2, and the guard that keeps it from disclosing a key early."""

import logging
import math
import secrets
from collections.abc import Callable, Mapping

from busproof.wire.reports import Report
from busproof.wire.seals import KEY_BYTES, KeyChain

_log = logging.getLogger(__name__)
_CHAIN_MINUTES = 7 * 1440
_AHEAD_S_MAX = 15  # A quarter of the margin between a minute's deadline and its key's disclosure.
_DRIFT = 100e-6  # What a crystal may lose against the receiver.


class Sealer:
    """The chain lives in memory alone, so a restart can never bring a disclosed key back into use.

    `steady_s` is a clock that nobody outside can set. A receiver's time that gets ahead of it is
    not believed. `offset_s` is the true time less `steady_s`; None takes the receiver's first.
    """

    def __init__(
        self,
        deployment: bytes,
        number: int,
        steady_s: Callable[[], float],
        offset_s: float | None = None,
    ) -> None:
        self._deployment, self._number = deployment, number
        self._steady_s, self._offset_s, self._read_at = steady_s, offset_s, steady_s()
        self._chain: KeyChain | None = None
        self._believed = 0  # The latest time that the receiver gave and the guard let pass.
        self._is_ahead = False

    def follow(self, time: int, *, has_fix: bool) -> int | None:
        """Take the receiver's time, and return the tag for its beacon, if it may have one."""
        # Until its first fix, a receiver tells the time by a clock of its own.
        if (self._offset_s is None and not has_fix) or not self._believes(time):
            return None
        minute, self._believed = time // 60, max(self._believed, time)
        if self._chain is None or minute >= self._chain.minutes.stop:
            seed = secrets.token_bytes(KEY_BYTES)
            self._chain = KeyChain(self._deployment, self._number, minute, _CHAIN_MINUTES, seed)
        return self._chain.tag(time) if minute in self._chain.minutes else None

    def _believes(self, time: int) -> bool:
        now = self._steady_s()
        if self._offset_s is None:
            self._offset_s = time - now
        ahead_s = time - now - self._offset_s
        self._offset_s += min(max(ahead_s, 0), abs(now - self._read_at) * _DRIFT)
        self._read_at, was_ahead, self._is_ahead = now, self._is_ahead, ahead_s > _AHEAD_S_MAX
        if self._is_ahead and not was_ahead:
            _log.warning(
                "The receiver's time has jumped %d s ahead. Reports are in format 1 until it comes"
                " back, or the device is restarted.",
                math.ceil(ahead_s),
            )
        return not self._is_ahead

    def seal(self, report: Report, tags: Mapping[int, int]) -> bytes | None:
        """None for a minute in which the device sent no tags."""
        start = report.minute * 60
        if not (self._chain and report.minute in self._chain.minutes and start <= self._believed):
            return None
        return self._chain.seal(report, tags, disclose=self._believed >= start + 60)
