"""The terms on which proven service is paid. Rules without them make no statements."""

from typing import Annotated, Literal

from msgspec import Meta

from busproof.wire.types import Strict, UnixTime

LATE_REPORT_DAYS_MAX = 3
_Percent = Annotated[int, Meta(ge=0, le=100)]
_Seconds = Annotated[int, Meta(ge=0, le=3600)]


class LateBand(Strict, frozen=True):
    """The share of its value that service earns when it is no later than this."""

    up_to_s: _Seconds
    credit_percent: _Percent


class Contract(Strict, frozen=True):
    """What proves service changes at once. The rest holds for a service day that has begun."""

    rate_cents_per_km: Annotated[int, Meta(ge=0, le=10**8)] = 5_00
    period: Literal["day", "week", "four_weeks", "month"] = "month"
    # Only trips that are due wholly between these times are planned. An end of 0 is none.
    start: UnixTime = 0
    end: UnixTime = 0

    # What proves service.
    corridor_m: Annotated[int, Meta(ge=20, le=300)] = 110
    bridge_s: Annotated[int, Meta(ge=60, le=600)] = 240
    bridge_km_h: Annotated[int, Meta(ge=20, le=200)] = 60  # Or twice the timetable's pace.
    witnesses: bool = False  # Whether a bus with a radio must be heard by the fixed witnesses.
    late_report_days: Annotated[int, Meta(ge=0, le=LATE_REPORT_DAYS_MAX)] = 2
    late_report_percent: _Percent = 10  # Of a period's planned distance.

    # What it earns. The first band is "on time", and service later than the last is unproven.
    late: Annotated[tuple[LateBand, ...], Meta(min_length=1, max_length=8)] = (
        LateBand(300, 100),
        LateBand(600, 75),
        LateBand(1800, 50),
    )
    early_s: Annotated[int, Meta(ge=0, le=900)] = 60
    early_percent: _Percent = 50
    # Timed trips that follow each other this closely are judged by excess wait, like frequencies.
    frequent_headway_s: _Seconds = 0
    excess_wait_s: _Seconds = 0  # The standard, up to which nothing is lost.
    excess_wait_percent: _Percent = 10  # Lost for each minute beyond it.
    excess_wait_floor_percent: _Percent = 50
    line_floor_percent: _Percent = 0  # A line that runs less of a day's distance earns nothing.

    # What is forgiven.
    excuse_unticked: bool = True  # The time in which the chain or the city's ticks were down.
    allowance_permille: Annotated[int, Meta(ge=0, le=1000)] = 1  # Of a period's planned distance.
    on_time_percent: _Percent = 100  # The target. The worst of the rest is paid as if on time.
    cap_percent: _Percent = 100  # The most of a period's planned value that is deducted.
    # Whether a breach whose tariff is 0 is still published, as a fine of no amount.
    publish_unpriced: bool = True
