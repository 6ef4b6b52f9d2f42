"""The timetable checks, as the state machine sees them: one term after another."""

from collections import deque
from dataclasses import replace

from msgspec.structs import astuple

from busproof.arithmetic.columns import Ints
from busproof.city.network import Network
from busproof.city.registry import VEHICLE, Registry
from busproof.city.rulebook import Rulebook
from busproof.city.timetables import Timetables
from busproof.epochs.clock import Clock
from busproof.epochs.epoch import Budget, Epoch
from busproof.offences.finding import Finding, Judgement
from busproof.term import Term
from busproof.tracking import leaps
from busproof.tracking.days import day_and_trip
from busproof.tracking.duties import NONE
from busproof.tracking.faults import FeedFaults
from busproof.tracking.stops import Stops
from busproof.tracking.watch import Watch
from busproof.wire.notices import FeedFaultNotice
from busproof.wire.position_notices import ImpossibleMove

_SEGMENTS_PER_UNIT = 100


class ServiceChecks:
    """Nothing before `since` is judged: a fresh start knows nothing of the trips under way."""

    def __init__(
        self,
        timetables: Timetables,
        registry: Registry,
        rulebook: Rulebook,
        clock: Clock,
        faults: FeedFaults,
        since: int,
    ) -> None:
        self._timetables = timetables
        self._parts = registry, rulebook, clock, faults
        self._rulebook, self._faults = rulebook, faults
        self._since = since
        self._term: Term | None = None
        self._ending: deque[Term] = deque()
        self.has_backlog = False

    @property
    def term(self) -> Term | None:
        return self._term

    @property
    def watch(self) -> Watch | None:
        return self._term.watch if self._term else None

    def follow(self, epoch: Epoch, budget: Budget, out: Judgement) -> None:
        if term := self._term_at(epoch.minute * 60, budget):
            term.follow(epoch, budget, out)
        else:
            vehicles = epoch.registry.kind[epoch.reports.device] == VEHICLE
            out.not_assessed["no_timetable"] += int(vehicles.sum())

    def judge_until(self, time: int, budget: Budget, out: Judgement) -> None:
        """Judge the runs, trips and days that are over, and set `has_backlog` if some must wait."""
        term = self._term_at(time - 60, budget)
        while self._ending and self._ending[0].judge_until(time, budget, out):
            self._timetables.retire(self._ending.popleft().watch.network.version)
        self.has_backlog = bool(self._ending or (term and not term.judge_until(time, budget, out)))
        for fault in self._faults.take_ended(time):
            if self._rulebook.at(fault.start).rules.timetable.publish_faults is True:
                out.notices.append(FeedFaultNotice(*astuple(fault)))

    def distrust(self, devices: Ints) -> None:
        """These vehicles' positions were rejected, so their present runs deliver nothing."""
        if self._term and len(devices):
            self._term.fleet.trackers.distrust(devices)

    def duty_of(self, device: int) -> tuple[str | None, str | None]:
        """The ids of the line and the trip that the vehicle was last taken to be on."""
        if self._term is None:
            return None, None
        network = self._term.watch.network
        line, departure = self._term.fleet.duty_of(device)
        return (
            None if line == NONE else network.lines[line].id,
            None if departure == NONE else network.trip_id(day_and_trip(departure)[1]),
        )

    def explains(self, device: int, move: ImpossibleMove) -> bool:
        """Whether the vehicle's duty accounts for a move that no bus could make."""
        if self._term is None:
            return False
        return leaps.is_explained(move, device, self._term.fleet.signings, self._term.watch.network)

    def with_duty(self, finding: Finding) -> Finding:
        """A finding on a vehicle's position, filed under the line and trip that it names now."""
        line, trip = self.duty_of(finding.device)
        if self._term is None or line is None:
            return finding
        network, (_, departure) = (
            self._term.watch.network,
            self._term.fleet.duty_of(finding.device),
        )
        date = None if trip is None else network.days[day_and_trip(departure)[0]].date
        return replace(
            finding, line=line, trip=trip, service_date=date, timetable_version=network.version
        )

    def _term_at(self, time: int, budget: Budget) -> Term | None:
        entry, term = self._timetables.in_force(time), self._term
        if entry and (term is None or term.watch.network.version < entry.version):
            since = max((entry.effective_from + 59) // 60 * 60, self._since)
            if term:
                term.end(since)
                self._ending.append(term)
            network = Network(self._timetables, entry.version)
            budget.spend(len(network.segments) // _SEGMENTS_PER_UNIT)
            follows_another = term is not None or self._since > 0
            stops = Stops(self._timetables.patterns(entry.version))
            self._term = Term(Watch(network, stops, *self._parts, since, follows_another))
        return self._term
