"""A timetable's routes in memory, and the ground that maps draw from them."""

import gzip
import hashlib
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np
import shapely

from busproof.arithmetic import geometry
from busproof.arithmetic.columns import Ints, ints
from busproof.wire.replies import LinesReply, ShapeReply
from busproof.wire.timetable import Stop
from busproof_web.index.reader import Reader

_VERSIONS_KEPT = 3
_TOLERANCE_E5 = 3  # About 3 m: less than a drawn street is wide.


class Route(NamedTuple):
    line: str
    pattern: int
    path_e5: Ints  # A row of latitude and longitude for each point.
    segments: Ints  # As the back-end cuts it.
    box_e5: tuple[int, int, int, int]  # South, north, west and east of the path and the stops.
    stops: list[Stop]

    @classmethod
    def of(cls, pattern: int, shape: ShapeReply) -> "Route":
        path = ints(shape.points)
        places = np.vstack((path, *((stop.lat_e5, stop.lon_e5) for stop in shape.stops)))
        (south, west), (north, east) = places.min(axis=0).tolist(), places.max(axis=0).tolist()
        segments = geometry.path_of(*path.T).segments
        return cls(shape.line, pattern, path, segments, (south, north, west, east), shape.stops)


class Served(NamedTuple):
    """JSON that is made and compressed once, for everyone."""

    gzipped: bytes
    digest: str

    @classmethod
    def of(cls, content: object) -> "Served":
        body = msgspec.json.encode(content)
        return cls(
            gzip.compress(body, 4, mtime=0), hashlib.blake2b(body, digest_size=8).hexdigest()
        )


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
        return Served.of({"paths": paths, "stops": named})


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
                routes[pattern] = Route.of(pattern, shape)
    return Network(routes, whole and reply is not None)
