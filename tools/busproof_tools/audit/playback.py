"""Play a recording to the real back-end as the inputs that a city and its gateway would send."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from heapq import merge
from itertools import groupby
from operator import attrgetter
from typing import BinaryIO, NamedTuple, TypeVar

import msgspec

from busproof.app import App
from busproof.wire import admin, notices, replies
from busproof.wire.envelope import Genesis
from busproof.wire.late import as_late
from busproof.wire.remarks import encode_remarks
from busproof.wire.reports import encode_batches, encode_report
from busproof_tools.audit.fleet import Fleet
from busproof_tools.audit.recording import Recording
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position
from busproof_tools.feeds.positions.packing import pack, remark_on
from busproof_tools.inputs import Sequencer

# An audit has no chain, so these addresses stand for the roles and belong to nobody.
CITY = "0x" + "00" * 19 + "c1"
GATEWAY = "0x" + "00" * 19 + "6a"
_GENESIS = Genesis(CITY, "audit")
_SEND_AFTER_S = 65
# By then every service day that had begun is over.
_AFTERMATH_S = 3 * 86_400
_WAIVERS_AHEAD_S = 86_400  # The back-end keeps only so many, so each is sent as its time nears.
_LATE_ROWS_PER_S = 75  # The back-end holds only so many late reports until it reads them.
_DRAIN_INPUTS_MAX = 100_000
_TICK = admin.encode(admin.Tick())
# It moves block time on. A tick would too, but would also say that the recording was running.
_EMPTY_ENROLMENT = admin.encode(admin.Enrol())

_Reply = TypeVar("_Reply")


class Sending(NamedTuple):
    """What goes to the back-end at one time: so many rows and fixes, of which so many are late."""

    time: int
    sender: str
    payloads: list[bytes]
    rows: int = 0
    fixes: int = 0
    late_fixes: int = 0


class Backend:
    """The state machine, with its input log and its notices written as they come."""

    def __init__(self, inputs_file: BinaryIO, notices_file: BinaryIO, late_days: int = 0) -> None:
        self._aftermath_s = _AFTERMATH_S + late_days * 86_400
        self.on_notice: Callable[[notices.AnyNotice], None] = lambda _: None
        self._app = App(_GENESIS)
        self._sequencer = Sequencer(_GENESIS, inputs_file)
        self._notices_file = notices_file

    def send(self, sender: str, time: int, payload: bytes) -> None:
        outcome = self._app.advance(self._sequencer.add(sender, time, payload))
        for report in outcome.reports:
            result = msgspec.json.decode(report, type=replies.Result)
            if result.dropped or not result.accepted:
                code = result.dropped[0].code if result.dropped else result.code
                raise UnusableInput(f"the back-end refused the recording ({code}): {result.detail}")
        for published in outcome.notices:
            self._notices_file.write(notices.as_line(published))
            if notice := notices.decode(published):
                self.on_notice(notice)

    def inspect(self, query: str, reply: type[_Reply]) -> _Reply:
        return msgspec.json.decode(self._app.inspect(query.encode()).reports[0], type=reply)

    def drain(self) -> None:
        """One input may do only so much judging, so more follow until all that is due is done."""
        for _ in range(_DRAIN_INPUTS_MAX):
            if not self.inspect("epochs", replies.EpochsReply).backlog:
                return
            self.send(CITY, self._sequencer.time, _EMPTY_ENROLMENT)
        raise RuntimeError("the back-end's backlog does not end")

    def settle(self, before: int | None = None) -> None:
        """Have the days so far judged, unless the recording goes on before they are over."""
        time = self._sequencer.time + self._aftermath_s
        if before is None or time < before:
            self.send(CITY, time, _EMPTY_ENROLMENT)
            self.drain()


def tick_minutes(running: set[int], grace_s: int) -> list[int]:
    """A tick vouches for every minute still in its grace period, so all of those must have run."""
    back = -((_SEND_AFTER_S - grace_s) // 60)
    return sorted(
        minute
        for minute in running
        if all(before in running for before in range(minute - back, minute))
    )


def play(
    backend: Backend,
    recording: Recording,
    ticks: list[int],
    waivers: list[admin.Waive],
    fleet: Fleet,
    dropped: Counter[str],
) -> Iterator[Sending]:
    """Yield each sending once it has been judged."""
    sendings = merge(
        (_packed(*minute, fleet, dropped) for minute in recording.minutes()),
        (Sending(minute * 60 + _SEND_AFTER_S, CITY, [_TICK]) for minute in ticks),
        _late(recording, fleet, dropped),
        key=attrgetter("time"),
    )
    waiting = deque(waivers)

    def waive(until: int) -> None:
        while waiting and waiting[0].start <= until + _WAIVERS_AHEAD_S:
            waiver = waiting.popleft()
            if waiver.end > until - _AFTERMATH_S:
                backend.send(CITY, 0, admin.encode(waiver))

    for sending in sendings:
        backend.settle(before=sending.time)
        waive(sending.time)
        for payload in sending.payloads:
            backend.send(sending.sender, sending.time, payload)
        backend.drain()
        yield sending
    backend.settle()


def _late(recording: Recording, fleet: Fleet, dropped: Counter[str]) -> Iterator[Sending]:
    free_at = 0.0
    for sent, minute, positions in recording.late_minutes():
        free_at = max(free_at, sent)
        sending = _packed(minute, positions, fleet, dropped, int(free_at))
        free_at += sending.rows / _LATE_ROWS_PER_S
        yield sending


def _packed(
    minute: int,
    positions: Iterable[Position],
    fleet: Fleet,
    dropped: Counter[str],
    late_at: int | None = None,
) -> Sending:
    records, remarks = [], []
    rows = fixes = 0
    for device, group in groupby(positions, fleet.number_of):
        own = list(group)
        rows += len(own)
        if report := pack(device, own, fleet.numbers, dropped):
            trip_id, line_id = fleet.names.spelt(report.trip_id, report.line_id)
            records.append(encode_report(report._replace(trip_id=trip_id, line_id=line_id)))
            fixes += len(report.fixes)
            if remark := remark_on(report, own):
                remarks.append(remark)
    batches = encode_batches(minute, records, signed=False)
    if late_at:
        return Sending(late_at, GATEWAY, list(map(as_late, batches)), rows, fixes, fixes)
    payloads = [*encode_remarks(minute, remarks), *batches]
    return Sending(minute * 60 + _SEND_AFTER_S, GATEWAY, payloads, rows, fixes)
