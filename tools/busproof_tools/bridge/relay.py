"""Pass each fix of a feed to the gateway once, and account for every row."""

import logging
import threading
import time
from collections import Counter, defaultdict, deque
from operator import attrgetter

import msgspec

from busproof.wire.codes import Code, Rejection
from busproof_tools.bridge.feed import Feed, FeedError
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Drop, Position, ReadOptions, Tally, read_bytes
from busproof_tools.feeds.positions.screen import Screen, standing_claim
from busproof_tools.feeds.positions.standing import without_remark
from busproof_tools.gateway import api
from busproof_tools.gateway.client import GatewayClient
from busproof_tools.gateway.fixes import PostedFix, position_of, posted

_log = logging.getLogger(__name__)
_BACK_OFF_S_MAX = 60  # Any longer, and a feed that is back would cost a minute of reports.
_RETRY_AFTER_S_MAX = 900
_REMEMBERED_S = 900
_FIXES_HELD_MAX = 500_000
_NAMED_MAX = 20_000
_SUMMARY_EVERY_S = 300
# Refusals that are about a vehicle, and so come back with each of its fixes.
_VEHICLE_FAULTS = {
    Code.UNKNOWN_DEVICE: "Not enrolled",
    Code.REVOKED: "Revoked",
    Code.SIGNATURE_REQUIRED: "Enrolled with a key, so it must sign its own reports",
    Code.UNAUTHORISED: "Of an operator that this token or this gateway does not speak for",
}


