"""Statements, as the state machine sees them: read each minute, sum each day, close each period."""

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np
from msgspec import UNSET

from busproof.arithmetic.columns import Flags, Ints, first_of_each, ints
from busproof.city.registry import NO_OPERATOR, VEHICLE, Registry
from busproof.city.rulebook import Rulebook
from busproof.epochs.epoch import Budget, Epoch
from busproof.statements import proofs
from busproof.statements.accounts import OpenAccounts
from busproof.statements.day import DaySum, WaiversOf
from busproof.statements.evidence import Evidence, Lies
from busproof.statements.late_reports import WAIT_S, LateReports
from busproof.statements.plan import (
    Plan,
    departure_count,
    departures_of,
    plans_bytes,
)
from busproof.statements.terms import DAY_S, MARGIN_S, ContractTerm, Day
from busproof.statements.witnessing import Minutes
from busproof.tracking.days import ServiceDay
from busproof.tracking.drives import ON_DETOUR, Fixes
from busproof.tracking.watch import FOREVER, Watch
from busproof.trust.votes import reach_dm
from busproof.wire.contract_rules import Contract
from busproof.wire.notices import RulesNotice
from busproof.wire.remarks import Mark
from busproof.wire.statement_notices import ProofNotice, Statement
from busproof.wire.succession import RetiredNotice

_TERMS_MAX = 4  # Timetables that wait for late reports. With more, the oldest is excused.
_TERMS_KEPT_MAX = 12  # Past this or the next, the oldest is forgotten with its unsummed days.
_TERMS_BYTES_MAX = 1_500_000_000  # By `ContractTerm.size_bytes`.
_DEPARTURES_MAX = 1_500_000  # In one day, of 24 bytes each. A larger day is left out.
_PLANS_BYTES_MAX = 160_000_000  # Likewise: some 15 million km in one day.
_WORK_PER_DAY = 100
_WORK_PER_LATE_LOT = 3000
_TRIPS_PER_UNIT = 100


@dataclass
class _Retirement:
    """Nothing from `since` on is planned here. Late reports count if they came by `asked`."""

    since: int
    asked: int
    is_done: bool = False


