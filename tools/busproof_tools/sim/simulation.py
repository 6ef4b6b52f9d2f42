"""A scenario, played out minute by minute as the inputs that a chain would carry."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from msgspec.structs import replace
from nacl.signing import SigningKey

from busproof.wire import admin, reports, timetable
from busproof.wire.compact import encode_compact
from busproof.wire.envelope import Input
from busproof.wire.position_notices import Challenge
from busproof.wire.seals import DISCLOSURE_MINUTES
from busproof_tools.inputs import Sequencer, enrolment_payloads
from busproof_tools.sim import city, fitting
from busproof_tools.sim.courses import Courses
from busproof_tools.sim.equipment import Equipment
from busproof_tools.sim.fleet import Fleet
from busproof_tools.sim.roster import Roster
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.sealing import Sealing

SENT_AFTER_S = 65  # From the start of a minute to the block that carries its reports.
AFTERMATH_S = 3 * 86_400
_SPARE_EVERY = 30
_CHAIN_MINUTES = 7 * 1440  # Of a run without an end. Its devices then start new key chains.


@dataclass(frozen=True)
class Minute:
    """`batches` are the gateway's inputs. `records` are the reports as a batch holds them."""

    minute: int
    reports: list[reports.Report]
    records: list[bytes]
    batches: list[bytes]


class Simulation:
    """Device numbers are those that a deployment without devices gives out."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        rng = np.random.default_rng(scenario.seed)
        parked = scenario.vehicles // _SPARE_EVERY if scenario.parked is None else scenario.parked
        in_service = scenario.vehicles - parked
        if in_service < 1:
            raise ValueError("a scenario needs a vehicle that is not parked")
        if scenario.timetable is None:
            network = city.generate(scenario, in_service, rng)
        else:
            network = fitting.fit(scenario, scenario.timetable, in_service, rng)
        courses = Courses(network.timetable)
        self._roster = Roster(scenario, network, courses, rng)
        self._fleet = Fleet(scenario, network, self._roster, courses, rng)
        self._equipment = Equipment(
            scenario, network, self._roster, courses.plane, self._fleet.without_radio, rng
        )
        self._minute = network.start // 60
        self._sealing: Sealing | None = None

        self.start, self.timezone = network.start, network.timezone
        self.timetable, self.enrolment = network.timetable, self._roster.enrolment
        self.rules = replace(scenario.rules, city_name=scenario.rules.city_name or network.name)
        self.truth = self._fleet.truth
        self.in_service = sum(network.fleet)
        # A timetable that takes effect within a service day cannot answer for that day.
        self.setup_time = min(self.timetable.days[0].start, self.start) - 600

    def setup(self) -> list[bytes]:
        """What the city sends first: the rules, the enrolment and the timetable."""
        return [
            admin.encode(admin.SetRules(self.rules)),
            *enrolment_payloads(self.enrolment),
            *timetable.encode(self.timetable, self.timezone),
        ]

    def key(self, device: int) -> SigningKey:
        """The key of the device with this number, in a signed scenario."""
        return self._roster.keys[device - 1]

    def next_minute(self) -> Minute:
        minute, self._minute = self._minute, self._minute + 1
        made = self._equipment.reports(minute, self._fleet.motion(minute))
        signed, deployment = self.scenario.signed, self.scenario.genesis.deployment
        if signed and self.scenario.format == 2:
            sealing = self._sealing_for(minute)
            records = sealing.seal(made)
            by_device = {r.device: record for r, record in zip(made, records, strict=True)}
            return Minute(minute, made, records, sealing.inputs(minute, by_device))
        if signed:
            records = [reports.sign_report(r, deployment, self.key(r.device)) for r in made]
        else:
            records = [reports.encode_report(report) for report in made]
        if self.scenario.format == 2:
            batches = encode_compact(minute, records, sealed=False)
        else:
            batches = reports.encode_batches(minute, records, signed=signed)
        return Minute(minute, made, records, list(batches))

    def uploads(self, minute: Minute) -> list[bytes]:
        """What the devices of a signed scenario post to a gateway, gathered into batches."""
        if not self._sealing:
            return minute.batches
        pairs = zip(minute.reports, minute.records, strict=True)
        signed = [self._sealing.sign(r.minute, r.device, record) for r, record in pairs]
        return list(reports.encode_batches(minute.minute, signed, signed=True, sealed=True))

    def _sealing_for(self, minute: int) -> Sealing:
        length = self.scenario.minutes or _CHAIN_MINUTES
        if self._sealing is None or minute not in self._sealing.minutes:
            deployment, keys = self.scenario.genesis.deployment, self._roster.keys
            self._sealing = Sealing(deployment, keys, range(minute, minute + length))
        return self._sealing

    def answers(self, challenges: Iterable[Challenge]) -> list[bytes]:
        """The inputs that honest vehicles could make in the last minute for open challenges."""
        made = (self._equipment.answer(entry) for entry in challenges if entry.status == "open")
        return [answer for answer in made if answer]

    def inputs(self, file: BinaryIO | None = None) -> Iterator[Input]:
        """The whole run, with ticks, until all is judged. It is also written to `file`."""
        scenario, tick = self.scenario, admin.encode(admin.Tick())
        if scenario.minutes is None:
            raise ValueError("a log needs a number of minutes")
        log, sender = Sequencer(scenario.genesis, file), scenario.genesis.city
        for payload in self.setup():
            yield log.add(sender, self.setup_time, payload)
        for _ in range(scenario.minutes):
            current = self.next_minute()
            time = current.minute * 60 + SENT_AFTER_S
            for payload in current.batches:
                yield log.add(scenario.gateway, time, payload)
            # An earlier tick would vouch for minutes before the fleet began to report.
            if time - self.rules.grace_s >= self.start:
                yield log.add(sender, time, tick)
        time = log.time + AFTERMATH_S
        # The last keys follow the last reports. No tick goes with them, as the fleet is silent.
        for minute in range(self._minute, self._minute + DISCLOSURE_MINUTES):
            for payload in self._sealing.inputs(minute, {}) if self._sealing else ():
                yield log.add(scenario.gateway, minute * 60 + SENT_AFTER_S, payload)
        for _ in range(self._closing_ticks()):
            yield log.add(sender, time, tick)

    def _closing_ticks(self) -> int:
        """More than the back-end needs: each input lets it work off only so much."""
        trips = len(self.timetable.trips) * min(len(self.timetable.days), 4)
        return 16 + self.scenario.vehicles // 50 + trips // 1000