class Bridge:
    """`counts` says what became of the rows: `stored`, or why not. With `waiting`, they add up.

    `claims` counts the rows that it adds to those read, for buses whose fix is frozen.
    """

    def __init__(self, feed: Feed, gateway: GatewayClient, options: ReadOptions) -> None:
        self.rows = self.claims = 0
        self.counts: Counter[str] = Counter()
        self.waiting: deque[PostedFix] = deque()
        self._feed, self._gateway, self._options = feed, gateway, options
        self._seen: dict[tuple[str, int], float] = {}  # The least recently seen come first.
        self._named: set[tuple[str, str]] = set()
        self._warned: set[str] = set()
        self._screen = Screen()
        self._plain_until = 0.0  # A gateway of release 0.1.0 knows only the first fields.

    def poll(self) -> None:
        """Raises FeedError."""
        content, tally = self._feed.download(), Tally()
        if content is None:
            return
        try:
            positions = list(read_bytes(content, self._feed.name, self._options, tally))
        except UnusableInput as error:
            self._feed.forget()
            raise FeedError(self._feed.without_key(str(error))) from None
        self.rows += tally.read
        self.counts += tally.dropped
        for warning in tally.warnings if tally.read else [*tally.warnings, "The feed is empty."]:
            self._warn_once(warning)
        positions = self._screened([tally.bulletin.applied(position) for position in positions])
        self._hold_new(positions)
        claims = [
            claim
            for claim in map(standing_claim, positions)
            if claim and (claim.vehicle_id, claim.time) not in self._seen
        ]
        self.claims += len(claims)
        self._hold_new(claims)

    def _screened(self, positions: list[Position]) -> list[Position]:
        # The gateway knows a vehicle by its id alone.
        listed: dict[tuple[str, int], list[Position]] = defaultdict(list)
        for row in sorted(positions, key=attrgetter("time")):
            listed[row.vehicle_id, row.feed_time or row.time].append(row._replace(operator=""))
        passed = [row for rows in listed.values() for row in self._screen.passed(rows)]
        if any(row.withheld == Drop.SHARED_ID for row in passed):
            self._warn_once("Some ids stand for more than one bus, so their fixes are withheld.")
        return passed

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warned and len(self._warned) < _NAMED_MAX:
            self._warned.add(warning)
            _log.warning("%s", warning)

    def _hold_new(self, positions: list[Position]) -> None:
        now = time.monotonic()
        for position in positions:
            name = position.vehicle_id, position.time
            if self._seen.pop(name, None) is None:
                self.waiting.append(posted(position))
            else:
                self.counts["repeat"] += 1
            self._seen[name] = now
        recent = [item for item in self._seen.items() if now - item[1] < _REMEMBERED_S]
        self._seen = dict(recent[-_FIXES_HELD_MAX:])
        while len(self.waiting) > _FIXES_HELD_MAX:
            self.waiting.popleft()
            self.counts["overflow"] += 1

    def pass_on(self) -> None:
        """The newest first, as only those are in time after an outage. Raises Unavailable."""
        later: list[PostedFix] = []
        try:
            while self.waiting:
                post = self._next_post()
                receipt = self._submit(post)
                for _ in post:
                    self.waiting.pop()
                self.counts += Counter(stored=receipt.stored, repeat=receipt.repeated)
                later += self._note_refusals(post, receipt.refused)
        finally:
            self.waiting += later

    def _next_post(self) -> list[PostedFix]:
        post: list[PostedFix] = []
        size = 2
        for fix in reversed(self.waiting):
            size += len(msgspec.json.encode(fix)) + 1
            if post and (size > api.FIXES_BODY_BYTES_MAX or len(post) == api.FIXES_PER_POST_MAX):
                break
            post.append(fix)
        return post

    def _submit(self, post: list[PostedFix]) -> api.Receipt:
        try:
            if time.monotonic() < self._plain_until:
                return self._gateway.submit_fixes([_plain(fix) for fix in post])
            return self._amended(post, self._gateway.submit_fixes(post))
        except Rejection as rejection:
            if rejection.code == Code.UNAUTHORISED:
                raise UnusableInput("the gateway does not know BUSPROOF_TOKEN") from rejection
            _log.warning("The gateway refused %d fixes: %s", len(post), rejection)
            return api.Receipt(refused=[api.Refused(n, rejection.code) for n in range(len(post))])

    def _amended(self, post: list[PostedFix], receipt: api.Receipt) -> api.Receipt:
        """Send again, in the first release's fields, the rows that a gateway of it refused."""
        rows = {entry.row: entry for entry in receipt.refused if "unknown field" in entry.detail}
        if not rows:
            return receipt
        self._warn_once("The gateway is of release 0.1.0, and takes no remarks on trips.")
        self._plain_until = time.monotonic() + _REMEMBERED_S
        places = list(rows)
        again = self._gateway.submit_fixes([_plain(post[row]) for row in places])
        refused = [entry for entry in receipt.refused if entry.row not in rows]
        refused += [api.Refused(places[e.row], e.code, e.detail) for e in again.refused]
        return api.Receipt(
            receipt.stored + again.stored, receipt.repeated + again.repeated, refused
        )

    def _note_refusals(self, post: list[PostedFix], refused: list[api.Refused]) -> list[PostedFix]:
        """The fixes that are worth another try."""
        for entry in refused:
            if entry.code == api.TRY_LATER:
                continue
            self.counts[entry.code] += 1
            name = entry.code, str(post[entry.row].vehicle_id)
            is_new = name not in self._named and len(self._named) < _NAMED_MAX
            if entry.code in _VEHICLE_FAULTS and is_new:
                self._named.add(name)
                _log.warning("%s: %r", _VEHICLE_FAULTS[Code(entry.code)], name[1])
        return [post[entry.row] for entry in refused if entry.code == api.TRY_LATER]

    def summary(self) -> str:
        counts = self.counts + Counter(waiting=len(self.waiting))
        parts = ", ".join(f"{number:,} {outcome}" for outcome, number in counts.most_common())
        strangers = sum(code == Code.UNKNOWN_DEVICE for code, _ in self._named)
        added = f", and added {self.claims:,} for frozen fixes" if self.claims else ""
        return f"Read {self.rows:,} rows{added}: {parts or 'none'}." + (
            f" Vehicles not enrolled: {strangers:,}." if strangers else ""
        )

    def run(self, every_s: float, stop: threading.Event) -> None:
        pause_s, summary_at = every_s, 0.0
        troubles = {"feed": "", "gateway": ""}

        def note(link: str, trouble: str) -> None:
            if trouble and trouble != troubles[link]:
                _log.warning("%s. Trying again.", trouble)
            elif troubles[link] and not trouble:
                _log.info("The %s works again.", link)
            troubles[link] = trouble

        while not stop.is_set():
            started = time.monotonic()
            try:
                self.poll()
                pause_s = every_s
                note("feed", "")
            except FeedError as error:
                backed_off_s = min(pause_s * 2, max(_BACK_OFF_S_MAX, every_s))
                pause_s = max(backed_off_s, min(error.retry_after_s, _RETRY_AFTER_S_MAX))
                started = time.monotonic()
                note("feed", str(error))
            try:
                self.pass_on()
                note("gateway", "")
            except api.Unavailable as error:
                note("gateway", str(error))
            if self.rows and time.monotonic() >= summary_at:
                _log.info("%s", self.summary())
                summary_at = time.monotonic() + _SUMMARY_EVERY_S
            stop.wait(started + pause_s - time.monotonic())


def _plain(fix: PostedFix) -> PostedFix:
    return posted(without_remark(position_of(msgspec.to_builtins(fix))))