class Statements:
    def __init__(self, deployment: bytes, registry: Registry, rulebook: Rulebook) -> None:
        self._registry, self._rulebook = registry, rulebook
        self.late = LateReports()
        self._lies = Lies()
        self._minutes = Minutes()
        self._terms: deque[ContractTerm] = deque()
        self.accounts = OpenAccounts(deployment, rulebook)
        self._not_before = 0
        self._retirement: _Retirement | None = None
        self.has_backlog = False
        self.is_at_rest = False  # Then `advance` has nothing to do until more has been judged.

    def oldest_timetable(self) -> int | None:
        """The earliest version that is still needed."""
        return self._terms[0].watch.network.version if self._terms else None

    def follow(
        self,
        epoch: Epoch,
        watch: Watch | None,
        rejected: Flags,
        confirmed: Flags,
        lies_began: dict[int, int],
    ) -> None:
        """Take in a minute. The flags go by report, and are the position checks' verdicts."""
        time, reports = epoch.minute * 60, epoch.reports
        if (term := self._term_at(time, watch)) is None:
            return
        self._lies.record(reports.device, rejected, confirmed, lies_began, time)
        self._minutes.record(epoch, term.contract.witnesses)
        report = reports.fix_report
        announced = epoch.marked(Mark.DETOUR) & (epoch.rules.timetable.announcing_is_enough is True)
        places = reports.fix_time, reports.fix_lat_e5, reports.fix_lon_e5
        fixes = Fixes(reports.device[report], *places, np.where(announced, ON_DETOUR, 0)[report])
        of_vehicle = self._registry.kind[reports.device] == VEHICLE
        self.late.note_live(fixes.take(of_vehicle[report]), term.contract.bridge_s)
        in_service = of_vehicle & ~epoch.marked(Mark.OUT_OF_SERVICE)
        term.evidence.add_live(time + 60, fixes.take(in_service[report]))

    def advance(
        self,
        time: int,
        now: int,
        watch: Watch | None,
        waivers_of: WaiversOf,
        budget: Budget,
        not_assessed: Counter[str],
    ) -> list[ProofNotice | Statement | RetiredNotice]:
        """Do what is due by `time`, the end of the last judged minute, within the budget."""
        self._term_at(time - 60, watch)
        self.has_backlog = False
        self._shed_terms(not_assessed)
        if self.late.is_due(time) and not any(t.evidence.has_unread for t in self._terms):
            self._take_late_reports(time, budget, not_assessed)
        published: list[ProofNotice | Statement | RetiredNotice] = []
        for term in self._terms:
            self._open_days(term, min(time, term.until), budget, not_assessed)
            is_read = term.evidence.read(time, term.contract, self._registry, budget)
            self.late.note_bridged(term.evidence.take_bridged())
            if is_read:
                if term.evidence.has_a_lot_to_keep(time):
                    self._keep_drives(term, time, budget)
                published += self._sum_days(term, time, waivers_of, budget, not_assessed)
            else:
                self.has_backlog = True
        self.has_backlog |= self.late.is_due(time)
        while self._terms and self._terms[0].until <= time and not self._terms[0].days:
            self._terms.popleft()
        if self._retirement is None:
            if not self.has_backlog:
                waiting = min((t.days[0].date for t in self._terms if t.days), default=None)
                published += self.accounts.close(time, now, waiting)
        elif not (self._terms or self._retirement.is_done):
            self._retirement.is_done = True
            published.append(RetiredNotice(self.accounts.hand_over()))
        self.is_at_rest = not (self.has_backlog or self._retirement or len(self._terms) > 1)
        return published

    def retire(self, since: int, now: int) -> None:
        """The city is moving: sum the days that wait, and leave the periods to the successor."""
        self._retirement = self._retirement or _Retirement(since, now)
        self.is_at_rest = False

    def stay(self, now: int) -> None:
        if self._retirement:
            self._retirement, self._not_before = None, now

    def abandon(self, time: int) -> None:
        """After a fault, forget the days not yet summed: it loses deductions, and makes none."""
        self._terms.clear()
        self.late, self._not_before, self.has_backlog = LateReports(), time, False
        self.is_at_rest = False

    def _term_at(self, time: int, watch: Watch | None) -> ContractTerm | None:
        """End the term if its timetable or contract has gone, and begin one if there is both."""
        for part in (self.late, self._lies):
            part.grow(len(self._registry))
        rules = self._rulebook.at(time)
        contract = _contract_of(rules)
        term = self._terms[-1] if self._terms and self._terms[-1].until == FOREVER else None
        if retirement := self._retirement:
            for each in self._terms:
                each.until = min(each.until, retirement.since)
            return None
        if term and (contract is None or watch is not term.watch):
            ends = watch.since if watch and contract else rules.effective_from
            term.until, term = min(ends, time + 60), None
        if contract is None or watch is None:
            return None
        if term is None:
            since = max(watch.since, rules.effective_from, self._not_before)
            term = ContractTerm(watch, Evidence(watch.network, watch.clock), contract, since)
            term.next_day = int(watch.network.day_start.searchsorted(since - 2 * DAY_S))
            self._terms.append(term)
        term.contract = contract
        return term

    def _shed_terms(self, not_assessed: Counter[str]) -> None:
        """To forget a day loses deductions, and makes none."""
        terms = self._terms
        while len(terms) > 1 and (
            len(terms) > _TERMS_KEPT_MAX or sum(t.size_bytes for t in terms) > _TERMS_BYTES_MAX
        ):
            not_assessed["day_too_large"] += len(terms.popleft().days)

    def _take_late_reports(self, time: int, budget: Budget, not_assessed: Counter[str]) -> None:
        budget.spend(_WORK_PER_LATE_LOT)
        rules = self._rulebook.at(time).rules
        bridge_s = (self._terms[-1].contract if self._terms else Contract()).bridge_s
        lot = self.late.take(time, self._minutes, bridge_s, reach_dm(rules.positions), not_assessed)
        lot = [fixes.take(self._registry.kind[fixes.device] == VEHICLE) for fixes in lot]
        lot = [fixes for fixes in lot if len(fixes)]
        for fixes in lot:
            stored = fixes.device[fixes.marks & ~ON_DETOUR == 0]
            operators = self._registry.operator[stored[first_of_each(stored)]]
            self._minutes.count(int(fixes.time[0]) // 60, operators)
        for term in self._terms:
            term.evidence.add_late([f for f in lot if term.since <= f.time[0] < term.until])

    def _keep_drives(self, term: ContractTerm, time: int, budget: Budget) -> None:
        witnessed = self._minutes if term.contract.witnesses else None
        range_m = self._rulebook.at(term.watch.clock.now).rules.positions.radio_range_m
        term.evidence.keep(time, self._lies, witnessed, range_m, self._registry, budget)

    def _open_days(
        self, term: ContractTerm, time: int, budget: Budget, not_assessed: Counter[str]
    ) -> None:
        network = term.watch.network
        while term.next_day < len(network.days) and network.day_start[term.next_day] <= time:
            if budget.left <= 0:
                self.has_backlog = True
                return
            budget.spend(_WORK_PER_DAY + len(network.trip_key) // _TRIPS_PER_UNIT)
            position, term.next_day = term.next_day, term.next_day + 1
            rules = self._rulebook.at(max(network.days[position].start, term.since))
            if contract := _contract_of(rules):
                day = ServiceDay(network, position)
                if departure_count(day, network) > _DEPARTURES_MAX:
                    not_assessed["day_too_large"] += 1
                    continue
                every = departures_of(day, network, contract)
                end = every.start + network.trip_duration_s[every.trip]
                owed = every.start >= max(term.since, contract.start)
                owed &= end <= (contract.end or FOREVER)
                if owed.any():
                    span = int(end[owed].max()), day.start + DAY_S - MARGIN_S
                    planned, operators = every.take(owed), term.watch.line_operators()
                    term.days.append(Day(day.date, rules, contract, planned, *span, operators))
        for each in term.days:
            if not each.has_ended and min(each.end, term.until) <= time:
                each.has_ended = True
                each.line_operator[each.line_operator != term.watch.line_operators()] = NO_OPERATOR

    def _sum_days(
        self,
        term: ContractTerm,
        time: int,
        waivers_of: WaiversOf,
        budget: Budget,
        not_assessed: Counter[str],
    ) -> list[ProofNotice]:
        published: list[ProofNotice] = []
        while term.days:
            day = term.days[0]
            if not (day.sum or self._is_due(term, day, time)):
                if term is not self._terms[0] or len(self._terms) <= _TERMS_MAX:
                    break
                term.evidence.unread_until = FOREVER  # It cannot wait for its late reports.
            if day.sum is None:
                self._keep_drives(term, FOREVER if term.until <= time else time, budget)
                departures = day.departures.take(day.departures.start < term.until)
                streets, watched = term.evidence.streets, term.watched(day)
                day.plans_bytes = plans_bytes(departures, streets)
                if day.plans_bytes > _PLANS_BYTES_MAX:
                    not_assessed["day_too_large"] += 1
                    term.days.popleft()
                    continue
                day.sum = DaySum(
                    departures, streets, day.contract, watched, day.next_start, day.line_operator
                )
            if day.lines is None:
                if not day.sum.advance(term.evidence.store, waivers_of, budget):
                    self.has_backlog = True
                    break
                day.lines = day.sum.lines()
                self._count_coverage(term, day, day.lines)
            while day.lines and budget.left > 0:
                published += self._publish_line(term, day, *day.lines.popleft(), budget)
            if day.lines:
                self.has_backlog = True
                break
            self.accounts.summed_until = max(self.accounts.summed_until, term.days.popleft().date)
        self._forget(term, time)
        return published

    def _is_due(self, term: ContractTerm, day: Day, time: int) -> bool:
        if self._retirement:
            is_all_in = time >= self._retirement.asked + WAIT_S or not self.late.is_due(FOREVER)
            return is_all_in and not self.late.is_due(time)
        days = max(day.contract.late_report_days, term.contract.late_report_days)
        waits_s = day.contract.late[-1].up_to_s + days * DAY_S
        return time >= min(day.end, term.until) + waits_s + MARGIN_S and not self.late.is_due(time)

    def _count_coverage(
        self, term: ContractTerm, day: Day, lines: deque[tuple[int, list[Plan]]]
    ) -> None:
        first = int(day.departures.start.min()) // 60
        minutes = range(first, day.end // 60 + 1)
        steps: dict[int, Ints] = {}  # By operator: the change, each minute, in the buses due.
        for operator, plans in lines:
            step = steps.setdefault(operator, np.zeros(len(minutes) + 1, np.int64))
            for trips in (plan.departures for plan in plans):
                end = trips.start + term.watch.network.trip_duration_s[trips.trip]
                np.add.at(step, trips.start // 60 - first, 1)
                np.add.at(step, end // 60 - first, -1)
        for operator, step in steps.items():
            account, due = (
                self.accounts.of(self._registry.operator_ids[operator], day),
                ints(step.cumsum()[:-1]),
            )
            account.due_minutes += int(due.sum())
            reporting = self._minutes.reporting(operator, minutes)
            account.covered_minutes += int(np.minimum(due, reporting).sum())

    def _publish_line(
        self, term: ContractTerm, day: Day, operator: int, plans: list[Plan], budget: Budget
    ) -> list[ProofNotice]:
        network, account = (
            term.watch.network,
            self.accounts.of(self._registry.operator_ids[operator], day),
        )
        budget.spend(sum(20 + 2 * len(plan.departures) for plan in plans))
        line = network.lines[network.line[plans[0].pattern]].id
        below_floor = proofs.is_below_floor(plans, day.contract.line_floor_percent)
        names = account.id, account.operator, line, day.date, network.version, day.rules.version
        return [
            ProofNotice(*names, below_floor, figures, trips)
            for plan in plans
            for figures, trips in proofs.proofs_of(plan, below_floor, network, account)
        ]

    def _forget(self, term: ContractTerm, time: int) -> None:
        if not (term.days and term.days[0].sum):
            term.evidence.store.forget_before(term.needed_from(time))
        self._minutes.forget_before(min(each.needed_from(time) for each in self._terms))


def _contract_of(rules: RulesNotice) -> Contract | None:
    """While some of the fleet is not connected, what is missing cannot be deducted."""
    contract = rules.rules.contract
    return None if contract is UNSET or not rules.rules.timetable.judge_absence else contract
