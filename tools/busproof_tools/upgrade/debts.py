"""What an application's operators still owe, by its own notices.

They are used in place of a replay because every release publishes them alike, and because a new
release may judge old inputs differently: what was published is what stands.
"""

from collections import defaultdict

from msgspec import UNSET
from msgspec.structs import replace

from busproof.ledger.waivers import spread_places
from busproof.wire import notices, settlement
from busproof.wire.ledger_notices import StatusChange, StatusNotice, WaiverNotice
from busproof.wire.position_notices import FalsePosition, ImpossibleMove
from busproof.wire.rules import Rules
from busproof.wire.statement_notices import Statement
from busproof.wire.succession import (
    ANNOUNCEMENT_ID,
    CarriedNotice,
    Charge,
    OpenPeriod,
    RetiredNotice,
)


class Debts:
    def __init__(self) -> None:
        self.periods: list[OpenPeriod] | None = None  # Once the application has retired.
        self.changes = 0
        self._pending: dict[str, Charge] = {}
        self._final: defaultdict[tuple[int, bytes, str], list[Charge]] = defaultdict(list)
        self._appeals = {0: Rules().appeals}  # By the version of the rules.

    def charges(self) -> list[Charge]:
        """Final ones stay in the order that their day's digest follows."""
        return [*(each for day in self._final.values() for each in day), *self._pending.values()]

    def settle(self, paid: settlement.Settlement) -> None:
        self._final.pop((paid.day, paid.operator_key, paid.currency), None)

    def add(self, notice: notices.AnyNotice) -> None:
        match notice:
            case notices.RulesNotice():
                self._appeals[notice.version] = notice.rules.appeals
            case notices.Fine() if notice.amount_cents:
                charge = self._charge(notice, notice.amount_cents)
                self._keep(
                    replace(charge, kind=notice.kind, line=notice.line, places=_places(notice))
                )
            case Statement() if notice.deduction_cents:
                self._keep(self._charge(notice, notice.deduction_cents))
            case CarriedNotice():
                for charge in notice.charges:
                    self._keep(charge)
            case StatusNotice():
                self.changes += len(notice.changes)
                for change in notice.changes:
                    self._change(change)
            case WaiverNotice(waiver=waiver) if waiver.id == ANNOUNCEMENT_ID:
                self.periods = None
            case RetiredNotice():
                self.periods = notice.periods

    def _charge(self, notice: notices.Fine | Statement, amount_cents: int) -> Charge:
        return Charge(
            id=notice.id,
            status="open",
            time=notice.appeal_until,
            issued=notice.issued,
            ruling_deadline_s=self._appeals[notice.rules_version].ruling_deadline_s,
            operator=notice.operator,
            currency=notice.currency,
            amount_cents=amount_cents,
            kind="statement",
            line=None,
            start=notice.start,
            end=notice.end,
        )

    def _change(self, change: StatusChange) -> None:
        if change.part_of is not UNSET and change.amount_cents is not UNSET:
            charge = self._pending[change.part_of]
            rest_cents = charge.amount_cents - change.amount_cents
            self._keep(replace(charge, amount_cents=rest_cents, parts=charge.parts + 1))
        else:
            charge = self._pending.pop(change.fine)
        if change.amount_cents is not UNSET:
            charge = replace(charge, amount_cents=change.amount_cents)
        if change.status != "cancelled":
            time = change.deadline or change.time
            self._keep(replace(charge, id=change.fine, status=change.status, time=time))

    def _keep(self, charge: Charge) -> None:
        if charge.status == "final":
            payer = settlement.operator_key(charge.operator), charge.currency
            self._final[charge.time // settlement.DAY_S, *payer].append(replace(charge, places=()))
        else:
            self._pending[charge.id] = charge


def _places(fine: notices.Fine) -> tuple[tuple[int, int], ...]:
    """Where a later waiver's area can cover it. A fine on a line is covered by its route."""
    match evidence := fine.evidence:
        case notices.OffRoute():
            points = [point for point in evidence.track if fine.start <= point.time <= fine.end]
        case notices.OffSchedule():
            return ((evidence.lat_e5, evidence.lon_e5),)
        case FalsePosition():
            points = [evidence.claim]
        case ImpossibleMove():
            points = [evidence.origin, evidence.target]
        case _:
            return ()
    return tuple(spread_places([(point.lat_e5, point.lon_e5) for point in points]))
