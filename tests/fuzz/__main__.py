"""`python -m tests.fuzz [TARGET...] [--seconds N]`: fuzz the back-end's parsers with atheris.

A find is saved in tests/fuzz/finds, where the test suite replays it from then on.
"""

import argparse
import multiprocessing
import random
import sys
from pathlib import Path

_NAMES = ("parsers", "columns", "wire", "sealed", "admin", "timetable", "inspect")
_FINDS = Path(__file__).parent / "finds"
_CORPUS = Path(__file__).parents[2] / "build" / "fuzz"


def _fuzz(name, seconds):
    import atheris

    with atheris.instrument_imports(include=["busproof"]):
        import busproof.app
        import busproof.wire.log  # noqa: F401
    from tests.fuzz.mutation import mutate_json
    from tests.fuzz.targets import TARGETS

    def mutate(data, size_max, seed):
        rng = random.Random(seed)
        changed = mutate_json(data, rng) if rng.random() < 0.7 else None
        return (changed or atheris.Mutate(data, size_max))[:size_max]

    target, seeds = TARGETS[name]
    corpus = _CORPUS / name
    corpus.mkdir(parents=True, exist_ok=True)
    _FINDS.mkdir(exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={_FINDS}/{name}-", "-timeout=60"]
    options += ["-report_slow_units=60", "-max_len=20000", "-verbosity=0", "-print_final_stats=1"]
    atheris.Setup([name, *options, str(corpus)], target, custom_mutator=mutate)
    atheris.Fuzz()


def _main():
    parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"some of: {', '.join(_NAMES)} (default: all)")
    parser.add_argument("--seconds", type=int, default=60, help="for each target (default: 60)")
    arguments = parser.parse_args()
    if arguments.seconds < 1 or not set(arguments.targets) <= set(_NAMES):
        parser.error(f"give at least one second, and targets among {', '.join(_NAMES)}")
    failed = []
    for name in arguments.targets or _NAMES:
        print(f"Fuzzing {name} for {arguments.seconds} s", flush=True)
        # libFuzzer ends the process that it runs in.
        child = multiprocessing.Process(target=_fuzz, args=(name, arguments.seconds))
        child.start()
        child.join()
        failed += [name] if child.exitcode else []
    print(f"Failed: {', '.join(failed)}; see {_FINDS}" if failed else "Nothing was found.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(_main())
