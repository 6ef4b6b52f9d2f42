"""What a statement's trip is called in an appeal, and what it lost. The commands use it too."""

from datetime import UTC, datetime, tzinfo

from busproof.wire.statement_notices import Stretch, TripProof

TRIP_CHARACTERS_MAX = 90  # So that a name fits the subject of an appeal.


def trip_name(proof: TripProof, zone: tzinfo = UTC) -> str:
    start = datetime.fromtimestamp(proof.start, zone)
    when = start.isoformat(timespec="seconds" if start.second else "minutes")
    return f"{proof.trip[:TRIP_CHARACTERS_MAX]}@{when}"


def unpaid_mm(stretch: Stretch) -> int:
    return (stretch.to_m - stretch.from_m) * (1000 - stretch.credit_permille)


def value_cents(distance_mm: int, rate_cents_per_km: int) -> int:
    return (distance_mm * rate_cents_per_km + 500_000) // 1_000_000
