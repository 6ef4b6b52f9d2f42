"""The contract under which a recording is audited, and whether it can yield a statement."""

from msgspec import UNSET
from msgspec.structs import replace

from busproof.wire.contract_rules import Contract
from busproof.wire.rules import Rules
from busproof_tools.audit.recording import Lateness
from busproof_tools.feeds.timetables import LoadedTimetable

_SLACK_S = 60  # A recording seldom begins or ends on the very second of a departure.
_NEVER_S = 30 * 86_400  # Later than any trip of the days that an audit loads.
_KILOMETRES_ONLY = Contract(rate_cents_per_km=0, late_report_days=0, publish_unpriced=False)


def lateness(rules: Rules) -> Lateness | None:
    if rules.contract is UNSET:
        return None
    return Lateness(rules.grace_s, rules.contract.late_report_days * 86_400)


def why_no_statement(
    rules: Rules, complete: bool, loaded: LoadedTimetable | None, span: tuple[int, int]
) -> str:
    """Empty if there is to be one."""
    if loaded is None:
        return "without --timetable no service is planned"
    if not loaded.times_known:
        return "the timetable names no time zone"
    if not (complete and rules.timetable.judge_absence):
        lack = "the rules' judge_absence is false" if complete else "--complete was not given"
        return f"{lack}, so a trip that the recording lacks may still have run"
    terms = _within(_KILOMETRES_ONLY if rules.contract is UNSET else rules.contract, span)
    return "" if terms.start < terms.end else "the recording lies outside the contract's term"


def with_contract(rules: Rules, span: tuple[int, int], has_statement: bool) -> Rules:
    """Time outside the recording is outside the period, and a gap within it is the operator's."""
    if has_statement:
        terms = _KILOMETRES_ONLY if rules.contract is UNSET else rules.contract
        return replace(rules, contract=replace(_within(terms, span), excuse_unticked=False))
    if rules.contract is UNSET:
        return rules
    # It plans nothing, but still has the offences that it prices published.
    return replace(rules, contract=replace(rules.contract, start=span[1] + _NEVER_S, end=0))


def _within(terms: Contract, span: tuple[int, int]) -> Contract:
    start, end = span[0] - _SLACK_S, span[1] + _SLACK_S
    return replace(terms, start=max(start, terms.start), end=min(end, terms.end or end))
