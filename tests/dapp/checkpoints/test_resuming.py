"""Cut a log anywhere: what is resumed must go on exactly as what was never stopped.

Every sample log under tests/golden is cut, so new state needs only a sample that reaches it.
"""

import ast
import hashlib
import lzma
import os
import random
import subprocess
import sys
from collections import defaultdict
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

import busproof
from busproof import judging
from busproof.app import App
from busproof.checkpoints.saving import Writer
from busproof.wire import admin, log, notices
from busproof.wire.contract_rules import Contract
from busproof.wire.envelope import Input
from busproof.wire.position_rules import FIELD
from busproof.wire.rules import Rules
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation
from tests.dapp.checkpoints.states import resumed, saved
from tests.dapp.offences.test_absence import first_trip, two_trips
from tests.harness import GENESIS, MIDNIGHT, STRANGER
from tests.town import EIGHT

_EVERYTHING = Rules(positions=FIELD, contract=Contract(period="week"), checkpoints=True)
SIMULATED = {
    "simulated": Scenario(vehicles=24, minutes=50, witnesses=16, rules=_EVERYTHING, format=2)
}
GOLDEN = Path(__file__).parents[2] / "golden"
LOGS = [*SIMULATED, *sorted(str(p.relative_to(GOLDEN)) for p in GOLDEN.glob("*/*.jsonl.xz"))]
QUERIES = (b"status", b"rules", b"registry", b"devices/1", b"vehicle/bus-0001", b"lines", b"epochs")
QUERIES += (b"shape/1/0", b"challenges", b"waivers", b"fine/0123456789abcdef")
DAY = 86_400
LOST = (
    "A resumed back-end went another way. Something is remembered outside of `State` (in a module"
    " or a class), or a `cached_property` depends on when it was first read, or the order of a set"
    " decides a result, or an array from `np.empty` is not filled."
)


@cache
def unbroken(name):
    """The genesis, the inputs, their outcomes, and the last state."""
    if scenario := SIMULATED.get(name):
        genesis, inputs = scenario.genesis, list(Simulation(scenario).inputs())
        for hours in range(6, 24 * 26, 30):  # Through its statements, to their settlement.
            time, tick = inputs[0].timestamp + hours * 3600, admin.encode(admin.Tick())
            inputs.append(Input(len(inputs), genesis.city, len(inputs), time, tick))
    else:
        genesis, inputs = log.read(lzma.decompress((GOLDEN / name).read_bytes()).splitlines())
    app, inputs = App(genesis), list(inputs)
    return genesis, inputs, [app.advance(item) for item in inputs], saved(app)


@pytest.mark.parametrize("name", LOGS)
def test_resuming_at_random_inputs_gives_the_same_bytes(name):
    (genesis, inputs, outcomes, last_state), chance = unbroken(name), random.Random(name)
    cuts, app = chance.sample(range(len(inputs)), min(len(inputs), 40)), App(genesis)
    for item, outcome in zip(inputs, outcomes, strict=True):
        if item.index in cuts:
            state, answers = saved(app), [app.inspect(query) for query in QUERIES]
            assert not app.advance(replace(item, sender=STRANGER, payload=b"{}")).accepted
            assert saved(app) == state, "a query or a refused input has changed the state"
            app = resumed(genesis, state)
            assert [app.inspect(query) for query in QUERIES] == answers, LOST
        assert app.advance(item) == outcome, LOST
    assert saved(app) == last_state, LOST


def test_another_process_resumes_to_the_same_state(tmp_path):
    """It has another order in its sets, and nothing that this one left in a module."""
    genesis, inputs, _, last_state = unbroken("simulated")
    app, cut = App(genesis), len(inputs) // 2
    for item in inputs[:cut]:
        app.advance(item)
    (tmp_path / "state").write_bytes(saved(app))
    rest = log.header_line(genesis) + b"".join(map(log.input_line, inputs[cut:]))
    script = """if True:
        import sys
        from busproof.app import App
        from busproof.wire import log
        genesis, inputs = log.read(sys.stdin.buffer)
        app = App(genesis)
        app.resume(open(sys.argv[1], "rb").read)
        for item in inputs:
            app.advance(item)
        app.save(sys.stdout.buffer.write)
    """
    command = [sys.executable, "-c", script, tmp_path / "state"]
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    done = subprocess.run(command, input=rest, env=environment, capture_output=True, check=True)
    assert done.stdout == last_state, LOST


