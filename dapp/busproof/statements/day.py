"""Sum one service day, over as many inputs as it takes: plan it, credit each link, and publish."""

from collections import defaultdict, deque
from collections.abc import Callable

import numpy as np

from busproof.arithmetic.columns import Ints, first_of_each, ints, paired
from busproof.city.registry import NO_OPERATOR
from busproof.epochs.epoch import Budget
from busproof.statements.credit import EARLY_S_MAX, GROUND, WAIVED, Slots, credit_link
from busproof.statements.plan import BY_LATE_REPORT, PAID_ANYWAY, Departures, Plan, Watched
from busproof.statements.store import REPORTED_LATE, Store, Stored, shelf_of
from busproof.tracking.streets import Streets
from busproof.tracking.ways import LINK_BITS
from busproof.wire import admin
from busproof.wire.contract_rules import Contract

WaiversOf = Callable[[str, int], list[admin.Waive]]  # By a line's id and a timetable's version.
_WORK_PER_PLAN = 15
_WORK_PER_LINK = 12
_SLOTS_PER_UNIT = 3


class DaySum:
    """`keep_from` is the time from which a drive that proves nothing today may do so tomorrow."""

    def __init__(
        self,
        departures: Departures,
        streets: Streets,
        contract: Contract,
        watched: Watched,
        keep_from: int,
        line_operator: Ints,
    ) -> None:
        self._streets, self._contract, self._watched = streets, contract, watched
        self._line_operator = line_operator
        self._keep_from = keep_from - EARLY_S_MAX
        network = streets.network
        pattern = network.trip_pattern[departures.trip]
        ends = departures.start + network.trip_duration_s[departures.trip]
        self._until = int(ends.max(initial=0)) + 2 * contract.late[-1].up_to_s + 3600
        starts = np.flatnonzero(first_of_each(pattern))
        parts = np.split(np.arange(len(pattern)), starts)[1:]
        self._unplanned = deque(departures.take(rows) for rows in parts)
        self._plans: list[Plan] = []
        self._operators: list[int] = []
        self._uses: Ints | None = None  # Rows: operator and link, plan, column. Sorted.
        self._used = 0
        self._shelf, self._drives, self._spent = -1, Stored.none(), np.zeros(0, np.bool_)

    def advance(self, store: Store, waivers_of: WaiversOf, budget: Budget) -> bool:
        """True once every link is credited."""
        while self._unplanned and budget.left > 0:
            self._plan(self._unplanned.popleft(), waivers_of, budget)
        if self._unplanned:
            return False
        if self._uses is None:
            self._uses = self._list_uses()
        key = self._uses[0]
        while self._used < len(key) and budget.left > 0:
            end = int(key.searchsorted(key[self._used], "right"))
            operator, link = divmod(int(key[self._used]), 1 << LINK_BITS)
            self._open_shelf(shelf_of(operator, link), store)
            self._credit(link, self._uses[1:, self._used : end].T.tolist(), budget)
            self._used = end
            if end == len(key) or shelf_of(*divmod(int(key[end]), 1 << LINK_BITS)) != self._shelf:
                rest = self._drives.take(~self._spent & (self._drives.left_by >= self._keep_from))
                store.put(np.full(len(rest), operator), rest)
        return self._used == len(key)

    def lines(self) -> deque[tuple[int, list[Plan]]]:
        """Each line's operator, and its patterns' plans."""
        by_line: defaultdict[tuple[int, int], list[Plan]] = defaultdict(list)
        for operator, plan in zip(self._operators, self._plans, strict=True):
            by_line[int(self._streets.network.line[plan.pattern]), operator].append(plan)
        return deque((operator, plans) for (_, operator), plans in sorted(by_line.items()))

    def _plan(self, departures: Departures, waivers_of: WaiversOf, budget: Budget) -> None:
        network = self._streets.network
        pattern = int(network.trip_pattern[departures.trip[0]])
        line = network.lines[network.line[pattern]]
        timings = len(np.unique(network.trip_timing[departures.trip]))
        budget.spend(_WORK_PER_PLAN + 4 * timings)
        operator = int(self._line_operator[network.line[pattern]])
        # A pattern of a few metres has no two posts, and a line with no operator nobody to pay.
        if (
            operator != NO_OPERATOR
            and np.diff(self._streets.chain_first[pattern : pattern + 2])[0] > 2
        ):
            waivers = waivers_of(line.id, network.version)
            self._plans.append(Plan(pattern, departures, self._streets, waivers))
            self._operators.append(operator)

    def _list_uses(self) -> Ints:
        parts = [np.zeros((3, 0), np.int64)]
        for row, (operator, plan) in enumerate(zip(self._operators, self._plans, strict=True)):
            key, column = paired(ints(operator), plan.links, LINK_BITS), np.arange(len(plan.links))
            parts.append(np.stack((key, np.full(len(key), row), column)))
        uses = np.concatenate(parts, axis=1)
        return ints(uses[:, np.argsort(uses[0], kind="stable")])

    def _open_shelf(self, shelf: int, store: Store) -> None:
        if shelf != self._shelf:
            self._shelf, self._drives = shelf, store.take(shelf, self._until)
            self._spent = np.zeros(len(self._drives), np.bool_)

    def _credit(self, link: int, uses: list[list[int]], budget: Budget) -> None:
        """All of one operator's trips on the link share its drives, whatever their lines."""
        parts = [self._plans[row].slots(at, self._watched, self._contract) for row, at in uses]
        slots = Slots.none().join(*parts)
        budget.spend(_WORK_PER_LINK + 2 * len(uses) + len(slots) // _SLOTS_PER_UNIT)
        order = np.argsort(slots.due, kind="stable")
        first, end = self._drives.link.searchsorted((link, link + 1))
        drives = self._drives.take(np.arange(first, end))
        slots = slots.take(order)
        credits, wait_s = credit_link(slots, drives, self._contract)
        # A bus that is late for today's last trip may be on time for tomorrow's first.
        is_spent = (
            (credits.drive >= 0) & (credits.ground != GROUND["late"]) & (slots.excuse < WAIVED)
        )
        self._spent[first + credits.drive[is_spent]] = True

        rank, done = np.argsort(order, kind="stable"), 0
        is_late = np.append(drives.standing == REPORTED_LATE, False)[credits.drive]
        marks = np.where(slots.excuse >= WAIVED, PAID_ANYWAY, np.where(is_late, BY_LATE_REPORT, 0))
        for (row, at), part in zip(uses, parts, strict=True):
            own = rank[done : done + len(part)]
            self._plans[row].record(at, credits.take(own), marks[own], wait_s)
            done += len(part)
