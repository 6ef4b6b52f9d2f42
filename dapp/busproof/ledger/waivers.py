"""The city's waivers, and what each one covers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Ints, ints
from busproof.city.timetables import Timetables
from busproof.ledger.book import Entry
from busproof.wire import admin
from busproof.wire.codes import Code, Rejection
from busproof.wire.succession import PLACES_MAX

WAIVERS_MAX = 256
AREAS_MAX = 512
# How long after its end a waiver must be kept, for findings that are judged late.
_KEPT_S = 7 * 86_400
# A blocked road harms the whole line's service, not only the stops beside it.
_KINDS_BY_ROUTE = ("late", "early", "missed_trip", "headway_gap", "service_shortfall")
_DEFAULT_KINDS = ("off_route", *_KINDS_BY_ROUTE)


def spread_places(places: Sequence[tuple[int, int]]) -> Sequence[tuple[int, int]]:
    """A bounded, evenly spread choice of a finding's places, the first and last among them."""
    if len(places) > PLACES_MAX:
        last = len(places) - 1
        places = [places[rank * last // (PLACES_MAX - 1)] for rank in range(PLACES_MAX)]
    return places


def pack_places(places: Sequence[tuple[int, int]]) -> bytes:
    return np.array(spread_places(places), "<i4").tobytes() if places else b""


@dataclass(frozen=True)
class Scope:
    """A waiver as one timetable version reads it."""

    command: admin.Waive
    lines: frozenset[str]  # The ids of the lines that it names, by id or by short name.
    crossing: frozenset[str]  # The lines whose route crosses one of its areas.

    def covers(self, fine: Entry) -> bool:
        command = self.command
        if not _concerns(command, fine) or (command.lines and fine.line not in self.lines):
            return False
        if not command.areas or (fine.kind in _KINDS_BY_ROUTE and fine.line in self.crossing):
            return True
        if not fine.places:
            return False
        places = ints(np.frombuffer(fine.places, "<i4")).reshape(-1, 2)
        lat_e5, lon_e5, radius_dm = _columns([command])
        distance_dm = geo.distance_dm(lat_e5, lon_e5, places[:, :1], places[:, 1:])
        return bool(np.any(distance_dm <= radius_dm))


@dataclass
class _Kept:
    command: admin.Waive
    scopes: dict[int | None, Scope] = field(default_factory=dict)  # By timetable version.


class Waivers:
    def __init__(self, timetables: Timetables) -> None:
        self._timetables = timetables
        self._kept: list[_Kept] = []

    def commands(self) -> list[admin.Waive]:
        return [kept.command for kept in self._kept]

    def check(self, command: admin.Waive, now: int) -> None:
        if command.end <= command.start:
            raise Rejection(Code.MALFORMED, "the waiver must end after it starts")
        commands = [kept.command for kept in self._kept_beside(command, now)] + [command]
        if len(commands) > WAIVERS_MAX or sum(len(c.areas) for c in commands) > AREAS_MAX:
            limits = f"{WAIVERS_MAX} waivers with {AREAS_MAX} areas"
            raise Rejection(Code.LIMIT_REACHED, f"at most {limits}, until a week after they end")

    def publish(self, command: admin.Waive, now: int) -> Scope:
        """Keep a checked waiver. The result says which of the fines already issued it covers."""
        self._kept = [*self._kept_beside(command, now), _Kept(command)]
        # Those fines may have been judged by the timetable of its start, or by today's.
        times = (min(command.start, now), now)
        versions = dict.fromkeys(map(self._timetables.version_at, times))
        scopes = [self._scope(self._kept[-1], version) for version in versions]
        lines = frozenset(line for scope in scopes for line in scope.lines)
        return Scope(command, lines, frozenset(line for scope in scopes for line in scope.crossing))

    def cover(self, fine: Entry, timetable_version: int | None) -> bool:
        if timetable_version is None and self._kept:
            timetable_version = self._timetables.version_at(fine.start)
        return any(
            _concerns(kept.command, fine) and self._scope(kept, timetable_version).covers(fine)
            for kept in self._kept
        )

    def of_line(self, line: str, timetable_version: int) -> list[admin.Waive]:
        scopes = [self._scope(kept, timetable_version) for kept in self._kept]
        return [
            scope.command
            for scope in scopes
            if (not scope.command.lines or line in scope.lines)
            and (not scope.command.areas or line in scope.crossing)
        ]

    def _kept_beside(self, command: admin.Waive, now: int) -> list[_Kept]:
        """One with the same id ends now: operators have relied on what has already passed."""
        result = []
        for kept in self._kept:
            if kept.command.id == command.id and kept.command.end > now:
                if kept.command.start < now:
                    result.append(_Kept(msgspec.structs.replace(kept.command, end=now)))
            elif kept.command.end + _KEPT_S > now:
                result.append(kept)
        return result

    def _scope(self, wanted: _Kept, version: int | None) -> Scope:
        if version not in wanted.scopes:
            # Reading a network is slow, so one pass serves every waiver that lacks this version.
            lacking = [kept for kept in self._kept if version not in kept.scopes]
            scopes = self._read([kept.command for kept in lacking], version)
            for kept, scope in zip(lacking, scopes, strict=True):
                # Two versions can be judged side by side while one takes over from the other.
                kept.scopes = dict([*kept.scopes.items(), (version, scope)][-3:])
        return wanted.scopes[version]

    def _read(self, commands: list[admin.Waive], version: int | None) -> list[Scope]:
        lines = [] if version is None else self._timetables.lines(version)
        crossing: list[list[str]] = [[] for _ in commands]
        owners = [place for place, command in enumerate(commands) for _ in command.areas]
        if owners and version is not None:
            areas = _columns(commands)
            for pattern in self._timetables.patterns(version):
                for area in _areas_crossed(*pattern.points(), *areas):
                    crossing[owners[area]].append(lines[pattern.line].id)
        scopes = []
        for command, crossed in zip(commands, crossing, strict=True):
            named = frozenset(command.lines)
            by_name = [line.id for line in lines if line.name in named] if named else []
            scopes.append(Scope(command, named.union(by_name), frozenset(crossed)))
        return scopes


def _concerns(command: admin.Waive, fine: Entry) -> bool:
    """Any overlap in time counts: the rest of an episode may be the aftermath of its cause."""
    overlaps = command.start <= fine.end and fine.start < command.end
    return overlaps and fine.kind in (command.kinds or _DEFAULT_KINDS)


def _columns(commands: list[admin.Waive]) -> tuple[Ints, Ints, Ints]:
    rows = [(a.lat_e5, a.lon_e5, a.radius_m * 10) for command in commands for a in command.areas]
    lat_e5, lon_e5, radius_dm = ints(rows).T
    return lat_e5, lon_e5, radius_dm


def _areas_crossed(
    path_lat_e5: Ints, path_lon_e5: Ints, lat_e5: Ints, lon_e5: Ints, radius_dm: Ints
) -> list[int]:
    box_lat_e5 = np.minimum(np.maximum(lat_e5, path_lat_e5.min()), path_lat_e5.max())
    box_lon_e5 = np.minimum(np.maximum(lon_e5, path_lon_e5.min()), path_lon_e5.max())
    near = np.flatnonzero(geo.distance_dm(lat_e5, lon_e5, box_lat_e5, box_lon_e5) <= radius_dm)
    if not len(near):
        return []
    segments = geometry.path_of(path_lat_e5, path_lon_e5).segments
    _, square_dm = geometry.nearest(segments, lat_e5[near], lon_e5[near])
    crossed: list[int] = near[square_dm <= radius_dm[near] * radius_dm[near]].tolist()
    return crossed
