"""Gather all that bears on a statement, or on one of its trips."""

from collections.abc import Iterable

import msgspec
import numpy as np
import shapely
from msgspec.structs import replace
from shapely.ops import substring

from busproof import __version__
from busproof.app import App
from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.wire import admin, batch, notices, settlement
from busproof.wire.contract_rules import Contract
from busproof.wire.envelope import Genesis, Input, Outcome
from busproof.wire.ledger_notices import StatusNotice, WaiverNotice
from busproof.wire.replies import ShapeReply
from busproof.wire.statement_notices import ProofNotice, Statement, Stretch
from busproof_tools.deductions import Trip, TripName, shares_of
from busproof_tools.explain.dossier import ChainSource, Charge, Role, Step
from busproof_tools.explain.reports import ReportPicker, origin_of
from busproof_tools.explain.statement_dossier import Passage, StatementDossier, TripEvidence
from busproof_web.trip_values import unpaid_mm

_METRES_PER_E5 = 1.112
_SHAPELESS_M = 500  # Without a shape the road is not known, so more is shown.
_MARGIN_S = 300


class Search:
    """Is shown the replay as it goes, and finds the statement, part or trip that was asked for."""

    def __init__(self, name: str) -> None:
        self._id, self._trip_name = name.strip().lower(), TripName.parse(name)
        self._needles = self._id.encode(), msgspec.json.encode(self._trip_name.trip)[:-1]
        self._statement_id = ""
        self._trips: list[Trip] = []
        self._shape = b""

    def see(self, app: App, outcome: Outcome) -> None:
        for payload in outcome.notices:
            is_wanted = not self._statement_id and any(n in payload for n in self._needles)
            match notice := notices.decode(payload) if is_wanted else None:
                case ProofNotice() if notice.statement == self._id:
                    self._statement_id = self._id
                case ProofNotice():
                    for trip in self._trip_name.among([notice]):
                        self._trips.append(Trip(replace(notice, trips=[trip.proof]), trip.proof))
                        # Asked now, as the back-end keeps only so many timetables.
                        query = f"shape/{notice.timetable_version}/{trip.proof.pattern}"
                        answer = None if self._shape else app.inspect(query.encode())
                        self._shape = (
                            answer.reports[0] if answer and answer.accepted else self._shape
                        )
                case StatusNotice():
                    for change in notice.changes:
                        if change.fine == self._id and isinstance(change.part_of, str):
                            self._statement_id = change.part_of

    @property
    def has_found(self) -> bool:
        return bool(self._statement_id or self._trips)

    def spans(self) -> list[tuple[int, int]]:
        """The times whose reports may be shown."""
        return [(trip.proof.start, trip.proof.end) for trip in self._trips]

    def gather(
        self, genesis: Genesis, chain: ChainSource | None, steps: Iterable[tuple[Input, Outcome]]
    ) -> StatementDossier:
        trip = None if self._statement_id else self._trip_name.the_one(self._trips)
        wanted = trip.day.statement if trip else self._statement_id
        dossier = StatementDossier(release=__version__, genesis=genesis, chain=chain, id=wanted)
        shape = msgspec.json.decode(self._shape, type=ShapeReply) if trip and self._shape else None
        return _Gathering(dossier, trip, shape).read(steps)


