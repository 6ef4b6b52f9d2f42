"""Floats, clocks and randomness stay out of the back-end: in its source, and as it runs."""

import ast
import sys

import numpy as np
import pytest

from busproof.app import App
from busproof.arithmetic.columns import first_of_each
from busproof.wire import log
from machine.root import PROJECT
from tests.golden.make_log import read_inputs

DAPP = PROJECT / "dapp" / "busproof"
ANYWHERE = {"busproof", "collections", "dataclasses", "enum", "functools", "hashlib", "itertools"}
ANYWHERE |= {"bisect", "heapq", "msgspec", "nacl", "numpy", "operator", "re", "sqlite3", "struct"}
ANYWHERE |= {"math", "typing", "urllib", "zlib"}
AT_THE_EDGE = {
    "__main__.py": {"os", "sys"},
    "records.py": {"sys"},  # To find a class among the modules that are loaded.
    "saving.py": {"id"},  # To tell whether it has met an object. No address is written.
    "source.py": {"pathlib"},
    "replay.py": {"pathlib", "sys"},
    "rollup.py": {"http", "json", "time"},  # To pause, while the server is away.
}
WHOLE_MATH = {"isqrt", "gcd", "lcm", "comb", "prod"}
FORBIDDEN_NAMES = {"float", "complex", "hash", "id", "eval", "exec", "__import__"}
FORBIDDEN_ATTRIBUTES = {"random", "urandom", "generate", "mean", "std", "var"}
FORBIDDEN_NUMPY = {
    *("sqrt", "cbrt", "hypot", "exp", "log", "log2", "log10", "sin", "cos", "tan", "arctan2"),
    *("divide", "true_divide", "average", "median", "percentile", "quantile", "interp", "linspace"),
    *("linalg", "fft", "pi", "e", "inf", "nan", "double", "single", "half", "datetime64"),
    "argpartition",  # The order among equals depends on the processor's sorting kernel.
}


def breaches(source, allowed=frozenset()):
    for node in ast.walk(ast.parse(source)):
        if cause := _breach(node, ANYWHERE | allowed):
            yield f"line {node.lineno}: {cause}"


def _breach(node, modules):
    match node:
        case ast.Constant(float() | complex()):
            return "a float"
        case ast.BinOp(op=ast.Div()) | ast.AugAssign(op=ast.Div()):
            return "true division"
        case ast.Import(names) if any(n.name.split(".")[0] not in modules for n in names):
            return "an import that is not on the list"
        case ast.ImportFrom(module) if module.split(".")[0] not in modules:
            return "an import that is not on the list"
        case ast.ImportFrom("math", names) if any(n.name not in WHOLE_MATH for n in names):
            return "math in floats"
        case ast.ImportFrom("numpy" | "numpy.random" | "nacl.utils"):
            return "a name that cannot be followed"
        case ast.Attribute(ast.Name("math"), name) if name not in WHOLE_MATH:
            return "math in floats"
        case ast.Attribute(ast.Name("np"), name) if name in FORBIDDEN_NUMPY or "float" in name:
            return f"np.{name}"
        case ast.Attribute(attr=name) if name in FORBIDDEN_ATTRIBUTES:
            return name
        case ast.Name(name, ast.Load()) if name in FORBIDDEN_NAMES - modules:
            return name
        case ast.Call(ast.Attribute(attr=name)):
            return _call_breach(name, node)
    return None


def _call_breach(name, call):
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    if name == "argsort" and getattr(keywords.get("kind"), "value", None) != "stable":
        return "a sort whose order among equals depends on the processor"
    if name == "bincount" and (len(call.args) > 1 or "weights" in keywords):
        return "bincount sums weights in floats"
    if name in ("zeros", "ones") and len(call.args) < 2 and "dtype" not in keywords:
        return "an array of floats"
    return None


def test_the_source_has_no_float_clock_or_randomness():
    found = [
        f"{path.relative_to(DAPP)} {breach}"
        for path in sorted(DAPP.rglob("*.py"))
        for breach in breaches(path.read_text(), AT_THE_EDGE.get(path.name, set()))
    ]
    assert not found


@pytest.mark.parametrize(
    "line",
    [
        "x = 0.5",
        "x = a / b",
        "x /= 2",
        "import time",
        "from datetime import datetime",
        "import random",
        "import os",
        "from math import sqrt",
        "x = math.cos(a)",
        "x = np.random.default_rng()",
        "x = np.hypot(a, b)",
        "x = a.astype(np.float64)",
        "x = a.mean()",
        "x = np.zeros(3)",
        "x = np.argsort(a)",
        "x = np.bincount(a, weights=b)",
        "x = hash(name)",
    ],
)
def test_the_scan_finds(line):
    assert list(breaches(line))


def floats_met(action):
    """Where a function of the back-end held or returned a float; numpy makes some silently."""
    found = set()

    def watch(frame, event, result):
        if event == "return" and frame.f_code.co_filename.startswith(str(DAPP)):
            for name, value in [*frame.f_locals.items(), ("its result", result)]:
                is_array = isinstance(value, np.ndarray | np.generic)
                if isinstance(value, float) or (is_array and value.dtype.kind in "fc"):
                    found.add(f"{frame.f_code.co_qualname}: {name}")

    sys.setprofile(watch)
    try:
        action()
    finally:
        sys.setprofile(None)
    return found


def test_no_float_arises_while_the_golden_log_is_judged():
    genesis, inputs = log.read(read_inputs().splitlines())
    app = App(genesis)
    assert not floats_met(lambda: [app.advance(item) for item in inputs])


def test_a_float_that_numpy_makes_silently_is_seen():
    mixed = np.arange(3, dtype=np.int64) + np.arange(3, dtype=np.uint64)
    assert floats_met(lambda: first_of_each(mixed)) == {"first_of_each: keys"}
