"""Sources for the dashboard: a list of notices, and the real back-end on a simulated city."""

from msgspec.structs import replace

from busproof.app import App
from busproof.wire import admin, notices
from busproof.wire.contract_rules import Contract
from busproof.wire.envelope import Input
from busproof.wire.notice_base import Point
from busproof.wire.rules import AppealRules, Rules
from busproof.wire.statement_notices import (
    GROUNDS,
    Figures,
    ProofNotice,
    Statement,
    Stretch,
    TripProof,
)
from busproof.wire.types import Area
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation
from busproof_web.source import Entry, Page, Unavailable
from tests.harness import MIDNIGHT

OPERATORS = tuple("0x" + digit * 40 for digit in "abd")
HOSTILE = """<script>window.hacked=1</script><img src=x onerror="window.hacked=1">'&amp;"""


class ListSource:
    """Tests change `entries`, `replies`, `proven` and `down` as a node would."""

    def __init__(self, *published):
        self.entries, self.replies, self.asked = [], {}, []
        self.down = self.proven = False
        self.publish(*published)

    def publish(self, *published):
        for notice in published:
            payload = notice if isinstance(notice, bytes) else notices.encode(notice)
            at = len(self.entries)
            self.entries.append(Entry(payload, at, 0, 100 + at, MIDNIGHT + at))

    def notices(self, start, count):
        self._answer()
        return Page(len(self.entries), self.entries[start : start + count])

    def inspect(self, query, *, hurried=False):
        self._answer()
        self.asked.append(query)
        return self.replies.get(query)

    def has_proof(self, input_index, notice_index, time):
        self._answer()
        return self.proven

    def result(self, input_index):
        self._answer()

    def _answer(self):
        if self.down:
            raise Unavailable("the node cannot be reached")


def fine(id_, start=MIDNIGHT, **changes):
    evidence = notices.OffRoute(0, [Point(start, 0, 0), Point(start + 100, 300, 0)], 333, 100, 90)
    made = notices.Fine(
        *(id_, "off_route", "A", "bus1", "L", "t1", "2026-03-02", start, start + 100),
        *(100_00, "USD", 1, 1, start + 300, start + 86_400, (0, 1), evidence),
    )
    return replace(made, **changes)


def run(start=MIDNIGHT, **changes):
    made = notices.Run(
        *("bus1", "A", "L", 0, "t1", "reported", "2026-03-02", start, start + 1200, 6000),
        *(True, False, 8, 1, 1, [], [], [], [], [], []),
    )
    return replace(made, **changes)