class _Gathering:
    def __init__(
        self, dossier: StatementDossier, trip: Trip | None, shape: ShapeReply | None
    ) -> None:
        self._dossier, self._trip = dossier, trip
        self._route = _Route(shape) if shape else None
        self._rules: dict[int, notices.RulesNotice] = {}
        self._waivers: list[admin.Waive] = []
        self._ids = {dossier.id}
        self._final_days: set[int] = set()
        self._picker = ReportPicker(dossier.genesis, self._role, self._is_near)
        if trip:
            dossier.proofs = [trip.day]
            dossier.trip = TripEvidence(stops=shape.stops if shape else [])

    def read(self, steps: Iterable[tuple[Input, Outcome]]) -> StatementDossier:
        dossier = self._dossier
        for item, outcome in steps:
            dossier.as_of = origin_of(item)
            if dossier.trip:
                dossier.trip.reports += self._picker.see(item, outcome)
            for index, payload in enumerate(outcome.notices):
                if notice := notices.decode(payload):
                    self._add_notice(item, index, notice)
                else:
                    self._add_settlement(item, index, settlement.decode(payload))
        self._conclude()
        return dossier

    def _add_notice(self, item: Input, index: int, notice: notices.AnyNotice) -> None:
        dossier, trip = self._dossier, self._trip
        match notice:
            case notices.RulesNotice():
                self._rules[notice.version] = notice
                if trip and dossier.trip and notice.version == trip.day.rules_version:
                    self._watch(trip, dossier.trip, _contract_of(notice))
            case notices.TimetableNotice() if not dossier.statement:
                dossier.timezone = notice.timezone
            case WaiverNotice():
                self._waivers.append(notice.waiver)
            case ProofNotice() if notice.statement == dossier.id and not trip:
                lost = [proof for proof in notice.trips if Trip(notice, proof).lost_mm()]
                dossier.proofs.append(replace(notice, trips=lost))
            case Statement() if notice.id == dossier.id:
                dossier.statement, dossier.issued_by = notice, origin_of(item)
                dossier.notice_index = index
            case StatusNotice():
                for change in notice.changes:
                    if change.fine in self._ids or change.part_of == dossier.id:
                        self._ids.add(change.fine)
                        dossier.history.append(Step(change, origin_of(item)))
                        if change.status == "final":
                            self._final_days.add(change.time // settlement.DAY_S)
            case notices.RunsNotice() if trip and dossier.trip:
                start, end = dossier.trip.window
                on_line = (run for run in notice.runs if run.line == trip.day.line)
                dossier.trip.runs += [r for r in on_line if r.start <= end and start <= r.end]

    def _add_settlement(self, item: Input, index: int, paid: settlement.Settlement) -> None:
        statement = self._dossier.statement
        if statement and paid.day in self._final_days:
            payer = settlement.operator_key(statement.operator), statement.currency
            if (paid.operator_key, paid.currency) == payer:
                charge = Charge(item.index, index, paid.day, paid.fines, paid.amount_cents)
                self._dossier.settlements.append(charge)

    def _watch(self, trip: Trip, evidence: TripEvidence, contract: Contract) -> None:
        latest_s = max(band.up_to_s for band in contract.late)
        start = trip.proof.start - contract.early_s - _MARGIN_S
        evidence.window = start, trip.proof.end + latest_s + _MARGIN_S
        evidence.near_m = (
            contract.corridor_m if self._route and self._route.is_road else _SHAPELESS_M
        )
        self._picker.watch(evidence.window)

    def _role(self, device: admin.Device, minute: int, *lines: str | None) -> Role | None:
        is_own = self._trip and device.operator == self._trip.day.operator
        return "near" if is_own and device.kind == "vehicle" else None

    def _is_near(self, reports: batch.Reports) -> Flags:
        near = np.zeros(len(reports), np.bool_)
        if self._route and (evidence := self._dossier.trip):
            places = reports.fix_lat_e5, reports.fix_lon_e5
            near[reports.fix_report[self._route.near(*places, evidence.near_m)]] = True
        return near

    def _conclude(self) -> None:
        dossier, statement = self._dossier, self._dossier.statement
        version = statement.rules_version if statement else dossier.proofs[-1].rules_version
        dossier.rules = self._rules[self._trip.day.rules_version if self._trip else version]
        dossier.timezone = dossier.rules.rules.timezone or dossier.timezone
        if statement:
            changes = (step.change for step in dossier.history)
            dossier.shares = list(shares_of(statement, changes).values())
        span = self._trip.proof if self._trip else statement
        dossier.waivers = [
            w for w in self._waivers if span and w.start <= span.end and span.start < w.end
        ]
        if self._trip and dossier.trip and self._route:
            dossier.trip.reports.sort(key=lambda report: (report.device, report.minute_start))
            for stretch in filter(unpaid_mm, self._trip.proof.stretches):
                dossier.trip.passages += _passages(dossier.trip, self._route, stretch)


def _contract_of(notice: notices.RulesNotice) -> Contract:
    contract = notice.rules.contract
    return contract if isinstance(contract, Contract) else Contract()


def _passages(evidence: TripEvidence, route: "_Route", stretch: Stretch) -> list[Passage]:
    """Each vehicle's spells near the stretch. They help a reader, and decide nothing."""
    fixes = [(report, fix) for report in evidence.reports for fix in report.fixes]
    lat_e5, lon_e5 = ints([f.lat_e5 for _, f in fixes]), ints([f.lon_e5 for _, f in fixes])
    rows = np.flatnonzero(route.near(lat_e5, lon_e5, evidence.near_m, stretch)).tolist()
    places_m = route.along_m(lat_e5[rows], lon_e5[rows], stretch)
    passages: list[Passage] = []
    for row, place_m in zip(rows, places_m, strict=True):
        report, fix = fixes[row]
        how = report.refused or ("late" if report.sent_late is True else "timely")
        last = passages[-1] if passages else None
        if (
            last
            and (last.vehicle, last.sent) == (report.device, how)
            and fix.time - last.end <= _MARGIN_S
        ):
            last.end, last.last_m, last.fixes = fix.time, place_m, last.fixes + 1
        else:
            passages.append(
                Passage(stretch.from_m, report.device, fix.time, fix.time, place_m, place_m, 1, how)
            )
    return sorted(passages, key=lambda passage: passage.start)


class _Route:
    """A pattern on a plane, in metres from its first stop."""

    def __init__(self, shape: ShapeReply) -> None:
        self.is_road = shape.has_shape
        self._east_scale = np.cos(np.radians(shape.points[0][0] / 1e5))
        self._line = shapely.LineString(self._plane(*ints(shape.points).T))
        self._first_m = shape.stops[0].along_dm / 10

    def near(
        self, lat_e5: Ints, lon_e5: Ints, within_m: int, stretch: Stretch | None = None
    ) -> Flags:
        points = shapely.points(self._plane(lat_e5, lon_e5))
        return np.asarray(shapely.dwithin(self._part(stretch), points, within_m), np.bool_)

    def along_m(self, lat_e5: Ints, lon_e5: Ints, stretch: Stretch) -> list[int]:
        part, places = self._part(stretch), self._plane(lat_e5, lon_e5)
        if not isinstance(part, shapely.LineString):
            return [stretch.from_m] * len(places)
        return [stretch.from_m + round(part.project(shapely.Point(place))) for place in places]

    def _part(self, stretch: Stretch | None) -> shapely.Geometry:
        if stretch is None:
            return self._line
        return substring(self._line, self._first_m + stretch.from_m, self._first_m + stretch.to_m)

    def _plane(
        self, lat_e5: Ints, lon_e5: Ints
    ) -> np.ndarray[tuple[int, ...], np.dtype[np.float64]]:
        return np.column_stack([lon_e5 * self._east_scale, lat_e5]) * _METRES_PER_E5
