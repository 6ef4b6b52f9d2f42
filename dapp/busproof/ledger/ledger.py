"""The life of a fine or a deduction: issue, waiver, appeal, ruling, and the deadlines between.

    open      -- appeal period ends -------------------> final
    open      -- its operator appeals -----------------> appealed
    appealed  -- the city upholds it ------------------> final
    appealed  -- the ruling deadline passes -----------> cancelled
    open or appealed  -- the city cancels or waives it -> cancelled

What is due can take several inputs to publish, so the book may lag. A fine's true standing
follows from its deadline and the waivers, never from its still being in the book.
"""

import hashlib
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
from msgspec import UNSET
from msgspec.structs import asdict, replace

from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.city.timetables import Timetables
from busproof.epochs.clock import Clock
from busproof.ledger import appeals
from busproof.ledger.accounts import Accounts
from busproof.ledger.book import MEMORY_S, Book, Entry, key_of
from busproof.ledger.waivers import Scope, Waivers, pack_places
from busproof.offences.finding import Finding, Judgement
from busproof.wire import admin, notices
from busproof.wire.codes import Code, Rejection
from busproof.wire.ledger_notices import Cause, StatusChange, StatusNotice, WaiverNotice
from busproof.wire.notice_base import Notice
from busproof.wire.notices import Fine, Shortfall
from busproof.wire.replies import FineReply
from busproof.wire.rules import Tariff
from busproof.wire.settlement import DAY_S
from busproof.wire.statement_notices import Statement
from busproof.wire.succession import Charge

FINES_MAX = 300_000
_INHERITED_MAX = FINES_MAX + 20_000  # Statements enter even a full book.
_INHERITED_ACCOUNTS_MAX = 10_000  # Sums by operator, currency and unsettled day.
FINES_PER_INPUT = 2000
_CHANGES_PER_NOTICE = 250
_SWEEPS_MAX = 32
_EVIDENCE_LEAD_S = 600
_FIRST_KEY = -(1 << 63)

_Command = admin.Waive | admin.Appeal | admin.Ruling


@dataclass
class _Sweep:
    """A waiver on its way through the fines that were open when it was published."""

    scope: Scope
    published: int
    next_key: int = _FIRST_KEY

    def cancels(self, fine: Entry) -> bool:
        was_open = fine.issued <= self.published <= fine.deadline
        return was_open and fine.key >= self.next_key and self.scope.covers(fine)


