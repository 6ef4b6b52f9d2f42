"""A timetable's routes in memory, and the ground that maps draw from them."""

import hashlib
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
import shapely

from busproof.arithmetic.columns import Ints, ints
from busproof.wire.replies import LinesReply, ShapeReply
from busproof.wire.timetable import Stop
from busproof_web.index.reader import Reader

_VERSIONS_KEPT = 3
_TOLERANCE_E5 = 3  # About 3 m: less than a drawn street is wide.


class Route(NamedTuple):
    line: str
    path_e5: Ints  # A row of latitude and longitude for each point.
    stops: list[Stop]


class Served(NamedTuple):
    body: bytes
    digest: str


@dataclass(frozen=True)
class Network:
    """`routes` go by pattern. It is `whole` once the node has been asked for every one."""

    routes: dict[int, Route]
    whole: bool

    @cached_property
    def ground(self) -> Served:
        """What ground.js draws. A path is its first point, then the steps from it."""
        shapes = {route.path_e5.tobytes(): route.path_e5 for route in self.routes.values()}
        paths = []
        for path in shapes.values():
            plain = shapely.simplify(
                shapely.LineString(path), _TOLERANCE_E5, preserve_topology=False
            )
            points = ints(shapely.get_coordinates(plain))
            paths.append(np.diff(points, axis=0, prepend=0).ravel().tolist())
        stops = {
            (stop.lat_e5, stop.lon_e5): stop.name
            for route in self.routes.values()
            for stop in route.stops
        }
        named = [(*place, name) for place, name in stops.items()]
        body = msgspec.json.encode({"paths": paths, "stops": named})
        return Served(body, hashlib.blake2b(body, digest_size=8).hexdigest())


class Networks:
    """A published timetable never changes, so each is read again only until it is whole."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[tuple[int, int | None], Network] = {}

    def of(self, reader: Reader, version: int | None) -> Network:
        key = reader.fact("generation", 0), version
        with self._lock:
            kept = self._kept.pop(key, None)
            if kept is None or (not kept.whole and not reader.wanted_queries(1)):
                kept = _read(reader, version)
            self._kept = dict([*self._kept.items(), (key, kept)][-_VERSIONS_KEPT:])
            return kept


def _read(reader: Reader, version: int | None) -> Network:
    routes, whole = {}, not reader.wanted_queries(1)
    reply = reader.reply(f"lines/{version}", LinesReply)
    for line in reply.lines if reply else ():
        for pattern in line.patterns:
            if shape := reader.reply(f"shape/{version}/{pattern}", ShapeReply):
                routes[pattern] = Route(line.id, ints(shape.points), shape.stops)
    return Network(routes, whole and reply is not None)
