"""What all JSON notices share."""

from typing import NamedTuple

from msgspec import Struct

NOTICE_VERSION = 1


class Point(NamedTuple):
    time: int
    lat_e5: int
    lon_e5: int


class Notice(Struct, frozen=True, tag_field="type", kw_only=True):
    v: int = NOTICE_VERSION


class Evidence(Struct, frozen=True, tag_field="type"):
    pass