class Ledger:
    def __init__(
        self,
        deployment: bytes,
        registry: Registry,
        rulebook: Rulebook,
        clock: Clock,
        timetables: Timetables,
    ) -> None:
        self._deployment = deployment
        self._registry = registry
        self._rulebook = rulebook
        self._clock = clock
        self._book = Book()
        self._waivers = Waivers(timetables)
        self._accounts = Accounts(registry)
        self._sweeps: deque[_Sweep] = deque()
        self._quiet_until = -1  # Up to this block time `advance` has nothing to do.

    def issue(self, finding: Finding, judgement: Judgement) -> Fine | None:
        """The fine for a finding, or None if there is to be none."""
        fine = self._draft(finding)
        if fine is None:
            return None
        book, periods = self._book, self._rulebook.at(finding.rules_time).rules.appeals
        entry = Entry(
            key=key_of(fine.id),
            deadline=fine.appeal_until,
            appealed=False,
            issued=fine.issued,
            ruling_deadline_s=periods.ruling_deadline_s,
            operator=fine.operator,
            currency=fine.currency,
            amount_cents=fine.amount_cents,
            kind=fine.kind,
            line=fine.line,
            start=fine.start,
            end=fine.end,
            places=pack_places(finding.places),
        )
        if book.knows(entry.key, entry.end):
            return None
        book.forget_before(min(entry.end, entry.issued) - MEMORY_S)
        if self._waivers.cover(entry, finding.timetable_version):
            judgement.not_assessed["waived"] += 1
        elif not fine.amount_cents:
            return fine  # It is published for its evidence. There is nothing to appeal or pay.
        elif entry.end < book.remembers_from:
            judgement.not_assessed["too_old"] += 1
        elif max(book.open_count, book.used_count) >= FINES_MAX:
            judgement.not_assessed["ledger_full"] += 1
        else:
            self._charge(entry)
            return fine
        return None

    def deduct(self, statement: Statement) -> None:
        """Enter a statement's deduction. A full book takes it too, as statements are few."""
        if statement.deduction_cents:
            entry = Entry(
                key=key_of(statement.id),
                deadline=statement.appeal_until,
                appealed=False,
                issued=statement.issued,
                ruling_deadline_s=self._rulebook.at(
                    statement.issued
                ).rules.appeals.ruling_deadline_s,
                operator=statement.operator,
                currency=statement.currency,
                amount_cents=statement.deduction_cents,
                kind="statement",
                line=None,
                start=statement.start,
                end=statement.end,
                places=b"",
            )
            self._charge(entry)

    def check_inherit(self, charges: Sequence[Charge], now: int) -> None:
        ids = {charge.id for charge in charges}
        if len(ids) < len(charges) or any(map(self._book.find, ids)):
            raise Rejection(Code.DUPLICATE, "a charge is carried twice")
        if any(charge.status == "final" and charge.time > now for charge in charges):
            raise Rejection(Code.FUTURE, "a charge is said to have become final after this block")
        final = {(c.time // DAY_S, c.operator, c.currency) for c in charges if c.status == "final"}
        too_many = self._book.open_count + len(ids) > _INHERITED_MAX
        if too_many or len(self._accounts) + len(charges) + len(final) > _INHERITED_ACCOUNTS_MAX:
            raise Rejection(Code.LIMIT_REACHED, "no book holds so much")

    def inherit(self, charges: Sequence[Charge]) -> None:
        """Take over what a predecessor left open, under appeal or unsettled."""
        for charge in charges:
            entry = Entry(
                key=key_of(charge.id),
                deadline=charge.time,
                appealed=charge.status == "appealed",
                issued=charge.issued,
                ruling_deadline_s=charge.ruling_deadline_s,
                operator=charge.operator,
                currency=charge.currency,
                amount_cents=charge.amount_cents,
                kind=charge.kind,
                line=charge.line,
                start=charge.start,
                end=charge.end,
                places=pack_places(charge.places),
                parts=charge.parts,
            )
            if charge.status == "final":
                self._accounts.charge(entry)
                self._accounts.make_final(entry, charge.time)
            else:
                self._charge(entry)

    def _charge(self, entry: Entry) -> None:
        self._book.add(entry)
        self._accounts.charge(entry)
        self._quiet_until = min(self._quiet_until, entry.deadline)

    def advance(self, now: int) -> list[bytes]:
        """The encoded notices for waivers, deadlines and settlements that are due."""
        if now <= self._quiet_until:
            return []
        # Waivers go first, or a fine that one of them covers could become final meanwhile.
        changes = self._sweep() if self._sweeps else self._lapse(now)
        deadline = self._book.first_deadline()
        settlements = self._accounts.settle_before(now if deadline is None else min(now, deadline))
        self._quiet_until = -1 if self._sweeps else self._accounts.quiet_until
        if deadline is not None:
            self._quiet_until = min(self._quiet_until, deadline)
        return [*map(notices.encode, _notices_of(changes)), *settlements]

    def check(self, command: _Command, sender: str, now: int) -> None:
        """Raise Rejection unless `apply` will succeed, even after `advance(now)`."""
        if isinstance(command, admin.Waive):
            self._waivers.check(command, now)
            if len(self._sweeps) >= _SWEEPS_MAX:
                raise Rejection(Code.LIMIT_REACHED, "earlier waivers are still being applied")
            return
        entries = [self._pending(name, now) for name in appeals.ids_of(command)]
        if isinstance(command, admin.Ruling):
            appeals.check_ruling(command, entries)
            return
        operators = self._registry.operators.values()
        senders = {each.id for each in operators if (each.address or "").lower() == sender}
        appeals.check_appeal(command, entries, senders)
        if command.parts is not UNSET and 2 * self._book.open_count > FINES_MAX:
            raise Rejection(Code.LIMIT_REACHED, "the book has no room for parts; appeal it whole")

    def apply(self, command: _Command, now: int) -> list[Notice]:
        self._quiet_until = -1
        if isinstance(command, admin.Waive):
            self._sweeps.append(_Sweep(self._waivers.publish(command, now), now))
            return [WaiverNotice(command), *_notices_of(self._sweep())]
        entries = [self._pending(name, now) for name in appeals.ids_of(command)]
        if isinstance(command, admin.Ruling):
            return _notices_of([self._rule(entry, command, now) for entry in entries])
        if command.parts is UNSET:
            return _notices_of([self._appeal(entry, command.reason, now) for entry in entries])
        statement, changes = entries[0], []
        for part in command.parts:
            statement, entry = appeals.split(statement, part)
            self._book.add(entry)
            change = self._appeal(entry, command.reason, now)
            changes.append(replace(change, part_of=statement.id, **asdict(part)))
        self._book.replace(statement)
        return _notices_of(changes)

    def _appeal(self, entry: Entry, reason: str, now: int) -> StatusChange:
        deadline = now + entry.ruling_deadline_s
        self._book.replace(entry._replace(appealed=True, deadline=deadline))
        return StatusChange(entry.id, "appealed", "appealed", now, reason, deadline)

    def _rule(self, entry: Entry, command: admin.Ruling, now: int) -> StatusChange:
        self._book.remove([entry])
        if command.amount_cents is not UNSET:
            let_off_cents = entry.amount_cents - command.amount_cents
            self._accounts.cancel(entry._replace(amount_cents=let_off_cents))
            entry = entry._replace(amount_cents=command.amount_cents)
        cause: Cause = "upheld" if command.decision == "uphold" else "cancelled"
        change = self._close(entry, cause, now, command.reason)
        return replace(change, amount_cents=command.amount_cents)

    def waived(self, line: str, timetable_version: int) -> list[admin.Waive]:
        """The waivers that cover all of this line, each for its own time and kinds."""
        return self._waivers.of_line(line, timetable_version)

    def waivers(self) -> list[admin.Waive]:
        return self._waivers.commands()

    def describe(self, fine_id: str) -> FineReply:
        fine = self._pending(fine_id, self._clock.now)
        return FineReply(fine.id, "appealed" if fine.appealed else "open", fine.deadline)

    def _draft(self, finding: Finding) -> Fine | None:
        version = self._rulebook.at(finding.rules_time)
        amount_cents = _amount_cents(finding, version.rules.tariff)
        device = self._registry.devices[finding.device]
        operator = finding.operator or device.operator
        contract = version.rules.contract
        is_published = amount_cents or (contract is not UNSET and contract.publish_unpriced)
        if operator is None or not is_published:
            return None
        subject = (finding.kind, device.id, finding.line, finding.trip, finding.start, finding.end)
        now = self._clock.now
        return Fine(
            id=hashlib.sha256(self._deployment + msgspec.json.encode(subject)).hexdigest()[:16],
            kind=finding.kind,
            operator=operator,
            vehicle=device.id or None,
            line=finding.line,
            trip=finding.trip,
            service_date=finding.service_date,
            start=finding.start,
            end=finding.end,
            amount_cents=amount_cents,
            currency=version.rules.currency,
            rules_version=version.version,
            timetable_version=finding.timetable_version,
            issued=now,
            appeal_until=now + (version.rules.appeals.appeal_period_s if amount_cents else 0),
            inputs=(
                self._clock.first_input_since(finding.start - _EVIDENCE_LEAD_S),
                self._clock.input_index,
            ),
            evidence=finding.evidence,
        )

    def _pending(self, fine_id: str, now: int) -> Entry:
        fine = self._book.find(fine_id)
        if fine is None or fine.deadline < now or any(s.cancels(fine) for s in self._sweeps):
            detail = f"fine {fine_id[:40]!r} is unknown, or already final or cancelled"
            raise Rejection(Code.NOT_FOUND, detail)
        return fine

    def _lapse(self, now: int) -> list[StatusChange]:
        fines = self._book.overdue(now, FINES_PER_INPUT)
        self._book.remove(fines)
        return [
            self._close(fine, "unanswered" if fine.appealed else "not_appealed", fine.deadline)
            for fine in fines
        ]

    def _sweep(self) -> list[StatusChange]:
        sweep = self._sweeps[0]
        waiver = sweep.scope.command
        fines = self._book.touching(waiver.start, waiver.end, sweep.next_key, FINES_PER_INPUT + 1)
        waived = [fine for fine in fines[:FINES_PER_INPUT] if sweep.cancels(fine)]
        if len(fines) > FINES_PER_INPUT:
            sweep.next_key = fines[-1].key
        else:
            self._sweeps.popleft()
        self._book.remove(waived)
        return [self._close(fine, "waived", sweep.published, waiver.id) for fine in waived]

    def _close(self, fine: Entry, cause: Cause, time: int, reason: str = "") -> StatusChange:
        if cause in ("upheld", "not_appealed"):
            self._accounts.make_final(fine, time)
            return StatusChange(fine.id, "final", cause, time, reason)
        self._accounts.cancel(fine)
        return StatusChange(fine.id, "cancelled", cause, time, reason)


def _notices_of(changes: list[StatusChange]) -> list[Notice]:
    starts = range(0, len(changes), _CHANGES_PER_NOTICE)
    return [StatusNotice(changes[start : start + _CHANGES_PER_NOTICE]) for start in starts]


def _amount_cents(finding: Finding, tariff: Tariff) -> int:
    if isinstance(finding.evidence, Shortfall):
        below_percent = finding.evidence.below_percent
        bands = tariff.service_shortfall
        return next(band.amount_cents for band in bands if band.below_percent == below_percent)
    return int(getattr(tariff, f"{finding.kind}_cents"))
