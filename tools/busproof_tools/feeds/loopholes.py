"""The ways in which a set of rules makes hiding an offence cheaper than reporting it."""

from collections.abc import Iterator
from itertools import pairwise

from msgspec import UNSET

from busproof.wire.contract_rules import Contract
from busproof.wire.rules import Rules, Tariff

_LATE_SHARE_PERCENT_MAX = 50


def loopholes(rules: Rules) -> list[str]:
    found = list(_in_tariff(rules.tariff))
    if rules.contract is not UNSET and rules.contract.rate_cents_per_km:
        found += _in_contract(rules.contract, rules.tariff)
    return found


def _in_tariff(tariff: Tariff) -> Iterator[str]:
    """A fine needs proof, and the operator holds the proof."""
    conduct = {
        "late": tariff.late_cents,
        "early": tariff.early_cents,
        "off_route": tariff.off_route_cents,
    }
    absence = {
        "missed_trip": tariff.missed_trip_cents,
        "headway_gap": tariff.headway_gap_cents,
        "service_shortfall": sum(band.amount_cents for band in tariff.service_shortfall),
    }
    if kinds := ", ".join(kind for kind, cents in conduct.items() if cents):
        yield f"A bus that goes quiet, or names no trip or line, escapes these fines: {kinds}."
    if kinds := ", ".join(kind for kind, cents in absence.items() if cents):
        yield (
            "A bus that names the trip or line and sends too few fixes to be followed leaves it "
            f"in doubt, and so escapes these fines: {kinds}."
        )


def _in_contract(contract: Contract, tariff: Tariff) -> Iterator[str]:
    for sooner, later in pairwise(contract.late):
        if later.credit_percent > sooner.credit_percent:
            yield (
                f"Service over {sooner.up_to_s} s late earns {later.credit_percent}%, and less "
                f"late only {sooner.credit_percent}%: a late bus gains by passing for a later one."
            )
    if contract.early_percent > contract.late[0].credit_percent:
        yield "Early service earns more than punctual service: a bus gains by passing for early."
    if not (tariff.false_position_cents and tariff.impossible_move_cents):
        yield (
            "A rejected position is not fined, so forging a trip that was not run costs nothing "
            "when it is caught, and is paid when it is not."
        )
    if contract.late_report_days and contract.late_report_percent > _LATE_SHARE_PERCENT_MAX:
        yield (
            f"Late reports may prove {contract.late_report_percent}% of the service: a fleet can "
            "stay quiet, and write its reports at leisure."
        )
