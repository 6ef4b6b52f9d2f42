import json
import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from busproof.wire.contract_rules import Contract
from busproof.wire.position_rules import FIELD
from busproof.wire.rules import Band, Rules
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.rules import load_rules
from tests.harness import Backend


def test_the_built_in_sets():
    assert load_rules("field") == Rules(positions=FIELD)
    assert load_rules("paper").positions.rule_set == "paper"


def test_the_rio_tariff_fines_only_the_shortfall():
    rules = load_rules(Path(__file__).parents[3] / "examples" / "rio.toml")
    amounts = msgspec.structs.asdict(rules.tariff)
    assert amounts.pop("service_shortfall") == (Band(60, 56_328), Band(40, 112_655))
    assert set(amounts.values()) == {0}
    assert Backend(rules=rules).inspect("rules")["rules"]["currency"] == "BRL"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it(tmp_path, encoding):
    text = 'City_Name = "Niterói "\r\n\r\n[Timetable]\r\nlate-s = 240\r\n'
    (tmp_path / "rules.toml").write_bytes(text.encode(encoding))
    rules = load_rules(tmp_path / "rules.toml")
    assert (rules.city_name, rules.timetable.late_s, rules.grace_s) == ("Niterói", 240, 120)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[timetable]\nlate = 3", r"timetable\.late is not a rule; did you mean late_s"),
        ("[tariff]\nlate_cents = 50.00", r"tariff\.late_cents must be a whole number"),
        ("[tariff]\nlate_cents = 50,00", "line 2.*without commas"),
        ("city_name = \u201cRio\u201d", "straight quotes"),
        ("grace_s = 5", "grace_s: Expected `int` >= 30"),
        ('timezone = "Rio"', "not a time zone"),
        ("[positions.credibility]\nmain_matrix = [[1, 2]]", "matrix"),
        ("", "sets no rule"),
        ("#" * 2_000_000, "over 1 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_gets_its_cause(tmp_path, text, message):
    (tmp_path / "rules.toml").write_text(text, "utf-8")
    with pytest.raises(UnusableInput, match=message):
        load_rules(tmp_path / "rules.toml")


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(UnusableInput, match="field, contract, paper or a TOML file"):
        load_rules("feild")


def test_the_manual_lists_every_setting_with_its_default():
    page = (Path(__file__).parents[3] / "docs" / "rules.md").read_text("utf-8")
    listing, *_ = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert tomllib.loads(listing) == json.loads(msgspec.json.encode(Rules()))


def test_the_manual_lists_every_term_of_a_contract_with_its_default():
    page = (Path(__file__).parents[3] / "docs" / "statements.md").read_text("utf-8")
    (listing,) = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert tomllib.loads(listing) == {"contract": json.loads(msgspec.json.encode(Contract()))}
