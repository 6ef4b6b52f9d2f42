"""An operator's account for one period, and the deduction that it comes to."""

from collections import Counter
from dataclasses import dataclass, field

from msgspec.structs import asdict, replace

from busproof.arithmetic import dates
from busproof.wire.contract_rules import Contract
from busproof.wire.notices import RulesNotice
from busproof.wire.statement_notices import Figures, Statement, TripProof
from busproof.wire.succession import OpenPeriod

_MONDAY = dates.number_of("1970-01-05")  # Weeks, and periods of four weeks, are counted from here.


@dataclass
class Account:
    """Distances that are earned are in millimetres: metres times thousandths of credit."""

    id: str
    operator: str
    first_date: str
    last_date: str
    rules: RulesNotice
    contract: Contract
    start: int = 1 << 40
    end: int = 0
    figures: Figures = field(default_factory=Figures)
    earned_mm: int = 0
    earned_late_mm: int = 0  # The part of that which late reports prove.
    unpunctual_m: Counter[int] = field(default_factory=Counter)  # Late or early, by its credit.
    due_minutes: int = 0  # Of buses.
    covered_minutes: int = 0

    @classmethod
    def of(cls, period: OpenPeriod, rules: RulesNotice) -> "Account":
        sums = asdict(period)
        del sums["rules_version"]
        sums.update(
            figures=replace(period.figures), unpunctual_m=Counter(dict(period.unpunctual_m))
        )
        return cls(rules=rules, **sums)

    def as_open_period(self) -> OpenPeriod:
        """Every field goes, so a new one that OpenPeriod lacks fails here."""
        sums = dict(vars(self))
        sums["unpunctual_m"] = tuple(sorted(self.unpunctual_m.items()))
        return OpenPeriod(rules_version=sums.pop("rules").version, **sums)

    def add(self, figures: Figures, trips: list[TripProof]) -> None:
        self.figures.add(figures)
        self.start = min(self.start, *(trip.start for trip in trips))
        self.end = max(self.end, *(trip.end for trip in trips))


def period_of(date: str, contract: Contract) -> tuple[str, str]:
    """The first and the last date of the period that holds this one."""
    day = dates.number_of(date)
    if contract.period == "month":
        first, last = dates.month_of(day)
    else:
        days = {"day": 1, "week": 7, "four_weeks": 28}[contract.period]
        first = day - (day - _MONDAY) % days
        last = first + days - 1
    return dates.date_of(first), dates.date_of(last)


def statement_of(account: Account, now: int) -> Statement:
    contract, figures, rules = account.contract, replace(account.figures), account.rules.rules
    planned_m = figures.planned_m
    lost_mm = planned_m * 1000 - account.earned_mm

    # 1. Late reports were written at leisure, so they prove only so much.
    over_m = max(figures.reported_late_m - planned_m * contract.late_report_percent // 100, 0)
    if over_m:
        lost_mm += account.earned_late_mm * over_m // figures.reported_late_m
        figures.proven_m -= over_m
        figures.reported_late_m -= over_m
        figures.unproven_m += over_m

    # 2. What the target for punctuality leaves over is paid in full, the worst of it first.
    room_m, tolerance_mm = planned_m * (100 - contract.on_time_percent) // 100, 0
    for permille, length_m in sorted(account.unpunctual_m.items()):
        tolerance_mm += min(length_m, room_m) * (1000 - permille)
        room_m -= min(length_m, room_m)
    tolerance_mm = min(tolerance_mm, lost_mm)
    lost_mm -= tolerance_mm

    # 3. The allowance covers any loss alike. If it covered silence alone, silence would pay.
    allowance_mm = min(planned_m * contract.allowance_permille, lost_mm)
    lost_mm -= allowance_mm
    allowed_m = min(allowance_mm // 1000, figures.unproven_m)
    figures.unproven_m -= allowed_m
    figures.excused_m += allowed_m

    # 4. The deduction is the value of the rest, within the cap.
    figures.earned_m = planned_m - lost_mm // 1000
    planned_cents = planned_m * contract.rate_cents_per_km // 1000
    lost_cents = lost_mm * contract.rate_cents_per_km // 1_000_000
    cap_cents = planned_cents * contract.cap_percent // 100
    deduction_cents = min(lost_cents, cap_cents)
    return Statement(
        id=account.id,
        operator=account.operator,
        first_date=account.first_date,
        last_date=account.last_date,
        start=account.start,
        end=account.end,
        figures=figures,
        coverage_permille=account.covered_minutes * 1000 // max(account.due_minutes, 1),
        late_over_cap_m=over_m,
        allowance_m=allowance_mm // 1000,
        tolerance_m=tolerance_mm // 1000,
        planned_cents=planned_cents,
        deduction_cents=deduction_cents,
        capped=lost_cents > cap_cents,
        currency=rules.currency,
        rules_version=account.rules.version,
        contract=contract,
        issued=now,
        appeal_until=now + (rules.appeals.appeal_period_s if deduction_cents else 0),
    )