@pytest.mark.parametrize("name", LOGS)
def test_no_two_arrays_of_the_state_are_views_of_the_same_numbers(name):
    genesis, inputs, _, _ = unbroken(name)
    app = App(genesis)
    for item in inputs[: len(inputs) * 3 // 4]:
        app.advance(item)
    survey, by_owner = Writer(lambda _: None), defaultdict(list)
    survey.value(app._state)
    for value in survey.changeable:
        if isinstance(value, np.ndarray) and value.flags.writeable:
            by_owner[id(value if value.base is None else value.base)].append(value)
    assert len(by_owner) > 50
    for arrays in by_owner.values():
        for one, other in combinations(arrays, 2):
            assert not np.shares_memory(one, other), "they would be resumed apart: keep only one"


def test_no_module_rebinds_a_name_of_its_own():
    for path in Path(busproof.__file__).parent.rglob("*.py"):
        rebinds = any(isinstance(n, ast.Global) for n in ast.walk(ast.parse(path.read_text())))
        assert not rebinds, f"{path.name}: keep that in an object that `State` holds"


def test_a_timetable_in_use_outlasts_any_number_of_newer_ones():
    """Its rows would otherwise be in the caches of one back-end, and lost to a resumed one."""
    town = two_trips()
    backend = town.open()
    backend.play(first_trip()[:15])
    for _ in range(13):
        backend.now += 1
        town.publish(backend)
    backend.app = resumed(GENESIS, saved(backend.app))
    backend.wait(600)
    assert [len(notice.runs) for notice in backend.notices(notices.RunsNotice)] == [1]
    versions = backend.app._state.timetables._db.execute("SELECT DISTINCT version FROM part")
    assert sorted(version for (version,) in versions) == list(range(3, 15))


def test_each_days_first_accepted_input_publishes_the_hash_of_the_state_before_it():
    backend = two_trips().open(Rules(checkpoints=True))
    backend.play(first_trip(), until=EIGHT + 3600)
    expected = []
    for day in (1, 2, 5):
        digest = hashlib.blake2b(saved(backend.app), digest_size=32).hexdigest()
        expected.append((MIDNIGHT // DAY + day, len(backend.inputs) - 1, digest))
        assert not backend.command(admin.Tick(), STRANGER, MIDNIGHT + day * DAY).accepted
        backend.wait(0)
        backend.wait(3600)
    published = backend.notices(notices.CheckpointNotice)
    assert [(each.day, each.after_input, each.hash) for each in published] == expected
    assert len({each.hash for each in published}) == 3


def test_the_hash_is_published_only_on_request_and_changes_no_other_notice():
    runs = []
    for rules in (Rules(), Rules(checkpoints=False), Rules(checkpoints=True)):
        backend = two_trips().open(rules)
        backend.play(first_trip(), until=EIGHT + 3 * 3600)
        for _ in range(16):
            backend.wait(DAY)
        runs.append(backend.payloads[1:])
    assert runs[0] == runs[1] == [each for each in runs[2] if b'"checkpoint"' not in each]
    assert len(runs[2]) == len(runs[0]) + 16


def test_a_state_that_is_too_large_for_one_input_gets_no_hash(monkeypatch):
    monkeypatch.setattr(judging, "HASHING_WORK_MAX", 5_000_000)
    backend = two_trips().open(Rules(checkpoints=True))
    backend.wait(DAY)
    backend.enrol(*(f"spare{number}" for number in range(900)))
    backend.wait(DAY)
    assert [bool(each.hash) for each in backend.notices(notices.CheckpointNotice)] == [True, False]


def test_a_state_that_cannot_be_hashed_stops_nothing():
    backend = two_trips().open(Rules(checkpoints=True))
    backend.faults_expected = True
    backend.app._state.clock.alarm = lambda: None
    assert backend.command(admin.Tick(), at=MIDNIGHT + DAY).accepted
    assert backend.faults == ["Unsaveable while hashing the state"]
    del backend.app._state.clock.alarm
