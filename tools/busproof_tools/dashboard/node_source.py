"""A Cartesi node as the dashboard's source."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

import msgspec

from busproof.wire.replies import Result, Status
from busproof.wire.succession import SEALED
from busproof_client.node import NodeClient, NodeError, QueryRefused
from busproof_client.succession import moved_to
from busproof_tools.chain.answers import is_answered, result_of
from busproof_web.settings import Moved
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


class _Stage(NamedTuple):
    """One application of a city's. `first` is the position of its first notice among all."""

    patient: NodeClient
    hurried: NodeClient
    first: int = 0
    opened: int = 0
    moved: Moved | None = None

    @classmethod
    def at(cls, url: str, dapp: str | None) -> "_Stage":
        return cls(NodeClient(url, _PATIENCE_S, dapp), NodeClient(url, _VISITOR_PATIENCE_S, dapp))


class NodeSource:
    """When the city moves, its new application's notices follow on from the old one's."""

    def __init__(self, url: str, dapp: str | None = None) -> None:
        self._stages = [_Stage.at(url, dapp)]
        self._allowance = Allowance()

    @property
    def _hurried(self) -> NodeClient:
        return self._stages[-1].hurried

    def moved(self, time: int | None) -> Moved | None:
        return self._stage_at(time).moved

    def _stage_at(self, time: int | None) -> _Stage:
        return [stage for stage in self._stages if time is None or stage.opened <= time][-1]

    def _follow(self, status: Status) -> bool:
        last = self._stages[-1]
        if (found := moved_to(last.patient, status, _PATIENCE_S)) is None:
            return False
        target, first = found.target, last.first + last.patient.notice_page(0, 0).total
        stage = _Stage.at(target.node, target.dapp)
        move, moved = stage.patient.inspect("status", Status).move, Moved(target.dapp, target.node)
        self._stages.append(
            stage._replace(first=first, opened=(move and move.opened) or 0, moved=moved)
        )
        return True

    def notices(self, start: int, count: int) -> Page:
        with _translating_errors():
            while True:
                stage, last = [s for s in self._stages if s.first <= start][-1], self._stages[-1]
                page = stage.patient.notice_page(start - stage.first, count)
                total = (page if stage is last else last.patient.notice_page(0, 0)).total
                # An index that knows more than this node is of an earlier run, which had followed.
                if not (start >= last.first + total > 0 and self._follow_if_known()):
                    break
            found = page.notices
            for later in self._stages[self._stages.index(stage) + 1 :]:
                if start + len(found) == later.first and len(found) < count:
                    found = found + later.patient.notice_page(0, count - len(found)).notices
        entries = [
            Entry(n.payload, n.input_index, n.index, n.block_number, n.timestamp) for n in found
        ]
        return Page(last.first + total, entries)

    def _follow_if_known(self) -> bool:
        try:
            status = self._stages[-1].patient.inspect("status", Status)
        except NodeError:
            return False  # Some nodes answer no query.
        return self._follow(status)

    def inspect(self, query: str, *, hurried: bool = False) -> bytes | None:
        with self._allowance.spending() if hurried else nullcontext(), _translating_errors():
            # Older versions of the timetable have stayed behind.
            is_of_a_version = query.startswith(("lines/", "shape/"))
            for stage in self._stages[::-1][: None if is_of_a_version else 1]:
                with suppress(QueryRefused):
                    client = stage.hurried if hurried else stage.patient
                    reply = bytes(client.inspect(query, msgspec.Raw))
                    if query == "status" and not hurried and SEALED.encode() in reply:
                        self._follow_if_known()
                    return reply
            return None

    def input_box(self) -> str | None:
        """The InputBox that the node reads, if it says."""
        with _translating_errors():
            return self._hurried.input_box()

    def has_proof(self, input_index: int, notice_index: int, time: int) -> bool:
        with _translating_errors():
            notice = self._stage_at(time).hurried.notice(input_index, notice_index)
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
