"""What is published of proven service: each trip, each line's day, and each operator's period.

They appear only under rules that have a `contract`, once a service day's late reports are due.
"""

from typing import Literal

from msgspec import Struct

from busproof.wire.contract_rules import Contract
from busproof.wire.notice_base import Notice

Ground = Literal[
    "on_time",
    "late",
    "early",
    "frequent",
    "untimed",
    "waived",
    "not_watched",
    "not_seen",
    "position_rejected",
    "unheard",
]
# The words for each, and whether such a stretch is proven, excused or unproven.
GROUNDS: dict[Ground, tuple[Literal["proven", "excused", "unproven"], str]] = {
    "on_time": ("proven", "a bus drove it on time"),
    "late": ("proven", "a bus drove it late"),
    "early": ("proven", "a bus drove it early"),
    "frequent": ("proven", "a bus drove it, and its credit goes by the excess wait there"),
    "untimed": ("proven", "a bus drove it, and no time was promised or the city waived it"),
    "waived": ("excused", "the city waived it"),
    "not_watched": ("excused", "the chain, the city's ticks or the recording did not cover it"),
    "not_seen": (
        "unproven",
        "no fixes show a bus driving it at about its time, beyond those of other trips",
    ),
    "position_rejected": ("unproven", "the positions that show it were rejected"),
    "unheard": ("unproven", "the bus passed a working fixed witness and was not heard"),
}


class Stretch(Struct, frozen=True, omit_defaults=True):
    """Part of a trip, in metres from its first stop, and the share of its value that it earned."""

    from_m: int
    to_m: int
    ground: Ground
    credit_permille: int
    reported_late: bool = False  # The fixes that prove it were stored, and sent later.


class TripProof(Struct, frozen=True):
    """A planned trip. Its `stretches` follow each other, and cover all of it.

    A line with frequencies plans one for each headway, all under one `trip`; with the service
    date, `trip` and `start` name it. `deviation_s` is the worst on a late or early stretch.
    """

    trip: str
    start: int
    end: int
    pattern: int
    deviation_s: int
    stretches: list[Stretch]


class Figures(Struct):
    """Sums over trips, so those of lines and days add up. Distances are in metres.

    planned = proven + excused + unproven. `earned_m` is the distance that is paid for.
    """

    trips_planned: int = 0
    trips_run: int = 0  # At least nine tenths of each is proven.
    planned_m: int = 0
    proven_m: int = 0
    excused_m: int = 0
    unproven_m: int = 0
    earned_m: int = 0
    reported_late_m: int = 0  # Of the proven distance, as are the next three.
    timed_m: int = 0  # That which has published times.
    on_time_m: int = 0
    frequent_m: int = 0  # That which is judged by excess wait.
    excess_wait_s_m: int = 0  # The excess wait on each of those metres, summed.

    def add(self, other: "Figures") -> None:
        for name in self.__struct_fields__:
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def on_time_permille(self) -> int | None:
        return self.on_time_m * 1000 // self.timed_m if self.timed_m else None

    def excess_wait_s(self) -> int | None:
        if not self.frequent_m:
            return None
        return (2 * self.excess_wait_s_m + self.frequent_m) // (2 * self.frequent_m)


class ProofNotice(Notice, frozen=True, tag="proof"):
    """One line's service day, or for a long one some of its trips. `figures` are of `trips`.

    `statement` is the id of the statement that will sum it. `below_floor` says that the line ran
    less than `line_floor_percent` of its day, so that its proven stretches earn nothing.
    """

    statement: str
    operator: str
    line: str
    service_date: str
    timetable_version: int
    rules_version: int
    below_floor: bool
    figures: Figures
    trips: list[TripProof]


class Statement(Notice, frozen=True, tag="statement"):
    """An operator's period, from the service date `first_date` to `last_date`.

    `figures` are the sum of its `proof` notices, but for rounding and two changes.
    `late_over_cap_m` was proven by more late reports than the contract takes, and is now unproven.
    Unproven distance that the allowance covers is now excused. `earned_m` also holds `allowance_m`
    and `tolerance_m`: what those two terms gave back. The deduction is the value of the rest,
    within the cap.

    `coverage_permille` is the share of the planned bus-minutes in which as many buses reported.
    A deduction above 0 is appealed, ruled on and settled under `id`, as a fine is.
    """

    id: str
    operator: str
    first_date: str
    last_date: str
    start: int  # When its first planned trip was due to start, and its last to end.
    end: int
    figures: Figures
    coverage_permille: int
    late_over_cap_m: int
    allowance_m: int
    tolerance_m: int
    planned_cents: int
    deduction_cents: int
    capped: bool
    currency: str
    rules_version: int
    contract: Contract
    issued: int
    appeal_until: int
