"""Admit reports into one-minute epochs, and hand each over when block time has closed it."""

from dataclasses import dataclass, field

import numpy as np
from nacl.bindings import crypto_sign_open
from nacl.exceptions import BadSignatureError

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.wire import batch
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Input, Kind
from busproof.wire.late import is_late, late_days, late_deadline
from busproof.wire.remarks import Remark, decode_remarks
from busproof.wire.replies import Dropped, OpenEpoch
from busproof.wire.reports import SIGNATURE_BYTES, STRANGER_REPORTS_MAX, signing_context

_GPS_ROLLOVER_S = 7168 * 86_400
_ROLLOVER_SLACK_S = 3600
_CODES = (None, *Code)


@dataclass(frozen=True)
class Admission:
    """A checked batch: the reports or remarks that may enter their epoch, and the others."""

    minute: int
    reports: batch.Reports
    dropped: list[Dropped]
    remarks: list[Remark] = field(default_factory=list)
    is_late: bool = False  # Then the reports enter no epoch, and may only prove service.

    @property
    def is_empty(self) -> bool:
        return not (len(self.reports) or self.remarks)


@dataclass
class _Open:
    parts: list[batch.Reports] = field(default_factory=list)
    devices: set[int] = field(default_factory=set)
    remarks: dict[int, Remark] = field(default_factory=dict)  # By device.


