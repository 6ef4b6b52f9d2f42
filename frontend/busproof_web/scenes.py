"""What a map shows. map.js draws a scene, and knows nothing of fines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, count
from typing import Any

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import ints
from busproof.wire import notices
from busproof.wire.admin import Waive
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import FalsePosition, ImpossibleMove, Vote
from busproof.wire.replies import LinesReply, ShapeReply
from busproof.wire.statement_notices import Stretch, TripProof
from busproof.wire.timetable import Stop, Timetable
from busproof_web import wording
from busproof_web.display import distance, second, stretch_tone
from busproof_web.index.reader import ROUTES_PER_LINE_MAX
from busproof_web.language import gettext as _
from busproof_web.site import visit

_PREVIEW_POINTS_MAX = 100_000
_PREVIEW_STOPS_MAX = 1500
_WAIVED_LINES_MAX = 5

_Place = tuple[int, int]  # lat_e5, lon_e5


@dataclass
class Scene:
    """The map opens on the items marked `focus`, or on all if there are none."""

    items: list[dict[str, Any]] = field(default_factory=list)
    legend: dict[str, str] = field(default_factory=dict)
    route_missing: bool = False
    headsign: str = ""  # Tells apart the fines of a line's two directions.
    of_city: bool = False  # With no items, it opens on the whole network.

    @property
    def is_drawn(self) -> bool:
        return self.of_city or bool(self.items)

    def add(self, role: str, places: Iterable[_Place], *text: str, **options: object) -> None:
        points = [(lat_e5 / 1e5, lon_e5 / 1e5) for lat_e5, lon_e5 in places]
        if points:
            self.items.append({"role": role, "points": points, "text": text, **options})

    def mark(self, role: str, legend: str, place: _Place, *text: str, **options: object) -> None:
        self.legend[role] = legend
        self.add(role, [place], *(text or [legend]), focus=True, **options)


def of_fine(fine: notices.Fine) -> Scene:
    scene = Scene()
    version = fine.timetable_version
    match evidence := fine.evidence:
        case notices.OffRoute():
            _route(scene, version, evidence.pattern)
            _track(scene, evidence.track)
            _episode(scene, [fix for fix in evidence.track if fine.start <= fix.time <= fine.end])
        case notices.OffSchedule():
            _route(scene, version, evidence.pattern)
            _track(scene, evidence.track)
            _visit(scene, evidence)
        case notices.MissedTrip() | notices.HeadwayGap():
            if shape := _route(scene, version, evidence.pattern):
                _ends(scene, shape)
                scene.headsign = shape.headsign or (shape.stops[-1].name if shape.stops else "")
        case notices.Shortfall():
            return of_line(fine.line or "", version)
        case FalsePosition():
            _false_position(scene, evidence)
        case ImpossibleMove():
            _impossible_move(scene, evidence)
    return scene


def of_line(line: str, version: int | None) -> Scene:
    scene = Scene()
    if shapes := _line(scene, line, version):
        _ends(scene, shapes[0])
    return scene


def of_trip(
    pattern: tuple[int, int],
    proof: TripProof | None,
    lateness: Mapping[int, str],
    breaches: Iterable[notices.Fine | notices.DetourNotice],
) -> Scene:
    """Its route in the tones of its proof, how late it was at its stops, and its detours."""
    scene = Scene()
    if shape := _route(scene, *pattern):
        if proof:  # The ground has the stops too, and here they would hide the stretches.
            scene.items = [item for item in scene.items if item["role"] != "stop"]
            scene.legend.clear()
        for stretch in proof.stretches if proof and shape.stops else ():
            role = f"stretch {stretch_tone(stretch)}"
            scene.legend[role] = wording.stretch(stretch_tone(stretch))
            scene.add(role, _cut(shape, stretch), wording.ground(stretch.ground))
        for stop, how in zip(shape.stops, map(lateness.get, count()), strict=False):
            if how and how != "untimed":
                scene.legend[f"visit {how}"] = wording.outcome(how)
                place = stop.lat_e5, stop.lon_e5
                scene.add(f"visit {how}", [place], stop.name, wording.outcome(how))
        _ends(scene, shape)
    for breach in breaches:
        if isinstance(breach.evidence, notices.OffRoute):
            scene.legend["breach"] = _("Off route")
            scene.add("breach", map(_place, breach.evidence.track))
    return scene


def _cut(shape: ShapeReply, stretch: Stretch) -> list[_Place]:
    lat_e5, lon_e5 = ints(shape.points).T
    along_dm = geo.along_dm(lat_e5, lon_e5)
    start, end = (shape.stops[0].along_dm + 10 * m for m in (stretch.from_m, stretch.to_m))
    marks = [start, *along_dm[(along_dm > start) & (along_dm < end)], end]
    lats, lons = (ints(np.interp(marks, along_dm, axis)).tolist() for axis in (lat_e5, lon_e5))
    return list(zip(lats, lons, strict=True))


def of_waivers(waivers: Iterable[Waive]) -> Scene:
    """Their areas, over some of their lines."""
    scene, known = Scene(), visit().parties("line")
    placed = [waiver for waiver in waivers if waiver.areas]
    lines = dict.fromkeys(line for waiver in placed for line in waiver.lines if line in known)
    for line in list(lines)[:_WAIVED_LINES_MAX]:
        _line(scene, line, known[line].timetable_version)
    for waiver in placed:
        for area in waiver.areas:
            place = area.lat_e5, area.lon_e5
            scene.mark("waived", _("Waived area"), place, waiver.id, radius=area.radius_m)
    return scene


def of_timetable(timetable: Timetable) -> Scene:
    """A large network is drawn with fewer points and without its stops."""
    scene = Scene(legend={"network": _("Route")})
    points = sum(len(pattern.lat_steps_e5) for pattern in timetable.patterns)
    stride = points // _PREVIEW_POINTS_MAX + 1
    for pattern in timetable.patterns:
        line = timetable.lines[pattern.line]
        steps = accumulate(pattern.lat_steps_e5), accumulate(pattern.lon_steps_e5)
        path = list(zip(*steps, strict=True))
        text = line.name or line.id, line.long_name, pattern.headsign
        scene.add("network", [*path[:-1:stride], path[-1]], *text)
    stops = {stop.id: stop for pattern in timetable.patterns for stop in pattern.stops}
    if len(stops) <= _PREVIEW_STOPS_MAX:
        _stops(scene, list(stops.values()))
    return scene


def _line(scene: Scene, line: str, version: int | None) -> list[ShapeReply]:
    reply = visit().reader.reply(f"lines/{version}", LinesReply)
    scene.route_missing |= reply is None
    entries = [entry for entry in reply.lines if entry.id == line] if reply else []
    patterns = entries[0].patterns[:ROUTES_PER_LINE_MAX] if entries else []
    return [shape for pattern in patterns if (shape := _route(scene, version, pattern))]


def _route(scene: Scene, version: int | None, pattern: int) -> ShapeReply | None:
    current, query = visit(), f"shape/{version}/{pattern}"
    # The follower fetches routes ahead of need. A page waits for one at most once.
    if not scene.route_missing and current.reader.asked(query) is None:
        current.site.follower.ask(current.reader, query)
    shape = current.reader.reply(query, ShapeReply)
    if shape is None:
        scene.route_missing = True
        return None
    role = "route" if shape.has_shape else "sketch"
    scene.legend[role] = _("Route") if shape.has_shape else _("Straight lines between stops")
    scene.add(role, shape.points, current.name("line", shape.line), shape.headsign)
    _stops(scene, shape.stops)
    return shape


def _stops(scene: Scene, stops: Sequence[Stop]) -> None:
    for stop in stops:
        scene.legend["stop"] = _("Stop")
        scene.add("stop", [(stop.lat_e5, stop.lon_e5)], stop.name or stop.id)


def _ends(scene: Scene, shape: ShapeReply) -> None:
    ends = ("origin", _("Start of the route"), 0), ("finish", _("End of the route"), -1)
    is_loop = len({stop.id for stop in shape.stops[:1] + shape.stops[-1:]}) == 1
    for role, legend, end in ends[: 1 if is_loop else 2] if shape.stops else ():
        stop = shape.stops[end]
        scene.legend[role] = legend
        scene.add(role, [(stop.lat_e5, stop.lon_e5)], legend, stop.name, label=stop.name)


def _track(scene: Scene, track: Sequence[Point]) -> None:
    if track:
        scene.legend["track"] = _("Reported track")
    scene.add("track", map(_place, track), focus=True)
    for fix in track:
        scene.add("fix", [_place(fix)], second(fix.time))


def _episode(scene: Scene, fixes: Sequence[Point]) -> None:
    if fixes:
        scene.legend["breach"] = _("Off route")
        scene.add("breach", map(_place, fixes))
        for role, legend, fix in (
            ("origin", _("First seen off route"), fixes[0]),
            ("finish", _("Last seen off route"), fixes[-1]),
        ):
            time = second(fix.time)
            scene.mark(role, legend, _place(fix), legend, time, label=time)


def _visit(scene: Scene, evidence: notices.OffSchedule) -> None:
    if evidence.track and (fix := evidence.track[0]) != evidence.proof:
        # It shows which way the bus went, and so which side of the stop is "before".
        scene.mark("origin", _("The bus at %(time)s", time=second(fix.time)), _place(fix))
    name = evidence.stop_name or evidence.stop_id
    times = (
        _("Promised: %(time)s", time=second(evidence.promised)),
        _("Actual: %(time)s", time=second(evidence.actual)),
    )
    place = evidence.lat_e5, evidence.lon_e5
    scene.mark("timepoint", _("The stop"), place, name, *times, label="\n".join(times))
    seen = _("The bus at %(time)s", time=second(evidence.proof.time))
    scene.mark("claim", seen, _place(evidence.proof))


def _false_position(scene: Scene, evidence: FalsePosition) -> None:
    claim = _place(evidence.claim)
    if evidence.region:
        scene.legend["region"] = _("Where the bus really was")
        scene.add("region", evidence.region, scene.legend["region"], focus=True)
    _track(scene, evidence.track)
    claimed = _("Claimed position")
    scene.mark("claim", claimed, claim, claimed, second(evidence.claim.time))
    scene.mark("range", _("Radio range"), claim, radius=evidence.radio_range_m)
    legends = {
        "supports": _("For: heard it nearby"),
        "heard": _("Against: heard it far from the claim"),
        "unheard": _("Against: was close and did not hear it"),
    }
    for vote in evidence.votes:
        role = role_of(vote)
        text = vote.witness, wording.witness(vote.kind), testimony(vote), second(vote.claim.time)
        scene.legend["sight"] = _("From a witness to where the bus claimed to be at that second")
        scene.add("sight", [_place(vote.position), _place(vote.claim)])
        scene.mark(role, legends[role], _place(vote.position), *text)


def role_of(vote: Vote) -> str:
    return "supports" if vote.supports else "heard" if vote.heard else "unheard"


def testimony(vote: Vote) -> str:
    away = distance(vote.distance_m)
    if vote.heard:
        return _("Heard the bus, %(distance)s from the claimed position", distance=away)
    return _("Did not hear the bus, %(distance)s from the claimed position", distance=away)


def _impossible_move(scene: Scene, evidence: ImpossibleMove) -> None:
    origin, target = _place(evidence.origin), _place(evidence.target)
    scene.mark("range", _("Within reach"), origin, radius=evidence.reachable_m)
    scene.legend["leap"] = _("Reported move")
    scene.add("leap", [origin, target], distance(evidence.distance_m))
    for role, legend, fix in (
        ("origin", _("Position before"), evidence.origin),
        ("claim", _("Claimed position"), evidence.target),
    ):
        time = second(fix.time)
        scene.mark(role, legend, _place(fix), legend, time, label=time)


def _place(point: Point) -> _Place:
    return point.lat_e5, point.lon_e5
