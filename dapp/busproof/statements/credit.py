"""What the drives of one link earn: which planned trip each proves, and with what credit."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, spread, starts_of
from busproof.arithmetic.tables import Rows
from busproof.statements import excess_wait
from busproof.statements.matching import best_in_order
from busproof.statements.store import REJECTED, REPORTED_LATE, UNHEARD, Stored
from busproof.wire.contract_rules import Contract
from busproof.wire.statement_notices import GROUNDS, Ground

GROUND: dict[Ground, int] = {name: code for code, name in enumerate(get_args(Ground))}
IS_PROVEN, IS_EXCUSED = (
    np.array([GROUNDS[name][0] == state for name in GROUND]) for state in ("proven", "excused")
)
TIMED, FREQUENT, UNTIMED = range(3)
NO_EXCUSE, TIMES_WAIVED, WAIVED, NOT_WATCHED = range(4)
EARLY_S_MAX = 900  # A bus that is earlier than this is not that trip.
_UNCERTAIN_S = 600  # More than a drive's two times, and a slot's, can differ from their middles.
_CANDIDATES_MAX = 64  # Drives for one slot: the nearest in time. It bounds the work.


@dataclass(frozen=True)
class Slots(Rows):
    """The trips that are planned on one link, by when each is due to leave it."""

    due: Ints
    kind: Ints
    headway_s: Ints  # Of a frequent one.
    not_before: Ints  # Between timepoints, the timetable promises only this much.
    not_after: Ints
    length_m: Ints
    excuse: Ints
    under_way: Ints  # True if the trip is proven on a link next to this one.


@dataclass(frozen=True)
class Credits(Rows):
    """By slot. `drive` is -1 where none proves it."""

    drive: Ints
    ground: Ints
    permille: Ints
    deviation_s: Ints


def credit_link(slots: Slots, drives: Stored, contract: Contract) -> tuple[Credits, int]:
    """Each slot's credit, and the link's excess wait in seconds. Both come in order of time."""
    slot, drive = _candidates(slots, drives, contract)
    ground, percent, deviation_s = _punctuality(slots.take(slot), drives.take(drive), contract)
    standing, excused = drives.standing[drive], slots.excuse[slot] >= WAIVED
    # A slot that is paid anyway leaves its drive to others, unless a bus was plainly seen on it.
    excused &= (slots.excuse[slot] == WAIVED) | (ground != GROUND["on_time"])
    credits = Credits(*ints([[-1], [GROUND["not_seen"]], [0], [0]]).repeat(len(slots), axis=1))
    credits.ground[slot[standing == UNHEARD]] = GROUND["unheard"]
    credits.ground[slot[standing == REJECTED]] = GROUND["position_rejected"]
    credits.ground[slots.excuse == WAIVED] = GROUND["waived"]
    credits.ground[slots.excuse == NOT_WATCHED] = GROUND["not_watched"]
    credits.permille[slots.excuse >= WAIVED] = 1000

    # The money comes first. Then more slots proven, and by live reports. Then, so that one bus
    # stays one trip, a trip that is under way; and last the nearest in time.
    gain = np.where(excused, 0, percent * slots.length_m[slot])
    minutes_off = np.minimum(np.abs(drives.left_by[drive] - slots.due[slot]) // 60, 63)
    worth = (gain << 43) + (1 << 31) + (ints(standing != REPORTED_LATE) << 19) - minutes_off
    worth += slots.under_way[slot] * 64
    # A late report would add nothing to a slot that is paid anyway, and would use up the cap.
    adds_nothing = (standing == REPORTED_LATE) & (slots.excuse[slot] >= WAIVED)
    usable = np.flatnonzero((standing <= REPORTED_LATE) & ~adds_nothing)
    first = starts_of(ints(np.bincount(slot[usable], minlength=len(slots))))
    chosen = usable[best_in_order(first.tolist(), drive[usable].tolist(), worth[usable].tolist())]
    proven = slot[chosen]
    credits.drive[proven], credits.ground[proven] = drive[chosen], ground[chosen]
    credits.permille[proven], credits.deviation_s[proven] = (
        percent[chosen] * 10,
        deviation_s[chosen],
    )

    if not (slots.kind == FREQUENT).any():
        return credits, 0
    wait = excess_wait.on_link(
        slots.due,
        np.where(slots.kind == FREQUENT, slots.headway_s, 0),
        slots.excuse != NO_EXCUSE,
        credits.drive >= 0,
        drives.take(drives.standing <= REPORTED_LATE),
    )
    by_wait = (credits.ground == GROUND["frequent"]) & (slots.excuse == NO_EXCUSE)
    credits.permille[by_wait] = excess_wait.credit_permille(wait.at_least_ms, contract)
    return credits, wait.likely_s


def _candidates(slots: Slots, drives: Stored, contract: Contract) -> tuple[Ints, Ints]:
    """Pairs (slot, drive) in which the drive is neither too early nor too late to be that trip."""
    early_s = np.maximum(slots.headway_s, EARLY_S_MAX)
    late_s = np.maximum(slots.headway_s, contract.late[-1].up_to_s)
    time = (drives.left_after + drives.left_by) // 2
    nearest = time.searchsorted(slots.due)
    first = time.searchsorted(slots.due - early_s - _UNCERTAIN_S)
    end = time.searchsorted(slots.not_after + late_s + _UNCERTAIN_S)
    first = np.maximum(first, nearest - _CANDIDATES_MAX // 2)
    slot, rank = spread(np.minimum(end, nearest + _CANDIDATES_MAX // 2) - first)
    drive = first[slot] + rank
    fits: Flags = drives.left_after[drive] >= (slots.due - early_s)[slot]
    fits &= drives.left_by[drive] <= (slots.not_after + late_s)[slot]
    return slot[fits], drive[fits]


def _punctuality(slots: Slots, drives: Stored, contract: Contract) -> tuple[Ints, Ints, Ints]:
    """The ground, the percent and the deviation that each drive would give its slot."""
    late_s = drives.left_by - slots.not_after
    band = ints([band.up_to_s for band in contract.late]).searchsorted(late_s)
    percent = ints([band.credit_percent for band in contract.late]).take(band, mode="clip")
    ground = np.where(band == 0, GROUND["on_time"], GROUND["late"])
    deviation_s = np.where(band == 0, 0, drives.left_by - slots.due)

    early = drives.left_after < slots.not_before - contract.early_s
    percent[early] = np.minimum(percent[early], contract.early_percent)
    ground[early], deviation_s[early] = GROUND["early"], (drives.left_after - slots.due)[early]

    not_timed = (slots.kind != TIMED) | (
        (slots.excuse != NO_EXCUSE) & (ground != GROUND["on_time"])
    )
    ground[not_timed], deviation_s[not_timed] = GROUND["untimed"], 0
    ground[slots.kind == FREQUENT] = GROUND["frequent"]
    percent[not_timed | (slots.excuse != NO_EXCUSE)] = 100
    return ground, percent, deviation_s
