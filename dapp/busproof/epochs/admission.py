"""Admit reports into one-minute epochs, and hand each over when block time has closed it."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from nacl.bindings import crypto_sign_open
from nacl.exceptions import BadSignatureError

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.epochs.chains import Chains
from busproof.epochs.clock import Clock
from busproof.epochs.epoch import Closed
from busproof.epochs.load import FULL_MINUTES_MAX, Load, of_records, of_reports
from busproof.epochs.sealed import Delivery, Sealed
from busproof.wire import batch, compact, seals
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX, Input, Kind
from busproof.wire.late import is_late, late_days, late_deadline
from busproof.wire.remarks import Remark, decode_remarks
from busproof.wire.replies import Dropped, OpenEpoch
from busproof.wire.reports import SIGNATURE_BYTES, STRANGER_REPORTS_MAX

_GPS_ROLLOVER_S = 7168 * 86_400
_ROLLOVER_SLACK_S = 3600
_CODES = (None, *Code)
_SEALED_BYTES_MAX = 256_000_000  # In all open minutes. Each gateway has an equal share.
_BYTES_PER_RECORD = 120  # What keeping one takes, beyond its length.
_PARTS_MAX = 256  # Then they are joined, as each takes 2 kB however few its reports.


@dataclass(frozen=True)
class Admission:
    """A checked batch: the reports or remarks that may enter their epoch, and the others."""

    minute: int
    reports: batch.Reports
    dropped: list[Dropped]
    remarks: list[Remark] = field(default_factory=list)
    delivery: Delivery | None = None  # In place of `reports`, in format 2.
    is_late: bool = False  # Then the reports enter no epoch, and may only prove service.

    @property
    def is_empty(self) -> bool:
        return not (len(self.reports) or self.remarks or self.delivery)


@dataclass
class _Open:
    parts: list[batch.Reports] = field(default_factory=list)
    sealed: Sealed = field(default_factory=Sealed)
    devices: set[int] = field(default_factory=set)  # Those whose report is authenticated.
    remarks: dict[int, Remark] = field(default_factory=dict)  # By device.
    load: Load = field(default_factory=Load)  # Of what is authenticated, so junk adds nothing.
    sealed_bytes: dict[str, int] = field(default_factory=dict)  # By gateway.
    overflowed: bool = False


class Epochs:
    def __init__(self, deployment: bytes, registry: Registry, rulebook: Rulebook) -> None:
        self._deployment = deployment
        self._registry = registry
        self._rulebook = rulebook
        self._chains = Chains(deployment, registry)
        self._open: dict[int, _Open] = {}
        self.closed_until = 0  # Minutes that start before this time take no more reports.

    def check(self, item: Input, kind: Kind, now: int) -> Admission:
        """Sort a batch's reports without changing anything. The cheap tests come first."""
        gateway, late = self._registry.gateways.get(item.sender), is_late(item.payload)
        if gateway:
            frames = batch.split(item.payload)
        elif kind in (Kind.SIGNED_BATCH, Kind.SIGNED_SEALED_BATCH):
            frames = batch.split(item.payload, STRANGER_REPORTS_MAX)
        else:
            deed = "send late reports" if late else "vouch for reports"
            raise Rejection(Code.UNAUTHORISED, f"only a registered gateway may {deed}")
        latest = now + self._rulebook.at(now).rules.clock_ahead_s
        epoch = self._open.get(frames.minute, _Open())
        # Once a minute has closed, a signature can still prove a sealed report that came in time.
        is_awaited = kind == Kind.SIGNED_SEALED_BATCH and any(epoch.sealed.waiting.values())
        is_proof = is_awaited and self._is_closed(frames.minute, now)
        if late:
            self._check_late_minute(frames.minute, now)
        elif not is_proof:
            self._check_minute(frames.minute, now, latest)

        reports, well_formed = batch.decode(frames)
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
        if is_proof:
            faults.append((Code.LATE, ~epoch.sealed.holds(frames, numbers)))
        code = np.zeros(len(reports), np.int64)
        for reason, marked in reversed(faults):
            code[marked] = _CODES.index(reason)
        self._check_authors(frames, numbers, code, set() if late else epoch.devices)

        dropped = [
            Dropped(row, int(reports.device[row]), _CODES[code[row]] or Code.MALFORMED)
            for row in np.flatnonzero(code).tolist()
        ]
        if frames.truncated:
            dropped.append(Dropped(len(frames), None, Code.TRUNCATED))
        if kind == Kind.SIGNED_SEALED_BATCH:
            rows = np.flatnonzero(code == 0).tolist()
            delivery = Delivery({int(numbers[row]): frames.unsigned(row) for row in rows})
            return Admission(frames.minute, batch.NO_REPORTS, dropped, delivery=delivery)
        return Admission(frames.minute, reports.select(code == 0), dropped, is_late=late)

    def check_sealed(self, item: Input, now: int) -> Admission:
        """Nothing in these reports is believed, or even read, before its key has come."""
        if item.sender not in self._registry.gateways:
            raise Rejection(Code.UNAUTHORISED, "only a registered gateway may send sealed reports")
        minute, records = compact.expand(item.payload)
        latest = now + self._rulebook.at(now).rules.clock_ahead_s
        self._check_minute(minute, now, latest)
        if now >= seals.sealed_until(minute):
            raise Rejection(Code.LATE, "the minute's keys may be out, so only a signature will do")
        if latest < minute * 60 + 59:
            raise Rejection(Code.FUTURE, "a report is sealed only once its minute is over")
        epoch, registry = self._open.get(minute, _Open()), self._registry
        room, delivery, dropped = epoch.sealed.waiting.get(item.sender, {}), Delivery(), []
        devices = list(map(batch.device_of, records))
        numbers = ints([device * (device < len(registry)) for device in devices])
        facts = (
            devices,
            records,
            registry.active[numbers].tolist(),
            registry.keyed[numbers].tolist(),
        )
        for row, (device, record, is_active, has_key) in enumerate(zip(*facts, strict=True)):
            if not is_active:
                code = Code.REVOKED if numbers[row] else Code.UNKNOWN_DEVICE
                dropped.append(Dropped(row, device, code))
            elif not has_key:
                dropped.append(Dropped(row, device, Code.BAD_SIGNATURE))
            elif device in epoch.devices or device in room or device in delivery.records:
                dropped.append(Dropped(row, device, Code.DUPLICATE))
            else:
                delivery.records[device] = record
        delivery.gateway = item.sender
        self._check_room(item.sender, _bytes_of(delivery))
        return Admission(minute, batch.NO_REPORTS, dropped, delivery=delivery)

    def check_keys(self, item: Input) -> Admission:
        """Anyone may disclose a key, as it proves itself."""
        is_gateway = item.sender in self._registry.gateways
        keys_max = INPUT_BYTES_MAX if is_gateway else STRANGER_REPORTS_MAX
        minute, keys = seals.decode_keys(item.payload, keys_max)
        delivery, dropped = Delivery(), []
        for row, (device, key) in enumerate(keys.items()):
            if self._chains.trace(minute, device, key):
                delivery.keys[device] = key
            else:
                is_known = self._chains.is_known(minute, device)
                code = Code.DUPLICATE if is_known else Code.BAD_SIGNATURE
                dropped.append(Dropped(row, device, code))
        return Admission(minute, batch.NO_REPORTS, dropped, delivery=delivery)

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
        if minute in self._open and self._open[minute].overflowed:
            raise Rejection(Code.LIMIT_REACHED, "the minute has overflowed, and is not assessed")

    def _check_room(self, gateway: str, size_bytes: int) -> None:
        used: Counter[str] = Counter({gateway: size_bytes})
        for epoch in self._open.values():
            used.update(epoch.sealed_bytes)
        # The total passes its bound first only for some minutes after the gateways have changed.
        most = max(used[gateway] * len(self._registry.gateways), used.total())
        if size_bytes and most > _SEALED_BYTES_MAX:
            detail = "this gateway's room for sealed reports is full; send them with signatures"
            raise Rejection(Code.LIMIT_REACHED, detail)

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
        context, keys = frames.signing_context(self._deployment), self._registry.keys
        rows = np.flatnonzero(code == 0)
        for row, number in zip(rows.tolist(), numbers[rows].tolist(), strict=True):
            if number in before or number in admitted:
                code[row] = _CODES.index(Code.DUPLICATE)
            elif frames.signed and not is_signed(frames.record(row), context, keys[number]):
                code[row] = _CODES.index(Code.BAD_SIGNATURE)
            else:
                admitted.add(number)

    def admit(self, admission: Admission, now: int) -> None:
        if admission.delivery:
            self._deliver(admission.minute, admission.delivery, now)
            return
        epoch = self._open.setdefault(admission.minute, _Open())
        epoch.remarks.update((remark.device, remark) for remark in admission.remarks)
        if len(admission.reports):
            epoch.parts.append(admission.reports)
        if len(epoch.parts) > _PARTS_MAX:
            epoch.parts = [batch.join(epoch.parts)]
        epoch.devices.update(devices := admission.reports.device.tolist())
        epoch.sealed.dismiss(devices)
        added = of_reports(admission.reports)._replace(remarks=len(admission.remarks))
        self._weigh(admission.minute, added)

    def _weigh(self, minute: int, added: Load) -> None:
        """A minute that overflows is dropped whole: the part that fits could lack a defence."""
        epoch = self._open[minute]
        epoch.load = epoch.load.plus(added)
        every = Load().plus(*(each.load for each in self._open.values()))
        if epoch.overflowed or not (epoch.load.fits() and every.fits(FULL_MINUTES_MAX)):
            self._open[minute] = _Open(overflowed=True)

    def _deliver(self, minute: int, delivery: Delivery, now: int) -> None:
        # The input that brings a signature may itself end the wait for it.
        if delivery.records and (minute in self._open or minute * 60 >= self.closed_until):
            epoch = self._open.setdefault(minute, _Open())
            epoch.sealed.add(delivery, is_timely=now < seals.sealed_until(minute))
            if gateway := delivery.gateway:
                before = epoch.sealed_bytes.get(gateway, 0)
                epoch.sealed_bytes[gateway] = before + _bytes_of(delivery)
            else:
                epoch.devices.update(delivery.records)
                self._weigh(minute, of_records(delivery.records.values()))
        proven: defaultdict[int, list[bytes]] = defaultdict(list)  # By minute.
        for device, key in delivery.keys.items():
            self._disclose(minute, device, key, False, now, proven)
        earlier = minute - seals.DISCLOSURE_MINUTES
        for device, record in delivery.records.items():
            self._disclose(earlier, device, seals.key_in(record), delivery.is_signed, now, proven)
        for each, records in proven.items():
            self._weigh(each, of_records(records))

    def _disclose(
        self,
        minute: int,
        device: int,
        key: bytes,
        signed: bool,
        now: int,
        proven: defaultdict[int, list[bytes]],
    ) -> None:
        for learnt in self._chains.learn(minute, device, key, signed=signed):
            # A key that is out before its deadline is no secret, and authenticates nothing.
            epoch = self._open.get(minute) if now >= seals.sealed_until(minute) else None
            if epoch and epoch.sealed.unlock(self._deployment, minute, device, learnt):
                epoch.devices.add(device)
                proven[minute].append(epoch.sealed.proven[device])
            minute -= 1

    def close(self, now: int) -> None:
        """Close every minute whose grace period is over. Only block time does this."""
        minute = now // 60 - 12  # Further back than the longest grace period.
        while self._closes_at(minute) <= now:
            minute += 1
        self.closed_until = max(self.closed_until, minute * 60)

    def due_until(self, clock: Clock) -> int:
        """The minutes that start before this time are closed, and wait for no key."""
        for minute in sorted(self._open):
            if minute * 60 >= self.closed_until:
                break
            patience = self._open[minute].sealed.patience_minutes()
            if patience and clock.minutes_with_inputs(seals.disclosed_from(minute)) <= patience:
                return minute * 60
        return self.closed_until

    def next_due(self, until: int) -> tuple[int, int] | None:
        """The earliest minute with reports that starts before this time, and their number."""
        minute = min(self._open, default=None)
        if minute is None or minute * 60 >= until:
            return None
        return minute, len(self._open[minute].devices)

    def take(self, minute: int) -> Closed:
        """The minute's reports, less those of devices that were revoked since they arrived."""
        epoch = self._open.pop(minute)
        reports, beacons = epoch.sealed.merged_with(epoch.parts, self._deployment, minute)
        unauthenticated = len(epoch.devices) + len(epoch.sealed.unproven()) - len(reports)
        reports = reports.select(ints(self._registry.active[reports.device]) > 0)
        return Closed(reports, epoch.remarks, beacons, unauthenticated, epoch.overflowed)

    def describe(self) -> list[OpenEpoch]:
        return [
            OpenEpoch(
                minute * 60, self._closes_at(minute), len(epoch.devices | epoch.sealed.unproven())
            )
            for minute, epoch in sorted(self._open.items())
        ]

    def _closes_at(self, minute: int) -> int:
        return minute * 60 + 60 + self._rulebook.at(minute * 60).rules.grace_s


def _bytes_of(delivery: Delivery) -> int:
    return sum(map(len, delivery.records.values())) + _BYTES_PER_RECORD * len(delivery.records)


def is_signed(record: bytes, context: bytes, key: bytes) -> bool:
    """Whether the record ends in this key's signature over the context and the rest of it."""
    try:
        crypto_sign_open(record[-SIGNATURE_BYTES:] + context + record[:-SIGNATURE_BYTES], key)
    except BadSignatureError:
        return False
    return True
