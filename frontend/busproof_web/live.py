"""The fleet as of the last judged minute, worked out once for all who watch."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from busproof.wire.display_replies import UNKNOWN, FleetReply, Whereabouts
from busproof.wire.position_notices import VERDICTS
from busproof.wire.replies import LinesReply
from busproof_web.index.reader import Reader
from busproof_web.network import Network, Served
from busproof_web.timekeeping import lateness, stop_times_s

HEALTHS = ("working", "deaf", "silent")
_SILENT_S = 180  # Some feeds are polled only every minute or two.
_DEAF_S = 3600


class Bus(NamedTuple):
    id: str
    operator: str | None
    line: str | None
    trip: str | None
    lat_e5: int
    lon_e5: int
    seen: int
    delay_s: int | None
    lateness: str
    verdict: str


class Witness(NamedTuple):
    id: str
    lat_e5: int
    lon_e5: int
    seen: int | None
    heard: int | None
    health: str


@dataclass(frozen=True)
class Fleet:
    """`time` is the end of the minute, or 0 if nothing is known."""

    time: int = 0
    buses: list[Bus] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)
    omitted: int = 0

    @cached_property
    def served(self) -> Served:
        """What live.js draws."""
        return Served.of({"buses": self.buses, "witnesses": self.witnesses})


class FleetCache:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._key: object = None
        self._fleet = Fleet()

    def current(self, reader: Reader, network_of: Callable[[int | None], Network]) -> Fleet:
        with self._lock:
            key = reader.fact("generation", 0), reader.fact("fleet_until", 0)
            if key != self._key:
                reply = reader.reply("fleet", FleetReply)
                self._fleet = _fleet(reply, reader, network_of) if reply else Fleet()
                self._key = key
            return self._fleet


def _fleet(reply: FleetReply, reader: Reader, network_of: Callable[[int | None], Network]) -> Fleet:
    if not reply.time:
        return Fleet()
    version, devices = reply.timetable_version, reader.devices()
    listed = reader.reply(f"lines/{version}", LinesReply)
    lines = dict(enumerate(line.id for line in listed.lines)) if listed else {}
    trips = reader.plan.trips_at(version or 0, [row.trip for row in reply.rows])
    routes, limits = network_of(version).routes, reader.rules_at(reply.time).timetable
    buses = []
    for row in reply.rows:
        device, trip, delay_s = devices.get(row.device), trips.get(row.trip), None
        if device is None or device.kind != "vehicle":
            continue
        route = routes.get(trip.pattern) if trip else None
        if trip and route and row.along_m != UNKNOWN and not trip.frequencies:
            stops_m = [stop.along_dm // 10 for stop in route.stops]
            delay_s = _delay_s(row, stops_m, stop_times_s(trip.timing))
        is_silent = reply.time - row.seen >= _SILENT_S
        looks = lateness(delay_s, limits), VERDICTS[row.verdict]
        buses.append(
            Bus(
                *(device.id, device.operator, lines.get(row.line), trip.id if trip else None),
                *(row.lat_e5, row.lon_e5, row.seen, delay_s),
                *(("silent", "silent") if is_silent else looks),
            )
        )
    rows = {row.device: row for row in reply.rows}
    witnesses = [
        _witness(device.id, device.lat_e5 or 0, device.lon_e5 or 0, rows.get(number), reply.time)
        for number, device in devices.items()
        if device.kind == "fixed" and (number in rows or not reply.omitted)
    ]
    return Fleet(reply.time + 60, buses, witnesses, reply.omitted)


def _delay_s(row: Whereabouts, stops_m: list[int], times_s: list[int | None]) -> int | None:
    """An estimate for the eye, as if a bus kept one speed between two timed stops."""
    timed = [(at, due) for at, due in zip(stops_m, times_s, strict=False) if due is not None]
    if len(timed) < 2:
        return None
    places_m, dues_s = zip(*timed, strict=True)
    return row.elapsed_s - round(float(np.interp(row.along_m, places_m, dues_s)))


def _witness(id_: str, lat_e5: int, lon_e5: int, row: Whereabouts | None, now: int) -> Witness:
    seen, heard = (row.seen, row.heard) if row else (0, 0)
    health = (
        "silent" if now - seen >= _SILENT_S else "deaf" if now - heard >= _DEAF_S else "working"
    )
    return Witness(id_, lat_e5, lon_e5, seen or None, heard or None, health)
