"""What each operator owes, and the daily settlement of it."""

from dataclasses import dataclass

from busproof.city.registry import Registry
from busproof.ledger.book import Entry
from busproof.wire import settlement
from busproof.wire.settlement import DAY_S, Settlement

_Account = tuple[str, str]  # An operator and a currency: amounts in two currencies never add up.


@dataclass
class _DayTotal:
    amount_cents: int = 0
    fines: int = 0
    digest: bytes = settlement.NO_FINES


class Accounts:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._pending: dict[_Account, int] = {}  # Issued, and neither cancelled nor settled.
        self._announced: dict[_Account, int] = {}  # The same, as the last settlement gave it.
        self._final: dict[tuple[int, _Account], _DayTotal] = {}
        self._open_day = 0  # Earlier days are settled.

    def __len__(self) -> int:
        return len(self._pending) + len(self._final)

    @property
    def quiet_until(self) -> int:
        """The last second of the first day that is not settled."""
        return (self._open_day + 1) * DAY_S - 1

    def charge(self, fine: Entry) -> None:
        account = fine.operator, fine.currency
        self._pending[account] = self._pending.get(account, 0) + fine.amount_cents

    def cancel(self, fine: Entry) -> None:
        self._pending[fine.operator, fine.currency] -= fine.amount_cents

    def make_final(self, fine: Entry, time: int) -> None:
        total = self._final.setdefault((time // DAY_S, (fine.operator, fine.currency)), _DayTotal())
        total.amount_cents += fine.amount_cents
        total.fines += 1
        total.digest = settlement.digest_of([fine.id], total.digest)

    def settle_before(self, time: int) -> list[bytes]:
        """Settle the days that have ended. No fine may become final before `time` any more."""
        if time <= self.quiet_until:
            return []
        self._open_day = time // DAY_S
        published = []
        for day, account in sorted(key for key in self._final if key[0] < self._open_day):
            published.append(self._settle(day, account, self._final.pop((day, account))))
        for account in sorted(self._pending):
            if self._pending[account] != self._announced.get(account, 0):
                published.append(self._settle(self._open_day - 1, account, _DayTotal()))
            if not self._pending[account]:
                del self._pending[account]
                self._announced.pop(account, None)
        return published

    def _settle(self, day: int, account: _Account, total: _DayTotal) -> bytes:
        operator, currency = account
        self._pending[account] -= total.amount_cents
        self._announced[account] = self._pending[account]
        enrolled = self._registry.operators.get(operator)
        return settlement.encode(
            Settlement(
                operator_key=settlement.operator_key(operator),
                address=enrolled.address if enrolled else None,
                day=day,
                currency=currency,
                amount_cents=total.amount_cents,
                fines=total.fines,
                fines_digest=total.digest,
                pending_cents=self._pending[account],
            )
        )
