"""`python -m benchmarks [PART...]`: print each figure beside its target."""

import argparse
import importlib
import platform
import sys
from collections.abc import Iterable

from benchmarks.figures import Figure

# Each part's module and function. They are imported when run, as some need more than others.
_PARTS = {
    "cpu": ("backend", "cpu"),
    "pages": ("backend", "pages"),
    "memory": ("backend", "memory"),
    "inputs": ("backend", "inputs"),
    "scaling": ("backend", "scaling"),
    "days": ("backend", "days"),
    "instructions": ("backend", "instructions"),
    "bounds": ("bounds", "run"),
    "period": ("period", "run"),
    "strangers": ("strangers", "run"),
    "audit_scaling": ("audit_scaling", "run"),
    "disputes": ("checkpoints", "disputes"),
    "checkpoints": ("checkpoints", "rio"),
    "gas": ("gas", "run"),
    "dashboard": ("dashboard", "run"),
}


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _line(figure: Figure) -> str:
    bounds = (("at least", figure.at_least), ("at most", figure.at_most))
    target = ", ".join(f"{word} {_number(bound)}" for word, bound in bounds if bound is not None)
    verdict = "" if not target else "ok" if figure.holds else "SHORT"
    value = _number(figure.value)
    return f"  {figure.name:<56} {value:>9} {figure.unit:<17} {target:<17} {verdict}".rstrip()


def _run(part: str) -> bool:
    """Whether every target of the part was measured, and holds."""
    print(part, flush=True)
    module, function = _PARTS[part]
    holds = True
    try:
        figures: Iterable[Figure] = getattr(
            importlib.import_module(f"benchmarks.{module}"), function
        )()
        for figure in figures:
            print(_line(figure), flush=True)
            holds &= figure.holds
    except (ImportError, OSError, RuntimeError) as error:
        print(f"  not measured: {error}", flush=True)
        return False
    return holds


def _main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description="Measure busproof against its targets, on an idle Linux machine."
        " The exit status is 1 if a target is missed or could not be measured.",
    )
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(_PARTS)} (default: all)")
    parts = parser.parse_args().parts or list(_PARTS)
    if unknown := [part for part in parts if part not in _PARTS]:
        parser.error(f"no part is called {unknown[0]!r}; choose from {', '.join(_PARTS)}")
    print(f"Python {platform.python_version()} on {platform.machine()}")
    short = [part for part in parts if not _run(part)]
    print(f"Short of a target: {', '.join(short)}" if short else "Every target holds.")
    return int(bool(short))


sys.exit(_main())
