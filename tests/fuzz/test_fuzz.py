"""The fuzzer's targets work, and what it found stays mended."""

import random
from pathlib import Path

import pytest

from busproof.city.registry import Registry
from busproof.wire.codes import Code, Rejection
from tests.fuzz.mutation import mutate_json
from tests.fuzz.targets import TARGETS, Find

FINDS = Path(__file__).parent / "finds"
REVOKE = b'{"type":"revoke","devices":["bus-0001"]}'


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_finds_and_some_mutations_do_no_harm(name):
    target, seeds = TARGETS[name]
    rng, seeds = random.Random(name), list(seeds())
    assert sum(map(target, seeds)) >= len(seeds) / 3, "the seeds no longer get past the parser"
    for path in sorted(FINDS.glob(f"{name}-*")):
        target(path.read_bytes())
    for seed in rng.choices(seeds, k=20):
        at = rng.randrange(len(seed))
        target(mutate_json(seed, rng) or seed[:at] + rng.randbytes(1) + seed[at + 1 :])


def test_a_fault_is_a_find(monkeypatch):
    monkeypatch.setattr(Registry, "check_revoke", lambda *_: [][0])
    with pytest.raises(Find, match="IndexError"):
        TARGETS["admin"][0](REVOKE)


def test_a_change_before_a_refusal_is_a_find(monkeypatch):
    def careless(registry, command):
        registry.revoke(command)
        raise Rejection(Code.CONFLICT, "too late")

    monkeypatch.setattr(Registry, "check_revoke", careless)
    with pytest.raises(Find, match="state changed"):
        TARGETS["admin"][0](REVOKE)
