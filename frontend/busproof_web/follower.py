"""Keep the index level with its source."""

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import closing

from busproof.wire.replies import DevicesReply, Status
from busproof_web.index.reader import Reader
from busproof_web.index.store import Index, digest_of
from busproof_web.source import Entry, Source, Unavailable

_PAGE = 1000
_CHECK_PAGE = 100
_CHECK_EVERY_S = 30
_NAMES_EVERY_S = 300
_QUERIES_PER_STEP = 20
_DEVICE_PAGES_MAX = 100
_REPLY_FRESH_S = 15

_log = logging.getLogger(__name__)


class Follower:
    """One thread calls `step`. Any thread may call `ask` and read the public attributes."""

    def __init__(self, source: Source, index: Index) -> None:
        self._source = source
        self._index = index
        # Inspects hold up the node's judging, so visitors get to make one at a time.
        self._asking = threading.Lock()
        self._checked_at: float | None = None
        self._named: tuple[Status, float] | None = None
        self._sweep = 0
        self.reachable: bool | None = None  # None: not tried yet.
        self.behind = 0

    def step(self) -> bool:
        """Do a bounded amount of work, and say whether more is waiting."""
        with closing(self._index.reader()) as reader:
            try:
                self._read_notices(reader)
            except Unavailable as error:
                if self.reachable is not False:
                    _log.warning("Showing the index as it is: %s", error)
                self.reachable, self.behind, self._checked_at = False, 0, None
                return False
            self.reachable = True
            try:
                return self._read_replies(reader) or self.behind > 0
            except Unavailable:
                return self.behind > 0

    def ask(self, reader: Reader, query: str) -> None:
        """Bring one kept reply up to date for a page, if that can be done at once."""
        if _is_fresh(reader, query) or not self.reachable or not self._asking.acquire(timeout=0.5):
            return
        try:
            self._index.keep_reply(query, self._source.inspect(query, hurried=True))
        except Unavailable:
            return
        finally:
            self._asking.release()

    def _read_notices(self, reader: Reader) -> None:
        count = reader.notice_count()
        # Each page starts with the last notice that we hold, which shows that it follows on.
        start = max(count - 1, 0)
        page = self._source.notices(start, _PAGE)
        follows_on = page.total >= count and _agrees(reader, start, page.entries)
        if not (follows_on and self._past_agrees(reader, count)):
            _log.warning("The chain was reset or reorganised; reading it again from the start.")
            self._index.clear()
            self.behind, self._named = page.total, None
            return
        if new := page.entries[count - start :]:
            self._index.append(count, new)
        self.behind = max(page.total - count - len(new), 0) + self._reread(reader)

    def _reread(self, reader: Reader) -> int:
        """A page more of what an index of version 1 held. Gives the number of notices left."""
        start, end = reader.fact("reread", 0), reader.fact("reread_until", 0)
        if start >= end:
            return 0
        entries = self._source.notices(start, min(end - start, _PAGE)).entries
        if entries and _agrees(reader, start, entries):
            self._index.reread(start, entries)
        else:
            self._index.clear()
        return end - start - len(entries)

    def _past_agrees(self, reader: Reader, count: int) -> bool:
        """A reorganisation can leave our last notice in place, so earlier ones are read again.

        The latest are the likeliest to change. A sweep goes through all the others in turn.
        """
        now = time.monotonic()
        if not count or (self._checked_at and now - self._checked_at < _CHECK_EVERY_S):
            return True
        for start in {max(count - _CHECK_PAGE, 0), self._sweep}:
            if not _agrees(reader, start, self._source.notices(start, _CHECK_PAGE).entries):
                return False
        self._checked_at = now
        self._sweep = self._sweep + _CHECK_PAGE if self._sweep + _CHECK_PAGE < count else 0
        return True

    def _read_replies(self, reader: Reader) -> bool:
        if not self.behind:
            self._read_names(reader)
        wanted = reader.wanted_queries(_QUERIES_PER_STEP)
        for query in wanted:
            self._fetch(query)
        if not (wanted or self.behind):
            self._read_fleet(reader)
        return bool(wanted)

    def _read_fleet(self, reader: Reader) -> None:
        """Once for each judged minute at most, whoever is watching."""
        judged_until = reader.fact("judged_until", 0)
        if judged_until != reader.fact("fleet_until", 0):
            self._fetch("fleet")
            self._index.set_fact("fleet_until", judged_until)

    def _read_names(self, reader: Reader) -> None:
        """Enrolment and a feed's faults make no notice, so they are looked up now and then."""
        before = reader.reply("status", Status)
        if self._named and self._named[0].devices and _is_fresh(reader, "status"):
            return
        self._fetch("status")
        status = reader.reply("status", Status)
        if status is None:
            return
        if before and before.deployment != status.deployment:
            self._index.clear()
            self._named = None
            return
        self._fetch("faults")
        if self._named:
            then, at = self._named
            if then.devices == status.devices and time.monotonic() - at < _NAMES_EVERY_S:
                return
        self._fetch("registry")
        self._read_devices(reader)
        if status.timetable_version is not None:
            self._fetch(f"lines/{status.timetable_version}")
        self._named = status, time.monotonic()

    def _read_devices(self, reader: Reader) -> None:
        query = "devices/1"
        for _ in range(_DEVICE_PAGES_MAX):
            self._fetch(query)
            reply = reader.reply(query, DevicesReply)
            if reply is None or reply.next is None:
                return
            query = f"devices/{reply.next}"

    def _fetch(self, query: str) -> None:
        self._index.keep_reply(query, self._source.inspect(query))


def _is_fresh(reader: Reader, query: str) -> bool:
    return 0 <= time.time() - (reader.asked(query) or 0) < _REPLY_FRESH_S


def _agrees(reader: Reader, start: int, entries: Sequence[Entry]) -> bool:
    held = reader.digests(start, len(entries))
    return held == [digest_of(entry) for entry in entries[: len(held)]]
