"""Bounded field types that the JSON formats share."""

from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

Id = Annotated[str, Meta(min_length=1, max_length=120)]
Name = Annotated[str, Meta(max_length=200)]
Reason = Annotated[str, Meta(min_length=1, max_length=1000)]
Address = Annotated[str, Meta(pattern="^0x[0-9a-fA-F]{40}$", max_length=42)]
PublicKey = Annotated[str, Meta(pattern="^[0-9a-fA-F]{64}$", max_length=64)]
UnixTime = Annotated[int, Meta(ge=0, le=1 << 36)]
LatE5 = Annotated[int, Meta(ge=-90_00000, le=90_00000)]
LonE5 = Annotated[int, Meta(ge=-180_00000, le=180_00000)]
Cents = Annotated[int, Meta(ge=0, le=10**12)]

RING_KEYS_MIN, RING_KEYS_MAX, RINGS_MAX = 8, 64, 256  # Of private passengers.
RingNumber = Annotated[int, Meta(ge=1, le=RINGS_MAX)]

FineKind = Literal[
    "off_route",
    "late",
    "early",
    "missed_trip",
    "headway_gap",
    "service_shortfall",
    "false_position",
    "impossible_move",
]
FINE_KINDS: tuple[FineKind, ...] = get_args(FineKind)
DeviceKind = Literal["vehicle", "fixed", "phone"]


class Strict(Struct, frozen=True, forbid_unknown_fields=True):
    """An input's part. A misspelt field is refused, as ignoring it could change a fine."""


class Area(Strict, frozen=True):
    lat_e5: LatE5
    lon_e5: LonE5
    radius_m: Annotated[int, Meta(ge=1, le=2000)]
