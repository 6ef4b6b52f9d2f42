"""What lets an auditor get from the manual to a rule, and from a rule to its numbers."""

import ast
import re
from pathlib import Path
from typing import get_args

import pytest

from busproof.wire.types import FineKind

ROOT = Path(__file__).parents[2]
BACKEND = ROOT / "dapp" / "busproof"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:)([^)#]*)#?([^)]*)\)")
UNITS = {"S", "MINUTES", "DAYS", "DM", "M", "E5", "DEG", "CENTIBANS", "COST", "PERCENT", "PERMILLE"}
UNITS |= {"THIRDS", "EIGHTHS", "SIXTEENTHS", "MAX", "MIN"}  # A bare limit counts what it names.
UNITS |= {"FIXES", "JUMPS", "RUNS", "TRIPS", "DEVICES", "SUPPORTERS", "ROUNDS", "ROWS", "SIGHTING"}
# Codes, fixed-point scales and shares of an input's budget decide nothing.
NO_QUANTITY = re.compile(
    r"_BITS|_BYTES|_PER_(UNIT|PASS)|^_WORK_|^(NONE|UNSEEN|SEVERAL|OFF_PATH|ABSENT|FOREVER|ONE|_FINE|_RECIPROCALS)$"
)


def names_in(path):
    found = set()
    for node in ast.parse(path.read_text()).body:
        found.add(getattr(node, "name", None))
        if isinstance(node, ast.ClassDef):
            found |= {f"{node.name}.{getattr(each, 'name', '')}" for each in node.body}
    return found


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_link_is_dead(page):
    """A link to source code is labelled with a function or a class of that file."""
    for label, path, anchor in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_in(target), f"{path}#{anchor}"
        if target.suffix == ".py":
            assert label.strip("`").removeprefix(f"{target.stem}.") in names_in(target), label


@pytest.mark.parametrize("kind", get_args(FineKind))
def test_the_manual_links_each_kind_of_fine_to_the_file_named_after_it(kind):
    assert f"(../dapp/busproof/offences/{kind}.py)" in (ROOT / "docs" / "rules.md").read_text()


def test_every_number_in_a_rule_has_its_unit_and_its_reason():
    checked = 0
    for floor in ("offences", "statements", "tracking", "trust"):
        for path in sorted((BACKEND / floor).glob("*.py")):
            pattern = r"^(#.*\n)?([A-Z_][A-Z_0-9]*) = -?\d[^#\n]*(#.*)?$"
            for above, name, beside in re.findall(pattern, path.read_text(), re.MULTILINE):
                if not NO_QUANTITY.search(name):
                    checked += 1
                    assert UNITS & set(name.split("_")), f"{path.name}: {name} names no unit"
                    assert above or beside, f"{path.name}: {name} gives no reason"
    assert checked > 100
