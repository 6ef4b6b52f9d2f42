"""The input logs that the benchmarks replay, made by the simulator and kept under build/."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from busproof.wire import admin, timetable
from busproof.wire.contract_rules import Contract
from busproof.wire.position_rules import FIELD
from busproof.wire.rules import AppealRules, Rules
from busproof_tools.inputs import Sequencer
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation

ROOT = Path(__file__).parents[1]
BUILD = ROOT / "build" / "bench"
_START = 1_772_449_200
_FORMATS = ("admin", "compact", "reports", "seals", "timetable")
# A kept log is good until one of the files that it depends on changes.
_MADE_BY = [
    Path(__file__),
    *sorted(ROOT.glob("tools/busproof_tools/sim/*.py")),
    *(ROOT / f"dapp/busproof/wire/{name}.py" for name in _FORMATS),
]
EVERY_CHECK = Rules(positions=FIELD, contract=Contract())
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in _MADE_BY) + admin.encode(admin.SetRules(EVERY_CHECK))
).hexdigest()


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    scenario: Scenario
    republish: range = range(0)  # The minutes in which the timetable is published again.

    def time(self, minute: int) -> int:
        """The block time from which the inputs carry this minute of the run."""
        return _START + minute * 60 + 60

    def log(self) -> Path:
        path = BUILD / f"{self.name}.{_DIGEST[:12]}.jsonl"
        if not path.exists():
            BUILD.mkdir(parents=True, exist_ok=True)
            for stale in BUILD.glob(f"{self.name}.*"):
                stale.unlink()
            self._write(path.with_suffix(".partial"))
            path.with_suffix(".partial").replace(path)
        return path

    def _write(self, path: Path) -> None:
        simulation = Simulation(replace(self.scenario, start=_START))
        again = [self.time(minute) for minute in self.republish]
        with path.open("wb") as file:
            log = Sequencer(self.scenario.genesis, file)
            for item in simulation.inputs():
                if again and item.timestamp >= again[0]:
                    del again[0]
                    for payload in timetable.encode(simulation.timetable, simulation.timezone):
                        log.add(self.scenario.genesis.city, item.timestamp, payload)
                log.add(item.sender, item.timestamp, item.payload)


# A trip takes about an hour, so only after that are runs of full length ending and being judged.
STEADY_MINUTES = range(70, 80)
# Judging begins when the first minute's keys have come.
EARLY_MINUTES = range(4, 7)

_RIO = Scenario(vehicles=4500, minutes=STEADY_MINUTES.stop, rules=EVERY_CHECK, format=2)
RIO_SEALED = Case("rio-sealed", _RIO)
RIO_VOUCHED = Case("rio-vouched", replace(_RIO, signed=False))
RIO_SIGNED = Case("rio-signed", replace(_RIO, format=1))
RIO_NEW_TIMETABLE = Case("rio-new-timetable", replace(_RIO, minutes=12), range(7, 8))
RIO_ALL_TIMETABLES = Case("rio-all-timetables", replace(_RIO, minutes=16, signed=False), range(12))
TEN_RIOS = Case("ten-rios", replace(_RIO, vehicles=45_000, minutes=EARLY_MINUTES.stop))
GARAGE = Case("garage", replace(_RIO, minutes=EARLY_MINUTES.stop, parked=500))
# A fine is kept until it is final, so a short appeal period lets that store level off in a day.
LONG_RUN_DAYS = 4
LONG_RUN = Case(
    "long-run",
    Scenario(
        vehicles=30,
        minutes=LONG_RUN_DAYS * 1440,
        signed=False,
        rules=Rules(appeals=AppealRules(appeal_period_s=6 * 3600)),
    ),
)
