from pathlib import Path

import pytest
from msgspec.structs import replace

from busproof.wire.contract_rules import LateBand
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.loopholes import loopholes
from busproof_tools.feeds.rules import load_rules
from tests.harness import MIDNIGHT, Backend

EXAMPLES = Path(__file__).parents[3] / "examples"
CONTRACT = load_rules("contract")


@pytest.mark.parametrize(
    "name", ["contract", EXAMPLES / "rio-kilometres.toml", EXAMPLES / "excess-wait.toml"], ids=str
)
def test_the_contracts_on_offer_are_accepted_and_leave_no_loophole(name):
    rules = load_rules(name)
    assert Backend(rules=rules).inspect("rules")["rules"]["contract"]["rate_cents_per_km"]
    assert loopholes(rules) == []


@pytest.mark.parametrize(
    ("section", "fields", "words"),
    [
        ("tariff", {"late_cents": 1}, "goes quiet, or names no trip or line, escapes"),
        ("tariff", {"missed_trip_cents": 1}, "too few fixes"),
        ("tariff", {"false_position_cents": 0}, "forging"),
        ("contract", {"late": (LateBand(60, 60), LateBand(90, 70))}, "passing for a later one"),
        ("contract", {"late": (LateBand(60, 40),)}, "passing for early"),
        ("contract", {"late_report_percent": 100}, "at leisure"),
    ],
)
def test_a_loophole_is_told_with_its_way_of_hiding(section, fields, words):
    rules = replace(CONTRACT, **{section: replace(getattr(CONTRACT, section), **fields)})
    (told,) = loopholes(rules)
    assert words in told


def test_a_contract_as_people_write_it(tmp_path):
    text = '[Contract]\nPeriod = "Four weeks"\nstart = 2026-03-01T21:00:00-03:00\n'
    (tmp_path / "rules.toml").write_text(text)
    contract = load_rules(tmp_path / "rules.toml").contract
    assert (contract.period, contract.start) == ("four_weeks", MIDNIGHT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rate_per_km = 5", r"contract\.rate_per_km is not a rule; did you mean rate_cents_per_km"),
        ("rate_cents_per_km = 2.81", "must be a whole number"),
        ('period = "year"', "one of day, four_weeks, month, week"),
        ("start = 2026-03-02", "contract.start .* a time with an offset"),
        ("start = 1772409600\nend = 1772409500", "end must lie after"),
        ("late = [{up_to = 5}]", r"contract\.late\.up_to is not a rule"),
        (
            "late = [{up_to_s = 9, credit_percent = 1}, {up_to_s = 5, credit_percent = 1}]",
            "up_to_s",
        ),
        ("late_report_days = 9", r"contract\.late_report_days: .* <= 3"),
    ],
)
def test_a_mistake_in_a_contract_gets_its_cause(tmp_path, text, message):
    (tmp_path / "rules.toml").write_text(f"[contract]\n{text}\n")
    with pytest.raises(UnusableInput, match=message):
        load_rules(tmp_path / "rules.toml")
