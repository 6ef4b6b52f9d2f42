"""Decide when gathered fixes become reports, and reports become inputs."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby

from busproof.wire import batch, remarks, reports
from busproof.wire.compact import encode_compact
from busproof.wire.envelope import INPUT_BYTES_MAX
from busproof.wire.late import as_late
from busproof_tools.feeds.positions.packing import pack, remark_on
from busproof_tools.feeds.positions.standing import without_remark
from busproof_tools.gateway.directory import Copy
from busproof_tools.gateway.fixes import from_stored
from busproof_tools.gateway.settings import Settings
from busproof_tools.gateway.store import Cargo, Form, Store


def minute_name(minute: int) -> str:
    return f"{datetime.fromtimestamp(minute * 60, UTC):%Y-%m-%dT%H:%MZ}"


def make_inputs(
    store: Store,
    copy: Copy,
    now: int,
    settings: Settings,
    make_sealed: Callable[[int, int], None] = lambda minute, now: None,
) -> None:
    """What can go only as late is left waiting, for `LateReports`."""

    def send(minute: int, form: Form) -> None:
        is_compact = form == Form.VOUCHED and settings.format == 2 and copy.snapshot.takes_remarks
        add_batches(store, copy, minute, store.take_reports(minute, form), form, compact=is_compact)

    def is_due(minute: int, waiting_since: float) -> bool:
        if copy.takes_late(minute, now):
            return False
        is_urgent = now >= copy.closes_at(minute) - copy.grace_s(minute) // 2
        return is_urgent or abs(time.time() - waiting_since) >= settings.gather_s

    for minute, waiting_since in store.waiting_fixes():
        linger_s = min(settings.linger_s, copy.grace_s(minute) // 2)
        if now >= minute * 60 + 60 + linger_s and is_due(minute, waiting_since):
            with store.transaction():
                # Ahead of their reports, which without them could draw a wrong fine.
                _batch_remarks(store, copy, minute, _pack_fixes(store, copy, minute))
                send(minute, Form.VOUCHED)
    for minute, waiting_since in store.waiting_reports():
        if is_due(minute, waiting_since):
            with store.transaction():
                send(minute, Form.SIGNED)
                send(minute, Form.VOUCHED)
                make_sealed(minute, now)


def make_late_inputs(store: Store, copy: Copy, minute: int, held: Collection[int]) -> int:
    """Returns how many were made. Remarks are left out, as only fixes prove service."""
    made = 0
    _pack_fixes(store, copy, minute, held)
    for form in (Form.SIGNED, Form.SEALED, Form.VOUCHED):
        for payload in map(as_late, _encode(minute, store.take_reports(minute, form, held), form)):
            size, subject = len(batch.split(payload)), f"{minute_name(minute)}, late"
            store.add_parcel("reports", subject, size, copy.late_deadline(minute), payload)
            made += 1
    return made


def _pack_fixes(
    store: Store, copy: Copy, minute: int, held: Collection[int] = ()
) -> list[remarks.Remark]:
    left_out: Counter[str] = Counter()
    said = []
    for device, rows in groupby(store.take_fixes(minute, held), lambda row: row[0]):
        positions = [from_stored(body) for _, body in rows]
        if not copy.snapshot.takes_remarks:
            positions = list(map(without_remark, positions))
        if store.report(minute, device):  # It got a key in mid-minute, and has signed a report.
            left_out["duplicate"] += len(positions)
        elif report := pack(device, positions, copy.registry.numbers, left_out):
            store.add_report(
                minute, device, Form.VOUCHED, reports.encode_report(report), time.time()
            )
            if remark := remark_on(report, positions):
                said.append(remark)
    for reason, number in left_out.items():
        store.count("fixes_left_out", number, reason)
    return said


def _batch_remarks(store: Store, copy: Copy, minute: int, said: list[remarks.Remark]) -> None:
    for payload in remarks.encode_remarks(minute, said):
        size = len(remarks.decode_remarks(payload)[1])
        store.add_parcel("remarks", minute_name(minute), size, copy.closes_at(minute), payload)


def add_batches(
    store: Store,
    copy: Copy,
    minute: int,
    records: Sequence[bytes],
    form: Form,
    *,
    compact: bool = False,
    cargo: Cargo = "reports",
    deadline: int | None = None,
) -> list[tuple[int, list[int]]]:
    """The id of each input that is made, and its devices."""
    reports_max = INPUT_BYTES_MAX if copy.is_enrolled else reports.STRANGER_REPORTS_MAX
    if compact:
        payloads = encode_compact(minute, records, sealed=False)
    else:
        payloads = _encode(minute, records, form, reports_max)
    subject, deadline, made = minute_name(minute), deadline or copy.closes_at(minute), []
    for payload in payloads:
        devices = batch.split(payload).devices()
        made.append((store.add_parcel(cargo, subject, len(devices), deadline, payload), devices))
    return made


def _encode(
    minute: int, records: Sequence[bytes], form: Form, reports_max: int = INPUT_BYTES_MAX
) -> Iterator[bytes]:
    signed, sealed = form != Form.VOUCHED, form == Form.SEALED
    return reports.encode_batches(
        minute, records, signed=signed, sealed=sealed, reports_max=reports_max
    )
