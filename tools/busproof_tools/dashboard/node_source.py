"""A Cartesi node as the dashboard's source."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import msgspec

from busproof.wire.replies import Result
from busproof_client.node import NodeClient, NodeError, QueryRefused
from busproof_tools.chain.answers import is_answered, result_of
from busproof_web.source import Entry, Page, Unavailable

_PATIENCE_S = 60
_VISITOR_PATIENCE_S = 3
_ABANDONED_WEIGHT = 4  # The machine goes on with a query that was given up on.


class Allowance:
    """The share of the machine's time that visitors' queries may take, however many ask."""

    _SHARE = 0.05
    _SAVED_S_MAX = 3.0
    _CHARGE_S_MIN = 0.05  # The machine's own work on a query that the node answers quickly.

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._saved_s, self._counted_at = self._SAVED_S_MAX, clock()

    @contextmanager
    def spending(self) -> Iterator[None]:
        """Raises Unavailable if nothing is left, or another query is under way."""
        if not self._lock.acquire(blocking=False):
            raise Unavailable("another visitor's query is under way")
        try:
            start = self._clock()
            earned_s, self._counted_at = (start - self._counted_at) * self._SHARE, start
            self._saved_s = min(self._saved_s + earned_s, self._SAVED_S_MAX)
            if self._saved_s <= 0:
                raise Unavailable("visitors have used their share of the machine")
            weight = _ABANDONED_WEIGHT
            try:
                yield
                weight = 1
            finally:
                self._saved_s -= max(self._clock() - start, self._CHARGE_S_MIN) * weight
        finally:
            self._lock.release()


class NodeSource:
    def __init__(self, url: str, dapp: str | None = None) -> None:
        self._patient = NodeClient(url, _PATIENCE_S, dapp)
        self._hurried = NodeClient(url, _VISITOR_PATIENCE_S, dapp)
        self._allowance = Allowance()

    def notices(self, start: int, count: int) -> Page:
        with _translating_errors():
            page = self._patient.notice_page(start, count)
        entries = [
            Entry(n.payload, n.input_index, n.index, n.block_number, n.timestamp)
            for n in page.notices
        ]
        return Page(page.total, entries)

    def inspect(self, query: str, *, hurried: bool = False) -> bytes | None:
        client = self._hurried if hurried else self._patient
        with self._allowance.spending() if hurried else nullcontext(), _translating_errors():
            try:
                return bytes(client.inspect(query, msgspec.Raw))
            except QueryRefused:
                return None

    def input_box(self) -> str | None:
        """The InputBox that the node reads, if it says."""
        with _translating_errors():
            return self._hurried.input_box()

    def has_proof(self, input_index: int, notice_index: int) -> bool:
        with _translating_errors():
            notice = self._hurried.notice(input_index, notice_index)
        return bool(notice and notice.proof)

    def result(self, input_index: int) -> Result | None:
        with _translating_errors():
            item = self._hurried.input(input_index)
            return result_of(item) if item and is_answered(item) else None


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except NodeError as error:
        raise Unavailable(str(error)) from error
