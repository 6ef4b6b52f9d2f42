"""The rules that a city publishes. Every field has a default."""

from typing import Annotated

from msgspec import UNSET, Meta, UnsetType

from busproof.wire.contract_rules import Contract
from busproof.wire.position_rules import PositionRules
from busproof.wire.types import Cents, Name, Strict

_Seconds = Annotated[int, Meta(ge=0, le=3600)]
_Period = Annotated[int, Meta(ge=60, le=90 * 86_400)]


class Band(Strict, frozen=True):
    """The fine for a line that delivers less than this share of a day's planned distance."""

    below_percent: Annotated[int, Meta(ge=1, le=100)]
    amount_cents: Cents


class Tariff(Strict, frozen=True):
    """The amount of each kind of fine. A kind whose amount is 0 is not fined."""

    off_route_cents: Cents = 100_00
    late_cents: Cents = 50_00
    early_cents: Cents = 50_00
    missed_trip_cents: Cents = 200_00
    headway_gap_cents: Cents = 100_00
    false_position_cents: Cents = 500_00
    impossible_move_cents: Cents = 300_00
    service_shortfall: Annotated[tuple[Band, ...], Meta(max_length=10)] = (
        Band(60, 500_00),
        Band(40, 1000_00),
    )


class TimetableRules(Strict, frozen=True):
    off_route_m: Annotated[int, Meta(ge=20, le=2000)] = 100
    off_route_s: _Seconds = 90
    late_s: _Seconds = 300
    early_s: _Seconds = 60
    # Around a trip's first and last stop, where buses turn and lay over.
    terminal_m: Annotated[int, Meta(ge=0, le=2000)] = 250
    # Whether the reports are those of the whole fleet, so that absence means something.
    judge_absence: bool = True
    missed_after_s: _Seconds = 1800
    headway_percent: Annotated[int, Meta(ge=100, le=1000)] = 200
    # Whether a detour that the feed announces goes unfined. Set either way, each gets a notice.
    announcing_is_enough: bool | UnsetType = UNSET
    publish_faults: bool | UnsetType = UNSET  # A notice for each fault in a feed, when it ends.


class AppealRules(Strict, frozen=True):
    appeal_period_s: _Period = 14 * 86_400
    ruling_deadline_s: _Period = 14 * 86_400


class Rules(Strict, frozen=True):
    city_name: Name = ""
    timezone: Name = ""  # For display only. Empty: the timetable's.
    currency: Annotated[str, Meta(pattern="^[A-Z]{3}$", max_length=3)] = "USD"
    grace_s: Annotated[int, Meta(ge=30, le=600)] = 120
    # How far a fix may lie ahead of the block that carries it.
    clock_ahead_s: Annotated[int, Meta(ge=0, le=120)] = 30
    timetable: TimetableRules = TimetableRules()
    positions: PositionRules = PositionRules()
    tariff: Tariff = Tariff()
    appeals: AppealRules = AppealRules()
    contract: Contract | UnsetType = UNSET
    checkpoints: bool | UnsetType = UNSET  # Whether each day's state hash is published.
