"""What the demo plays, at what pace, and what it prints."""

import os
import sys
import threading
import time
import webbrowser
from collections import Counter
from datetime import datetime
from itertools import count
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from busproof.wire.contract_rules import Contract
from busproof.wire.envelope import Genesis
from busproof.wire.notices import Fine
from busproof.wire.statement_notices import Statement
from busproof_tools.chain.keys import DEV_CITY, DEV_GATEWAY, DEV_OPERATOR, DEV_TICKER, dev_account
from busproof_tools.demo.system import System, running_system
from busproof_tools.explain.wording import kilometres, money
from busproof_tools.feeds.rules import load_rules
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import AFTERMATH_S, SENT_AFTER_S, Simulation
from busproof_tools.terminal import say

_VEHICLES = 48
_OFFENDER_SHARE = 0.25
_TRIP_MINUTES = 12  # Short, as a late bus is fined only when its trip ends.
_OPERATORS = 3
_SCENARIO_MINUTES = 30
_DAY_S = 86_400
_MORNING_S = 11 * 3600  # In UTC: 08:00 in the simulated city.
_HEAD_START_S_MIN = 2 * 3600
_MINUTE_PACE_S = 2  # After the first minutes, which go as fast as they can.


def demo_scenario(before: int) -> Scenario:
    """A small city that runs for ever, from the last morning up to that time.

    The hour is fixed so that every demo plays the same script. The contract is for the first half
    hour, so that its statements do not wait for the end of the day.
    """

    def address(role: int) -> str:
        return dev_account(role).address.lower()

    start = before - (before - _MORNING_S) % _DAY_S
    terms = Contract(
        period="day", late_report_days=0, start=start, end=start + _SCENARIO_MINUTES * 60
    )
    return Scenario(
        rules=replace(load_rules("contract"), contract=terms),
        vehicles=_VEHICLES,
        format=2,
        offender_share=_OFFENDER_SHARE,
        trip_minutes=_TRIP_MINUTES,
        start=start,
        genesis=Genesis(address(DEV_CITY)),
        gateway=address(DEV_GATEWAY),
        tickers=(address(DEV_TICKER),),
        operator_addresses=tuple(address(DEV_OPERATOR + n) for n in range(_OPERATORS)),
    )


def run_to_end(port: int, rollups: str) -> None:
    simulation = Simulation(demo_scenario(int(time.time()) - AFTERMATH_S))
    with running_system(simulation, port, rollups) as system:
        _introduce(system)
        for _ in range(_SCENARIO_MINUTES):
            system.play_minute()
        system.finish(simulation.start + AFTERMATH_S)
        charges, delivered = list(system.new_charges()), system.reports_delivered()
    fines = [charge for charge in charges if isinstance(charge, Fine)]
    say(
        f"{_VEHICLES} buses and their witnesses signed {system.reports_sent:,} reports in"
        f" {_SCENARIO_MINUTES} minutes; the back-end accepted {delivered:,}.",
        "",
        f"Fines read back over {system.node_speaks}:",
    )
    for kind, number in sorted(Counter(fine.kind for fine in fines).items()):
        say(f"  {kind:20}{number:4}")
    explained = sum(map(simulation.truth.explains, fines))
    say("", f"{explained} are for scripted offences, and {len(fines) - explained} are not.")
    say("Only false positions and impossible moves cost a fine. The statements price the rest:", "")
    say(*(_summed(charge) for charge in charges if isinstance(charge, Statement)))


def run_for_ever(port: int, rollups: str, browser: bool) -> None:
    """From some hours ago, fast until it has caught up with the present, then in step with it."""
    simulation = Simulation(demo_scenario(int(time.time()) - _HEAD_START_S_MIN))
    zone, hours_ago = ZoneInfo(simulation.timezone), int(time.time() - simulation.start) // 3600
    with running_system(simulation, port, rollups) as system:
        _introduce(system)
        say(
            f"{_VEHICLES} buses, some of them scripted offenders, set out {hours_ago}"
            " hours ago. Their clock runs fast until it has caught up.",
            "Fines follow as the node publishes them, and in a few minutes the statements of the",
            "first half hour. Ctrl-C stops everything.",
            "",
        )
        if browser:
            _open_browser(system.dashboard_url)
        for minute in count():
            pace_s = _MINUTE_PACE_S if minute >= _SCENARIO_MINUTES else 0
            next_at = time.monotonic() + pace_s
            system.play_minute()
            for charge in system.new_charges():
                say(_describe(charge, zone) if isinstance(charge, Fine) else _summed(charge))
            due = simulation.start + (minute + 1) * 60 + SENT_AFTER_S
            time.sleep(max(next_at - time.monotonic(), due - time.time(), 0))


def _introduce(system: System) -> None:
    say(
        f"Dashboard  {system.dashboard_url}",
        f"Gateway    {system.gateway_url}",
        "For `busproof verify`, `explain` and `city` in another terminal:",
        f"  export BUSPROOF_RPC={system.rpc_url} BUSPROOF_GRAPHQL={system.node_url}",
        "",
    )


def _describe(fine: Fine, zone: ZoneInfo) -> str:
    subject = fine.vehicle or f"line {fine.line}"
    return f"{datetime.fromtimestamp(fine.start, zone):%H:%M}  {fine.kind:19}{subject:12}{fine.id}"


def _summed(statement: Statement) -> str:
    proven, planned = map(kilometres, (statement.figures.proven_m, statement.figures.planned_m))
    deducted = money(statement.deduction_cents, statement.currency)
    return (
        f"Statement {statement.id} of {statement.operator}: {proven} of {planned} proven,"
        f" {deducted} deducted"
    )


def _open_browser(url: str) -> None:
    # Without a desktop, Python would start a text browser in this very terminal.
    if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