def proof(trip, start, *stretches, statement="s1", line="L", day="2026-03-02"):
    """One trip of 6 km. Each stretch is where it ends, its ground, and its credit."""
    starts = [0, *(to_m for to_m, _, _ in stretches)]
    parts = [Stretch(from_m, *rest) for from_m, rest in zip(starts, stretches, strict=False)]
    figures = Figures(1, planned_m=6000)
    for part in parts:
        metres, kind = part.to_m - part.from_m, GROUNDS[part.ground][0]
        figures.add(
            Figures(**{f"{kind}_m": metres}, earned_m=metres * part.credit_permille // 1000)
        )
        figures.timed_m += metres * (kind == "proven")
        figures.on_time_m += metres * (part.ground == "on_time")
    figures.trips_run = int(figures.proven_m >= 5400)
    trips = [TripProof(trip, start, start + 1200, 0, 0, parts)]
    return ProofNotice(statement, "A", line, day, 1, 1, False, figures, trips)


def statement_of(*proofs):
    """At the default rate, with no allowance."""
    figures = Figures()
    for each in proofs:
        figures.add(each.figures)
    head = proofs[0].statement, "A", proofs[0].service_date, proofs[-1].service_date
    span = proofs[0].trips[0].start, proofs[-1].trips[0].end
    cents = figures.planned_m // 2, (figures.planned_m - figures.earned_m) // 2
    issue = "USD", 1, Contract(), span[1] + 3600, span[1] + 14 * 86_400
    return Statement(*head, *span, figures, 900, 0, 0, 0, *cents, False, *issue)


def crash_source():
    """Two pages of fines, and of epochs, whose sums would show a notice that was taken twice."""
    epoch = notices.EpochNotice(MIDNIGHT, True, 1, 1, {"plausible": 1}, {})
    return ListSource(*(notice for n in range(900) for notice in (fine(f"a{n}"), epoch)))


class BackendSource(ListSource):
    """The harness's back-end. `old` makes it refuse the queries that release 0.1.0 lacks."""

    def __init__(self, backend, old=False):
        super().__init__()
        self.backend, self.old = backend, old

    def notices(self, start, count):
        self.entries = [Entry(payload) for payload in self.backend.payloads]
        return super().notices(start, count)

    def inspect(self, query, *, hurried=False):
        self.asked.append(query)
        outcome = self.backend.app.inspect(query.encode())
        is_unknown = self.old and query.startswith(("fleet", "schedule/", "faults"))
        return outcome.reports[0] if outcome.accepted and not is_unknown else None


class SimulatedCity(ListSource):
    """Every kind of fine, every status, and a waiver, all from the real back-end."""

    def __init__(self, vehicles=40, minutes=70, offender_share=0.02, hostile=False):
        super().__init__()
        rules = Rules(currency="BRL", appeals=AppealRules(appeal_period_s=7 * 86_400))
        scenario = Scenario(
            vehicles=vehicles,
            minutes=minutes,
            offender_share=offender_share,
            signed=False,
            rules=rules,
            operator_addresses=OPERATORS,
        )
        self.simulation = Simulation(scenario)
        if hostile:
            _give_hostile_names(self.simulation)
        self.app, self.inputs = App(scenario.genesis), []
        for item in self.simulation.inputs():
            self._advance(item)
        self._hold_hearings(HOSTILE if hostile else "")

    def inspect(self, query, *, hurried=False):
        self._answer()
        outcome = self.app.inspect(query.encode())
        return outcome.reports[0] if outcome.accepted else None

    def decoded(self, form):
        decoded = (notices.decode(entry.payload) for entry in self.entries)
        return [notice for notice in decoded if isinstance(notice, form)]

    def decoded_at(self, position):
        return notices.decode(self.entries[position].payload)

    def fines(self, kind=None):
        return [fine for fine in self.decoded(notices.Fine) if kind in (None, fine.kind)]

    def _advance(self, item):
        self.inputs.append(item)
        outcome = self.app.advance(item)
        self.entries += [
            Entry(payload, item.index, at, item.block_number, item.timestamp)
            for at, payload in enumerate(outcome.notices)
        ]
        return outcome

    def send(self, command, sender=None):
        last = self.inputs[-1]
        sender = sender or self.simulation.scenario.genesis.city
        place = last.index + 1, sender, last.block_number + 1, last.timestamp + 600
        outcome = self._advance(Input(*place, admin.encode(command)))
        assert outcome.accepted, outcome.reports

    def _hold_hearings(self, remark):
        self.cancelled, self.upheld, self.appealed = [
            *self.fines("off_route"),
            *self.fines("early"),
        ][:3]
        addresses = {entry.id: entry.address for entry in self.simulation.enrolment.operators}
        for entry in (self.cancelled, self.upheld, self.appealed):
            plea = f"A burst main closed the street, and the police diverted the bus.{remark}"
            self.send(admin.Appeal(entry.id, plea), addresses[entry.operator])
        self.send(admin.Ruling(self.cancelled.id, "cancel", "The closure is on record."))
        self.send(admin.Ruling(self.upheld.id, "uphold", "No closure is on record for that hour."))
        now, fix = self.inputs[-1].timestamp, self.cancelled.evidence.track[0]
        waiver = admin.Waive(
            f"water-main{remark}",
            now,
            now + 5 * 86_400,
            f"The street is closed for repairs.{remark}",
            lines=(self.cancelled.line,),
            areas=(Area(fix.lat_e5, fix.lon_e5, 300),),
            kinds=("off_route", "late"),
        )
        self.send(waiver)


def _give_hostile_names(simulation):
    table, enrolment = simulation.timetable, simulation.enrolment
    table.lines[:] = [replace(line, name=HOSTILE, long_name=HOSTILE) for line in table.lines]
    for pattern in table.patterns:
        pattern.stops[:] = [replace(stop, name=HOSTILE) for stop in pattern.stops]
    simulation.rules = replace(simulation.rules, city_name=HOSTILE)
    simulation.enrolment = replace(
        enrolment,
        operators=tuple(replace(entry, name=HOSTILE) for entry in enrolment.operators),
        devices=tuple(
            replace(entry, id=f"={entry.id}/../{HOSTILE}") for entry in enrolment.devices
        ),
    )
