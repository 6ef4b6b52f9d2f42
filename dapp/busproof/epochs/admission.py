"""Admit reports into one-minute epochs, and hand each over when block time has closed it."""

from dataclasses import dataclass, field

import numpy as np
from nacl.bindings import crypto_sign_open
from nacl.exceptions import BadSignatureError

from busproof.arithmetic.columns import Flags, Ints, first_of_each, ints
from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.epochs.chains import Chains
from busproof.epochs.clock import Clock
from busproof.epochs.device_set import DeviceSet
from busproof.epochs.epoch import Closed
from busproof.epochs.load import FULL_MINUTES_MAX, Load, of_records, of_reports
from busproof.epochs.sealed import Delivery, Sealed
from busproof.wire import batch, seals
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
    is_compact: bool = False

    @property
    def is_empty(self) -> bool:
        return not (len(self.reports) or self.remarks or self.delivery)


@dataclass
class _Open:
    sealed: Sealed
    parts: list[batch.Reports] = field(default_factory=list)
    devices: DeviceSet = field(default_factory=DeviceSet)  # Those whose report is authenticated.
    remarks: dict[int, Remark] = field(default_factory=dict)  # By device.
    load: Load = field(default_factory=Load)  # Of what is authenticated, so junk adds nothing.
    sealed_bytes: dict[str, int] = field(default_factory=dict)  # By gateway.
    overflowed: bool = False
    has_format_2: bool = False

    @property
    def device_count(self) -> int:
        """With those that wait to be authenticated."""
        return len(self.devices) + len(self.sealed.waiting)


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
        epoch = self._epoch(frames.minute)
        # Once a minute has closed, a signature can still prove a sealed report that came in time.
        is_awaited = kind == Kind.SIGNED_SEALED_BATCH and bool(epoch.sealed.waiting)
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
        if not late:
            faults.append((Code.DUPLICATE, epoch.devices.has(numbers)))
        code = _first_faults(faults)
        self._check_authors(frames, numbers, code)

        dropped = _dropped(reports.device, code)
        if frames.truncated:
            dropped.append(Dropped(len(frames), None, Code.TRUNCATED))
        if kind == Kind.SIGNED_SEALED_BATCH:
            records = frames.select(code == 0)
            delivery = Delivery(numbers[code == 0], records.key_column(), records)
            return Admission(frames.minute, batch.NO_REPORTS, dropped, delivery=delivery)
        reports, is_compact = reports.select(code == 0), kind == Kind.COMPACT_VOUCHED_BATCH
        return Admission(frames.minute, reports, dropped, is_late=late, is_compact=is_compact)

    def check_sealed(self, item: Input, now: int) -> Admission:
        """Nothing in these reports is believed, or even read, before its key has come."""
        if item.sender not in self._registry.gateways:
            raise Rejection(Code.UNAUTHORISED, "only a registered gateway may send sealed reports")
        frames = batch.split(item.payload)
        minute, latest = frames.minute, now + self._rulebook.at(now).rules.clock_ahead_s
        self._check_minute(minute, now, latest)
        if now >= seals.sealed_until(minute):
            raise Rejection(Code.LATE, "the minute's keys may be out, so only a signature will do")
        if latest < minute * 60 + 59:
            raise Rejection(Code.FUTURE, "a report is sealed only once its minute is over")
        epoch, registry, devices = self._epoch(minute), self._registry, frames.device_column()
        numbers = devices * (devices < len(registry))
        was_sent = epoch.devices.has(numbers) | epoch.sealed.has_sent(item.sender, numbers)
        code = _first_faults(
            [
                (Code.UNKNOWN_DEVICE, numbers == 0),
                (Code.REVOKED, registry.active[numbers] == 0),
                (Code.BAD_SIGNATURE, registry.keyed[numbers] == 0),
                (Code.DUPLICATE, was_sent | _repeats(numbers)),
            ]
        )
        records = frames.select(code == 0)
        self._check_room(item.sender, _bytes_of(records))
        delivery = Delivery(numbers[code == 0], records.key_column(), records, item.sender)
        return Admission(minute, batch.NO_REPORTS, _dropped(devices, code), delivery=delivery)

    def check_keys(self, item: Input) -> Admission:
        """Anyone may disclose a key, as it proves itself."""
        is_gateway = item.sender in self._registry.gateways
        keys_max = INPUT_BYTES_MAX if is_gateway else STRANGER_REPORTS_MAX
        minute, disclosed = seals.decode_keys(item.payload, keys_max)
        devices, keys = ints(list(disclosed)), seals.key_column(b"".join(disclosed.values()))
        newest = self._chains.newest_minutes(devices)
        genuine = self._chains.trace(minute, devices, keys, newest)
        code = _first_faults([(Code.DUPLICATE, minute <= newest), (Code.BAD_SIGNATURE, ~genuine)])
        delivery = Delivery(devices[genuine], keys[genuine])
        return Admission(minute, batch.NO_REPORTS, _dropped(devices, code), delivery=delivery)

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
        before = self._epoch(minute).remarks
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

    def _epoch(self, minute: int) -> _Open:
        """An empty one, which is not kept, if the minute has nothing yet."""
        return self._open.get(minute) or _Open(Sealed(self._deployment, self._registry, minute))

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
        used = [epoch.sealed_bytes for epoch in self._open.values()]
        own = size_bytes + sum(each.get(gateway, 0) for each in used)
        total = size_bytes + sum(sum(each.values()) for each in used)
        # The total passes its bound first only for some minutes after the gateways have changed.
        most = max(own * len(self._registry.gateways), total)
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

    def _check_authors(self, frames: batch.Frames, numbers: Ints, code: Ints) -> None:
        """Mark repeats and bad signatures. A forgery does not use up its victim's minute."""
        rows = np.flatnonzero(code == 0)
        if not frames.signed:
            code[rows[_repeats(numbers[rows])]] = _CODES.index(Code.DUPLICATE)
            return
        admitted: set[int] = set()
        context, keys = frames.signing_context(self._deployment), self._registry.keys
        for row, number in zip(rows.tolist(), numbers[rows].tolist(), strict=True):
            if number in admitted:
                code[row] = _CODES.index(Code.DUPLICATE)
            elif not is_signed(frames.record(row), context, keys[number]):
                code[row] = _CODES.index(Code.BAD_SIGNATURE)
            else:
                admitted.add(number)

    def admit(self, admission: Admission, now: int) -> None:
        if admission.delivery:
            self._deliver(admission.minute, admission.delivery, now)
            return
        epoch = self._open[admission.minute] = self._epoch(admission.minute)
        epoch.has_format_2 |= admission.is_compact
        epoch.remarks.update((remark.device, remark) for remark in admission.remarks)
        if len(admission.reports):
            epoch.parts.append(admission.reports)
        if len(epoch.parts) > _PARTS_MAX:
            epoch.parts = [batch.join(epoch.parts)]
        epoch.devices.add(admission.reports.device)
        epoch.sealed.waiting.discard(admission.reports.device)
        added = of_reports(admission.reports)._replace(remarks=len(admission.remarks))
        self._weigh(admission.minute, added)

    def _weigh(self, minute: int, added: Load) -> None:
        """A minute that overflows is dropped whole: the part that fits could lack a defence."""
        epoch = self._open[minute]
        epoch.load = epoch.load.plus(added)
        every = Load().plus(*(each.load for each in self._open.values()))
        if epoch.overflowed or not (epoch.load.fits() and every.fits(FULL_MINUTES_MAX)):
            self._open[minute] = _Open(
                Sealed(self._deployment, self._registry, minute), overflowed=True
            )

    def _deliver(self, minute: int, delivery: Delivery, now: int) -> None:
        devices, records, gateway = delivery.devices, delivery.records, delivery.gateway
        if records is None:
            self._disclose(minute, devices, delivery.keys, now, signed=False)
            return
        # The input that brings a signature may itself end the wait for it.
        if minute in self._open or minute * 60 >= self.closed_until:
            epoch = self._open[minute] = self._epoch(minute)
            epoch.has_format_2 = True
            if gateway:
                epoch.sealed.add_sealed(gateway, devices, records)
                before = epoch.sealed_bytes.get(gateway, 0)
                epoch.sealed_bytes[gateway] = before + _bytes_of(records)
            else:
                is_timely = now < seals.sealed_until(minute)
                epoch.sealed.add_signed(devices, records, is_timely=is_timely)
                epoch.devices.add(devices)
                self._weigh(minute, of_records(records))
        earlier = minute - seals.DISCLOSURE_MINUTES
        self._disclose(earlier, devices, delivery.keys, now, signed=not gateway)

    def _disclose(self, minute: int, devices: Ints, keys: Ints, now: int, *, signed: bool) -> None:
        """Each genuine key opens its minute, and those back to the key that was known before."""
        since = self._chains.learn(minute, devices, keys, signed=signed)
        rows = (since <= minute).nonzero()[0]
        keys, oldest = keys.take(rows, 0), min(self._open, default=minute + 1)
        proven: list[tuple[int, int, Load]] = []
        while len(rows) and minute >= oldest:
            # A key that is out before its deadline is no secret, and authenticates nothing.
            if now >= seals.sealed_until(minute) and (epoch := self._open.get(minute)):
                passed, load = epoch.sealed.unlock(devices[rows], keys)
                if len(passed):
                    epoch.devices.add(devices[rows[passed]])
                    proven.append((int(rows[passed[0]]), minute, load))
            more = (since[rows] < minute).nonzero()[0]
            rows, keys = rows[more], keys.take(more, 0)
            if len(rows):
                keys = seals.earlier_keys(self._deployment, minute, devices[rows], keys)
            minute -= 1
        # The order decides which minute overflows: that of the rows, and the later minute first.
        for _, each, load in sorted(proven, key=lambda entry: entry[0]):
            self._weigh(each, load)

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
        """The earliest minute with reports that starts before this time, and the work to judge it.

        Half a unit covers a report, which leaves a large city's input enough to finish the minute.
        Format 1 pays a whole one, or stored logs would give their notices in other inputs.
        """
        minute = min(self._open, default=None)
        if minute is None or minute * 60 >= until:
            return None
        epoch = self._open[minute]
        return minute, len(epoch.devices) // (2 if epoch.has_format_2 else 1)

    def take(self, minute: int) -> Closed:
        """The minute's reports, less those of devices that were revoked since they arrived."""
        epoch = self._open.pop(minute)
        reports, beacons = epoch.sealed.merged_with(epoch.parts)
        unauthenticated = epoch.device_count - len(reports)
        reports = reports.select(ints(self._registry.active[reports.device]) > 0)
        return Closed(reports, epoch.remarks, beacons, unauthenticated, epoch.overflowed)

    def describe(self) -> list[OpenEpoch]:
        return [
            OpenEpoch(minute * 60, self._closes_at(minute), epoch.device_count)
            for minute, epoch in sorted(self._open.items())
        ]

    def _closes_at(self, minute: int) -> int:
        return minute * 60 + 60 + self._rulebook.at(minute * 60).rules.grace_s


def _first_faults(faults: list[tuple[Code, Flags]]) -> Ints:
    """For each row, the place in `_CODES` of the first fault that marks it, or 0."""
    code = np.zeros(len(faults[0][1]), np.int64)
    for reason, marked in reversed(faults):
        code[marked] = _CODES.index(reason)
    return code


def _dropped(devices: Ints, code: Ints) -> list[Dropped]:
    return [
        Dropped(row, int(devices[row]), _CODES[code[row]] or Code.MALFORMED)
        for row in code.nonzero()[0].tolist()
    ]


def _repeats(devices: Ints) -> Flags:
    """Marks each row whose device stands in an earlier one."""
    order = devices.argsort(kind="stable")
    repeats = np.ones(len(devices), np.bool_)
    repeats[order[first_of_each(devices[order])]] = False
    return repeats


def _bytes_of(records: batch.Frames) -> int:
    return len(records.payload) + _BYTES_PER_RECORD * len(records)


def is_signed(record: bytes, context: bytes, key: bytes) -> bool:
    """Whether the record ends in this key's signature over the context and the rest of it."""
    try:
        crypto_sign_open(record[-SIGNATURE_BYTES:] + context + record[:-SIGNATURE_BYTES], key)
    except BadSignatureError:
        return False
    return True
