"""NMEA 0183, from a log or from a receiver as it speaks."""

import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, time
from typing import Any

from busproof_tools.feeds.positions.model import (
    SPEED_UNITS_CM_S,
    TIMES,
    Drop,
    Position,
    coordinates_e5,
    measure,
)
from busproof_tools.feeds.positions.tally import Tally
from busproof_tools.feeds.text import Source

# Loggers put their own text before and after a sentence.
_SENTENCE = re.compile(r"\$(?!P)[A-Z]{2}(RMC|GGA|ZDA),[^$*\r\n]{0,200}(\*[0-9A-Fa-f]{2})?")
_METRES_PER_HDOP = 5  # A consumer receiver's usual range error.
_HDOP_AGE_S_MAX = 5
_DAY_S = 86_400
# Dead reckoning, manual input and simulation, as RMC and GGA spell them.
_UNMEASURED_MODES = ("E", "M", "S")
_UNMEASURED_QUALITIES = (6, 7, 8)


class NmeaReader:
    """Each RMC sentence is a row. GGA adds the accuracy.

    For a receiver that sends no RMC, `rows_from` is GGA, which takes its date from ZDA.
    """

    def __init__(self, vehicle_id: str, tally: Tally, rows_from: str = "RMC") -> None:
        self.fault = ""  # Why the latest line was unreadable, if it was.
        self._vehicle_id = vehicle_id
        self._tally = tally
        self._rows_from = rows_from
        self._accuracy: tuple[int, int | None] = (0, None)  # The second of the day, and metres.
        self._dated_time: int | None = None
        self._is_unmeasured = False  # By the latest GGA.

    def feed(self, line: str) -> Position | None:
        """The position in this line, if it has one. No line raises: a bad one is counted."""
        position = self._read(line)
        if self.fault:
            self._tally.dropped[Drop.UNREADABLE] += 1
        return position

    def _read(self, line: str) -> Position | None:
        self.fault = ""
        found = _SENTENCE.search(line)
        if found is None:
            return None
        is_row = found[1] == self._rows_from
        self._tally.read += is_row
        try:
            message = _parse(found[0])
            self._remember(message)
            return self._position(message) if is_row else None
        except ValueError as error:
            self.fault = str(error) * is_row
            return None

    def _remember(self, message: Any) -> None:
        if not isinstance(message.time, time):
            return
        if message.msgID == "GGA":
            self._accuracy = _second(message.time), _measure(message, "HDOP", _METRES_PER_HDOP)
            self._is_unmeasured = message.quality in _UNMEASURED_QUALITIES
        elif message.msgID == "ZDA" and message.year and message.month and message.day:
            self._dated_time = _unix(date(message.year, message.month, message.day), message.time)

    def _position(self, message: Any) -> Position | None:
        if message.msgID == "RMC":
            has_fix = message.status == "A" and getattr(message, "posMode", "") != "N"
        else:
            has_fix = bool(message.quality)
        has_fix = has_fix and "" not in (message.lat, message.lon)
        when = self._time(message)
        if when is None or when not in TIMES:
            self._tally.dropped[Drop.NO_TIME if has_fix else Drop.NO_FIX] += 1
            return None
        if not has_fix:
            return Position(self._vehicle_id, when, None, None)
        if message.NS not in ("N", "S") or message.EW not in ("E", "W"):
            raise ValueError("the sentence names no hemisphere")
        second, accuracy_m = self._accuracy
        is_recent = (when - second) % _DAY_S <= _HDOP_AGE_S_MAX
        mode = getattr(message, "posMode", "")
        if mode in _UNMEASURED_MODES or (not mode and is_recent and self._is_unmeasured):
            return Position(self._vehicle_id, when, None, None).unplaced(Drop.MARKED_BAD)
        return Position(
            self._vehicle_id,
            when,
            *coordinates_e5(message.lat, message.lon),
            speed_cm_s=_measure(message, "spd", SPEED_UNITS_CM_S["knots"]),
            heading_deg=_measure(message, "cog", 1),
            accuracy_m=accuracy_m if is_recent else None,
        )

    def _time(self, message: Any) -> int | None:
        if not isinstance(message.time, time):
            return None
        if message.msgID == "RMC":
            return _unix(message.date, message.time) if isinstance(message.date, date) else None
        if self._dated_time is None:
            return None
        # The nearest such time of day, as midnight may have passed since the date was given.
        ahead_s = (_second(message.time) - self._dated_time + _DAY_S // 2) % _DAY_S - _DAY_S // 2
        self._dated_time += ahead_s
        return self._dated_time


def read_nmea(source: Source, vehicle_id: str, tally: Tally) -> Iterator[Position]:
    kinds = {found[1] for found in _SENTENCE.finditer(source.head_text())}
    if "RMC" not in kinds and not {"GGA", "ZDA"} <= kinds:
        raise source.error("the log has no dated fixes; have the receiver send RMC, or GGA and ZDA")
    reader = NmeaReader(vehicle_id, tally, "RMC" if "RMC" in kinds else "GGA")
    for row, line in enumerate(source.lines(), 1):
        if position := reader._read(line):
            yield position
        elif reader.fault:
            tally.unreadable(source.error(reader.fault, row))


def _parse(sentence: str) -> Any:
    from pynmeagps import NMEAMessageError, NMEAParseError, NMEAReader, NMEATypeError

    if "*" not in sentence:
        raise ValueError("the sentence has no checksum, so it may be cut short")
    try:
        message = NMEAReader.parse(f"{sentence}\r\n".encode("ascii"))
        needed = {"RMC": "date", "GGA": "quality", "ZDA": "year"}[message.msgID]
        getattr(message, needed)
    except (NMEAMessageError, NMEAParseError, NMEATypeError, AttributeError, UnicodeError) as error:
        raise ValueError("the sentence is damaged, or fails its checksum") from error
    return message


def _measure(message: Any, name: str, scale: float) -> int | None:
    value = getattr(message, name, "")
    return None if isinstance(value, str) else measure(value, scale)


def _second(clock: time) -> int:
    return clock.hour * 3600 + clock.minute * 60 + clock.second


def _unix(day: date, clock: time) -> int:
    return int(datetime.combine(day, clock, UTC).timestamp())
