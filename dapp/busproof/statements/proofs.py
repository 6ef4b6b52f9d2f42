"""Write down what a line's trips earned, as `proof` notices and in its operator's account."""

from itertools import pairwise
from typing import get_args

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.city.network import Network
from busproof.statements.credit import GROUND, IS_EXCUSED, IS_PROVEN
from busproof.statements.period import Account
from busproof.statements.plan import BY_LATE_REPORT, PAID_ANYWAY, Plan
from busproof.wire.statement_notices import Figures, Ground, Stretch, TripProof

_RUN_PERCENT = 90  # Of a trip, for it to count as run. A detour leaves it a trip that was run.
_TRIPS_MAX = 200  # In one notice.
_NAMES: tuple[Ground, ...] = get_args(Ground)


def is_below_floor(plans: list[Plan], floor_percent: int) -> bool:
    planned_m = sum(int(plan.bounds_m[-1]) * len(plan.departures) for plan in plans)
    run_m = sum(_metres(plan, (IS_PROVEN | IS_EXCUSED)[plan.ground]).sum() for plan in plans)
    return bool(run_m * 100 < planned_m * floor_percent)


def proofs_of(
    plan: Plan, below_floor: bool, network: Network, account: Account
) -> list[tuple[Figures, list[TripProof]]]:
    """The plan's trips in groups that fit a notice, each with its figures."""
    proven, excused = IS_PROVEN[plan.ground], IS_EXCUSED[plan.ground]
    if below_floor:
        plan.permille[plan.marks != PAID_ANYWAY] = 0
    reported_late = plan.marks == BY_LATE_REPORT
    on_time, frequent = plan.ground == GROUND["on_time"], plan.ground == GROUND["frequent"]
    unpunctual = (plan.ground == GROUND["late"]) | (plan.ground == GROUND["early"])
    earned_mm = _metres(plan, ints(plan.permille))
    account.earned_mm += int(earned_mm.sum())
    account.earned_late_mm += int(_metres(plan, plan.permille * ints(reported_late)).sum())
    for permille in [] if below_floor else np.unique(plan.permille[unpunctual]).tolist():
        alike = unpunctual & (plan.permille == permille)
        account.unpunctual_m[permille] += int(_metres(plan, alike).sum())

    length_m, proven_m = int(plan.bounds_m[-1]), _metres(plan, proven)
    by_trip = {
        "trips_planned": np.ones(len(proven_m), np.int64),
        "trips_run": ints(proven_m * 100 >= length_m * _RUN_PERCENT),
        "planned_m": np.full(len(proven_m), length_m),
        "proven_m": proven_m,
        "excused_m": _metres(plan, excused),
        "unproven_m": _metres(plan, ~proven & ~excused),
        "earned_m": earned_mm // 1000,
        "reported_late_m": _metres(plan, reported_late),
        "timed_m": _metres(plan, on_time | unpunctual),
        "on_time_m": _metres(plan, on_time),
        "frequent_m": _metres(plan, frequent),
        "excess_wait_s_m": _metres(plan, frequent * plan.excess_wait_s),
    }
    trips, groups = _trips(plan, network), []
    for first in range(0, len(trips), _TRIPS_MAX):
        rows = slice(first, first + _TRIPS_MAX)
        figures = Figures(**{name: int(column[rows].sum()) for name, column in by_trip.items()})
        account.add(figures, trips[rows])
        groups.append((figures, trips[rows]))
    return groups


def _metres(plan: Plan, weights: Ints | Flags) -> Ints:
    """For each trip, the sum of its links' lengths, each times its weight."""
    return ints((weights * np.diff(plan.bounds_m)).sum(axis=1))


def _trips(plan: Plan, network: Network) -> list[TripProof]:
    # Excess wait differs at every link, so a frequent stretch shows its mean credit.
    permille = np.where(plan.ground == GROUND["frequent"], 0, plan.permille)
    reported_late = plan.marks == BY_LATE_REPORT
    changes = np.zeros(plan.ground.shape, np.bool_)
    for table in (plan.ground, permille, reported_late):
        changes[:, 1:] |= table[:, 1:] != table[:, :-1]
    earned_mm = (plan.permille * np.diff(plan.bounds_m)).cumsum(axis=1)
    bounds_m, trips = plan.bounds_m.tolist(), []
    rows = zip(plan.departures.trip.tolist(), plan.departures.start.tolist(), strict=True)
    for row, (trip, start) in enumerate(rows):
        stretches, sums_mm = [], [0, *earned_mm[row].tolist()]
        for first, end in pairwise([0, *np.flatnonzero(changes[row]).tolist(), len(plan.links)]):
            if length_m := bounds_m[end] - bounds_m[first]:
                credit = (sums_mm[end] - sums_mm[first]) // length_m
                ground, late = _NAMES[plan.ground[row, first]], bool(reported_late[row, first])
                stretches.append(Stretch(bounds_m[first], bounds_m[end], ground, credit, late))
        span, deviation_s = (
            (start, start + int(network.trip_duration_s[trip])),
            plan.deviation_s[row],
        )
        trips.append(
            TripProof(network.trip_id(trip), *span, plan.pattern, int(deviation_s), stretches)
        )
    return trips
