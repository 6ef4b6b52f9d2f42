"""Play reports to the real back-end in format 2."""

from collections import defaultdict

from busproof.wire import admin
from busproof.wire.seals import DISCLOSURE_MINUTES
from busproof_tools.sim.sealing import Sealing
from tests.harness import GATEWAY, GENESIS, key_for


def sealing_of(backend, minutes):
    """The chains of all the back-end's devices, which must have been enrolled with their keys."""
    names = sorted(backend.numbers, key=backend.numbers.get)
    return Sealing(GENESIS.deployment, [key_for(name) for name in names], minutes)


def play_sealed(backend, played, sealing=None, seal=None):
    """As `Backend.play`, until every key is out. `seal` turns a minute's reports into records."""
    by_minute = defaultdict(list)
    for report in played:
        by_minute[report.minute].append(report)
    minutes = range(min(by_minute), max(by_minute) + 1)
    sealing = sealing or sealing_of(backend, minutes)
    for minute in range(minutes.start, minutes.stop + DISCLOSURE_MINUTES):
        backend.now = max(backend.now, minute * 60 + 65)
        made = by_minute[minute]
        records = zip((r.device for r in made), (seal or sealing.seal)(made), strict=True)
        for payload in sealing.inputs(minute, dict(records)):
            result = backend.send(payload, GATEWAY)
            assert result.accepted and not result.dropped, result
        backend.command(admin.Tick())
