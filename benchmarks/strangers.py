"""What a sender with no role can make the back-end spend."""

import time
import zlib
from collections.abc import Callable
from functools import partial

import msgspec
from nacl.signing import SigningKey

from benchmarks.figures import Figure
from benchmarks.meter import SignatureCheck
from busproof.app import App
from busproof.wire import admin, attestations, reports, seals
from busproof.wire.compact import encode_compact
from busproof.wire.envelope import INPUT_BYTES_MAX, Input, Kind, prefix
from busproof.wire.replies import ChallengesReply
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation

STRANGER = "0x" + "55" * 20
CHECKS_MAX = 30
_REPEATS = 15
_QUERIES = (
    "status",
    "registry",
    "devices/1",
    "vehicle/bus-0001",
    "lines",
    "shape/1/0",
    "challenges",
)


def in_service(simulation: Simulation) -> tuple[App, int]:
    """A back-end at the end of the run's reports, and the time."""
    app, now = App(simulation.scenario.genesis), 0
    for item in simulation.inputs():
        is_over = now > simulation.start + 60 * (simulation.scenario.minutes or 0)
        if is_over and item.timestamp > now:
            break
        app.advance(item)
        now = item.timestamp
    return app, now


def costly_inputs(app: App, simulation: Simulation, now: int) -> dict[str, bytes]:
    """For each kind of input, one that gets as far as a stranger's can."""
    deployment, minute = simulation.scenario.genesis.deployment, now // 60
    own_key = SigningKey(bytes(32))  # Its signatures are well formed, so each costs a whole check.
    fixes = [reports.Fix(second, 1000, 1000) for second in range(reports.FIXES_MAX)]
    heard = dict.fromkeys(range(1, reports.HEARD_MAX + 1), 1)
    forged = [
        reports.sign_report(reports.Report(device, minute, fixes, heard=heard), deployment, own_key)
        for device in range(1, reports.STRANGER_REPORTS_MAX + 1)
    ]
    empty = [reports.sign_report(reports.Report(1, minute, ()), deployment, own_key)] * 700
    vouched = [reports.encode_report(reports.Report(1, minute, ()))] * 3000

    (reply,) = app.inspect(b"challenges").reports
    challenges = msgspec.json.decode(reply, type=ChallengesReply).challenges
    device, nonce = (challenges[0].device, challenges[0].nonce) if challenges else (1, "00" * 16)
    signature = own_key.sign(b"").signature
    witnesses = range(simulation.scenario.vehicles + 1, simulation.scenario.vehicles + 5)
    said = [attestations.Attestation(witness, now, 1000, 1000, signature) for witness in witnesses]
    answer = attestations.Answer(device, bytes.fromhex(nonce), now, 1000, 1000, said)
    enrol = admin.Enrol(operators=tuple(admin.Operator(str(n)) for n in range(4000)))
    chain = seals.KeyChain(deployment, 1, minute, 1, bytes(seals.KEY_BYTES))
    devices = range(1, reports.STRANGER_REPORTS_MAX + 1)
    sealed = [chain.seal(reports.Report(n, minute, fixes, heard=heard), {}) for n in devices]
    signed = [seals.sign_sealed(record, minute, deployment, own_key) for record in sealed]
    far = minute - seals.DISCLOSURE_MINUTES + seals.STEPS_MAX - 1
    return {
        "forged keys": next(seals.encode_keys(far, dict.fromkeys(devices, seals.NO_KEY))),
        "sealed reports": next(encode_compact(minute, sealed, sealed=True)),
        "forged chains": next(reports.encode_batches(minute, signed, signed=True, sealed=True)),
        "forged reports": next(reports.encode_batches(minute, forged, signed=True)),
        "too many reports": next(reports.encode_batches(minute, empty, signed=True)),
        "vouched reports": next(reports.encode_batches(minute, vouched, signed=False)),
        "forged answer": attestations.sign_answer(answer, deployment, own_key),
        "compressed chunk": prefix(Kind.TIMETABLE_CHUNK) + zlib.compress(bytes(50_000_000)),
        "enrolment": admin.encode(enrol),
        "oversized": b"{" * (30 * INPUT_BYTES_MAX),
    }


def run() -> list[Figure]:
    simulation = Simulation(Scenario(vehicles=4500, minutes=6, format=2))
    app, now = in_service(simulation)
    advances = [
        partial(app.advance, Input(1 << 20, STRANGER, 1 << 20, now, payload))
        for payload in costly_inputs(app, simulation, now).values()
    ]
    queries = [partial(app.inspect, query.encode()) for query in _QUERIES]
    unit = "signature checks"
    return [
        Figure("Costliest input from a stranger", max(map(_checks, advances)), unit, CHECKS_MAX),
        Figure("Costliest inspect query, 4,500 vehicles", max(map(_checks, queries)), unit),
    ]


def _checks(action: Callable[[], object]) -> float:
    """The median cost, in signature checks."""
    yardstick, costs = SignatureCheck(), []
    for _ in range(_REPEATS):
        started = time.process_time()
        action()
        costs.append((time.process_time() - started) / yardstick.cpu_s())
    return sorted(costs)[_REPEATS // 2]
