"""The accounts of the periods that are in progress."""

import hashlib
from collections.abc import Sequence

import msgspec

from busproof.arithmetic import dates
from busproof.city.rulebook import Rulebook
from busproof.statements.period import Account, period_of, statement_of
from busproof.statements.terms import DAY_S, Day
from busproof.wire.codes import Code, Rejection
from busproof.wire.statement_notices import Statement
from busproof.wire.succession import OpenPeriod

_INHERITED_MAX = 4096  # Sixteen for each operator.
_PLANNED_MM_MAX = 10**15  # At the highest rate, a deduction still fits in 64 bits.


class OpenAccounts:
    def __init__(self, deployment: bytes, rulebook: Rulebook) -> None:
        self._deployment, self._rulebook = deployment, rulebook
        self._accounts: list[Account] = []
        self._accounts_opened = 0
        self.summed_until = ""  # The latest service date that has been summed.

    def of(self, operator: str, day: Day) -> Account:
        """Days with other terms, or in another currency, make a statement of their own."""
        first, last = period_of(day.date, day.contract)
        key = operator, first, day.contract, day.rules.rules.currency
        for account in self._accounts:
            terms = account.contract, account.rules.rules.currency
            if (account.operator, account.first_date, *terms) == key:
                return account
        self._accounts_opened += 1
        subject = msgspec.json.encode(("statement", *key[:2], day.end, self._accounts_opened))
        name = hashlib.sha256(self._deployment + subject).hexdigest()[:16]
        self._accounts.append(Account(name, key[0], first, last, day.rules, day.contract))
        return self._accounts[-1]

    def close(self, time: int, now: int, waiting: str | None) -> list[Statement]:
        """A period closes once none of its days waits to be summed, and none can still begin.

        `waiting` is the first date that waits, if any does.
        """
        # Two days on, a date has begun in every time zone.
        begun = dates.date_of(time // DAY_S - 2)
        closed = [
            account
            for account in self._accounts
            if (waiting is None or account.last_date < waiting)
            and (
                account.last_date <= max(begun, self.summed_until)
                or (waiting is None and 0 < account.contract.end <= time)
            )
        ]
        self._accounts = [account for account in self._accounts if account not in closed]
        return [statement_of(account, now) for account in closed if account.figures.planned_m]

    def hand_over(self) -> list[OpenPeriod]:
        return [account.as_open_period() for account in self._accounts]

    def check_inherit(self, periods: Sequence[OpenPeriod]) -> None:
        ids = [*(account.id for account in self._accounts), *(period.id for period in periods)]
        if len(set(ids)) < len(ids):
            raise Rejection(Code.DUPLICATE, "a period is carried twice")
        if len(ids) > _INHERITED_MAX:
            raise Rejection(Code.LIMIT_REACHED, f"at most {_INHERITED_MAX} periods are carried")
        for period in periods:
            self._rulebook.version(period.rules_version)
            figures = msgspec.structs.astuple(period.figures)
            is_sound = min(figures) >= 0 and max(figures) < 1 << 62
            planned_m = period.figures.planned_m
            if not (is_sound and period.earned_mm <= planned_m * 1000 < _PLANNED_MM_MAX):
                raise Rejection(Code.MALFORMED, f"the sums of period {period.id} are impossible")

    def inherit(self, periods: Sequence[OpenPeriod], since: int) -> None:
        self._accounts += [Account.of(p, self._rulebook.version(p.rules_version)) for p in periods]
        self._accounts_opened = since  # So that no id is one that the predecessor gave.