class Epochs:
    def __init__(self, deployment: bytes, registry: Registry, rulebook: Rulebook) -> None:
        self._deployment = deployment
        self._registry = registry
        self._rulebook = rulebook
        self._open: dict[int, _Open] = {}
        self.closed_until = 0  # Minutes that start before this time take no more reports.

    def check(self, item: Input, kind: Kind, now: int) -> Admission:
        """Sort a batch's reports without changing anything. The cheap tests come first."""
        gateway, late = self._registry.gateways.get(item.sender), is_late(item.payload)
        if gateway:
            frames = batch.split(item.payload)
        elif kind == Kind.SIGNED_BATCH:
            frames = batch.split(item.payload, STRANGER_REPORTS_MAX)
        else:
            deed = "send late reports" if late else "vouch for reports"
            raise Rejection(Code.UNAUTHORISED, f"only a registered gateway may {deed}")
        latest = now + self._rulebook.at(now).rules.clock_ahead_s
        if late:
            self._check_late_minute(frames.minute, now)
        else:
            self._check_minute(frames.minute, now, latest)

        reports, well_formed = batch.decode(frames, item.index)
        known = (reports.device > 0) & (reports.device < len(self._registry))
        numbers = reports.device * known
        keyed = self._registry.keyed[numbers] > 0
        ahead = np.zeros(len(reports), np.bool_)
        ahead[reports.fix_report[reports.fix_time > latest]] = True
        faults: list[tuple[Code, Flags]] = [
            (Code.MALFORMED, ~well_formed),
            (Code.UNKNOWN_DEVICE, ~known),
            (Code.REVOKED, self._registry.active[numbers] == 0),
        ]
        if gateway and not frames.signed:
            faults.append((Code.UNAUTHORISED, ~self._registry.vouchable(gateway, numbers)))
            faults.append((Code.SIGNATURE_REQUIRED, keyed))
        else:
            faults.append((Code.BAD_SIGNATURE, ~keyed))
        faults.append((Code.FUTURE, ahead))
        code = np.zeros(len(reports), np.int64)
        for reason, marked in reversed(faults):
            code[marked] = _CODES.index(reason)
        before = set() if late else self._open.get(frames.minute, _Open()).devices
        self._check_authors(frames, numbers, code, before)

        dropped = [
            Dropped(row, int(reports.device[row]), _CODES[code[row]] or Code.MALFORMED)
            for row in np.flatnonzero(code).tolist()
        ]
        if frames.truncated:
            dropped.append(Dropped(len(frames), None, Code.TRUNCATED))
        return Admission(frames.minute, reports.select(code == 0), dropped, is_late=late)

    def check_remarks(self, item: Input, now: int) -> Admission:
        """As with reports, the first word on a device's minute stands."""
        gateway = self._registry.gateways.get(item.sender)
        if gateway is None:
            raise Rejection(Code.UNAUTHORISED, "only a registered gateway may send remarks")
        minute, remarks = decode_remarks(item.payload)
        self._check_minute(minute, now, now + self._rulebook.at(now).rules.clock_ahead_s)
        numbers = ints([remark.device for remark in remarks])
        numbers *= numbers < len(self._registry)
        allowed = self._registry.vouchable(gateway, numbers).tolist()
        before = self._open.get(minute, _Open()).remarks
        admitted: dict[int, Remark] = {}
        dropped = []
        for row, (number, remark) in enumerate(zip(numbers.tolist(), remarks, strict=True)):
            if not allowed[row]:
                code = Code.UNAUTHORISED if number else Code.UNKNOWN_DEVICE
                dropped.append(Dropped(row, remark.device, code))
            elif number in before or number in admitted:
                dropped.append(Dropped(row, number, Code.DUPLICATE))
            else:
                admitted[number] = remark
        return Admission(minute, batch.NO_REPORTS, dropped, list(admitted.values()))

    def _check_minute(self, minute: int, now: int, latest: int) -> None:
        start = minute * 60
        if abs(abs(now - start) - _GPS_ROLLOVER_S) <= _ROLLOVER_SLACK_S:
            raise Rejection(Code.CLOCK_ROLLOVER, "the date is 1,024 weeks off: a GPS week rollover")
        if start > latest:
            raise Rejection(Code.FUTURE, f"the minute starts {start - now} s after this block")
        if self._is_closed(minute, now):
            raise Rejection(Code.LATE, f"the minute ended {now - start - 60} s before this block")

    def _check_late_minute(self, minute: int, now: int) -> None:
        if not self._is_closed(minute, now):
            raise Rejection(Code.FUTURE, "the minute has not closed, so its reports are not late")
        rules = self._rulebook.at(minute * 60).rules
        if now >= late_deadline(rules, minute):
            days = late_days(rules)
            raise Rejection(Code.LATE, f"the minute's rules take late reports for {days} days")

    def _is_closed(self, minute: int, now: int) -> bool:
        return minute * 60 < self.closed_until or self._closes_at(minute) <= now

    def _check_authors(
        self, frames: batch.Frames, numbers: Ints, code: Ints, before: set[int]
    ) -> None:
        """Mark repeats and bad signatures. A forgery does not use up its victim's minute."""
        admitted: set[int] = set()
        context, keys = signing_context(self._deployment, frames.minute), self._registry.keys
        rows = np.flatnonzero(code == 0)
        for row, number in zip(rows.tolist(), numbers[rows].tolist(), strict=True):
            if number in before or number in admitted:
                code[row] = _CODES.index(Code.DUPLICATE)
            elif frames.signed and not is_signed(frames.record(row), context, keys[number]):
                code[row] = _CODES.index(Code.BAD_SIGNATURE)
            else:
                admitted.add(number)

    def admit(self, admission: Admission) -> None:
        epoch = self._open.setdefault(admission.minute, _Open())
        epoch.remarks.update((remark.device, remark) for remark in admission.remarks)
        if len(admission.reports):
            epoch.parts.append(admission.reports)
        epoch.devices.update(admission.reports.device.tolist())

    def close(self, now: int) -> None:
        """Close every minute whose grace period is over. Only block time does this."""
        minute = now // 60 - 12  # Further back than the longest grace period.
        while self._closes_at(minute) <= now:
            minute += 1
        self.closed_until = max(self.closed_until, minute * 60)

    def next_due(self) -> tuple[int, int] | None:
        """The earliest closed minute that waits to be judged, and its number of reports."""
        minute = min(self._open, default=None)
        if minute is None or minute * 60 >= self.closed_until:
            return None
        return minute, len(self._open[minute].devices)

    def take(self, minute: int) -> tuple[batch.Reports, dict[int, Remark]]:
        """The minute's reports, less those of devices revoked since; and its remarks, by device."""
        epoch = self._open.pop(minute)
        reports = batch.join(epoch.parts)
        return reports.select(ints(self._registry.active[reports.device]) > 0), epoch.remarks

    def describe(self) -> list[OpenEpoch]:
        return [
            OpenEpoch(minute * 60, self._closes_at(minute), len(self._open[minute].devices))
            for minute in sorted(self._open)
        ]

    def _closes_at(self, minute: int) -> int:
        return minute * 60 + 60 + self._rulebook.at(minute * 60).rules.grace_s


def is_signed(record: bytes, context: bytes, key: bytes) -> bool:
    """Whether the record ends in this key's signature over the context and the rest of it."""
    try:
        crypto_sign_open(record[-SIGNATURE_BYTES:] + context + record[:-SIGNATURE_BYTES], key)
    except BadSignatureError:
        return False
    return True
