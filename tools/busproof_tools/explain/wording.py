"""Times, money and tables in plain text."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo

from busproof.wire.notice_base import Point


@dataclass(frozen=True)
class Clock:
    zone: tzinfo

    def moment(self, time: int) -> str:
        return datetime.fromtimestamp(time, self.zone).isoformat()

    def second(self, time: int) -> str:
        return f"{datetime.fromtimestamp(time, self.zone):%H:%M:%S}"

    def point(self, point: Point) -> str:
        return f"{point.lat_e5 / 1e5:.5f}, {point.lon_e5 / 1e5:.5f} at {self.second(point.time)}"


def money(cents: int, currency: str) -> str:
    return f"{cents // 100:,}.{cents % 100:02} {currency}"


def kilometres(metres: int) -> str:
    return f"{metres // 1000:,}.{metres % 1000:03} km"


def duration(seconds: int) -> str:
    minutes, rest = divmod(abs(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = (days, "d"), (hours, "h"), (minutes, "min"), (rest, "s")
    return " ".join(f"{count} {unit}" for count, unit in parts if count) or "0 s"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """Aligned columns; nothing at all without rows."""
    cells = [list(map(str, row)) for row in (header, *rows)] if rows else []
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
