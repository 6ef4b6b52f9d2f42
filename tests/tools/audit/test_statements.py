"""Audits that end in a statement, and what `explain` makes of it."""

import json
import re
from decimal import Decimal
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from benchmarks.shuttles import CYCLE_S, START, drive, punctual, write_csv, write_timetable
from busproof.wire import admin
from busproof.wire.types import Area
from busproof_tools.explain import statement_text
from busproof_tools.explain.statement_dossier import StatementDossier
from busproof_tools.feeds.rules import load_rules
from tests.tools.audit.test_audit import Office, eventful, without
from tests.tools.story import busproof

GOLDEN = Path(__file__).parents[2] / "golden/statement-evidence-v1/trip.json"
CONTRACT = load_rules("contract")
KINDS = ("proven_km", "excused_km", "unproven_km")


def terms(**fields):
    return replace(CONTRACT, contract=replace(CONTRACT.contract, allowance_permille=0, **fields))


def statement(office, rows, rules=None, **fields):
    """The one row of statement.csv, with its figures as numbers."""
    office.summary = office.audit(rows, complete=True, rules=rules or terms(), **fields)
    (row,) = office.table("statement.csv")
    figures = {name: Decimal(row[name]) for name in ("planned_km", *KINDS, "deductions")}
    assert sum(map(figures.get, KINDS)) == figures["planned_km"] > 0
    return row | figures


@pytest.fixture
def office(tmp_path):
    """One line and four trips, which is enough and quick."""
    made = Office(tmp_path)
    made.timetable = write_timetable(tmp_path / "short", lines=1, trips=4)
    return made


def sound():
    return punctual(lines=1, trips=4)


@pytest.fixture(scope="module")
def told(tmp_path_factory):
    """The eventful morning under the built-in contract, and what the command printed."""
    office = Office(tmp_path_factory.mktemp("told"))
    path = write_csv(office.folder / "positions.csv", eventful())
    options = "--timetable", office.timetable, "--out", office.out, "--rules", "contract"
    status, office.printed = busproof("audit", path, *options, "--complete")
    assert status == 0, office.printed
    (office.statement,) = json.loads((office.out / "summary.json").read_bytes())["statements"]
    return office


def test_a_contract_prices_offences_by_the_statement_alone(told):
    assert told.fines("kind", "amount") == [("late", "0.00"), ("missed_trip", "0.00")]
    (row,) = told.table("statement.csv")
    trip_km = Decimal(row["planned_km"]) / 24
    assert (row["operator"], row["period_start"]) == ("North", "2026-03-02T08:00:00-03:00")
    assert Decimal(row["excused_km"]) + Decimal(row["unproven_km"]) == trip_km
    # One trip is not run, and one earns three quarters. The allowance gives back a thousandth.
    assert abs(Decimal(row["deductions"]) - 5 * trip_km * Decimal("1.226")) < Decimal("0.05")
    assert f"{row['deductions']}  USD deducted" in told.printed
    assert "23 of its 24 trips ran" in told.printed and "Hiding pays" not in told.printed


def test_explain_tells_a_statement_a_trip_and_a_fine_of_no_amount(told):
    def explain(name, *options):
        status, text = busproof("explain", name, "--inputs", told.out, *options)
        assert status == 0, text
        return text

    text = explain(told.statement["id"].upper())
    assert text.index("L1-2@2026-03-02T08:30-03:00 (line L1)") < text.index("L0-7@")
    assert "earns 0%: no fixes show" in text
    late = re.search(r"earns 75%: a bus drove it late \((\d+) min(?: (\d+) s)?", text)
    assert int(late[1]) * 60 + int(late[2] or 0) == pytest.approx(7 * 60, abs=2)
    assert "may appeal until" in text
    evidence = json.loads(explain("L0-7@2026-03-02T09:45-03:00", "--json", "-"))
    assert [proof["trip"] for day in evidence["proofs"] for proof in day["trips"]] == ["L0-7"]
    assert {report["device"] for report in evidence["trip"]["reports"]} == {"bus0"}
    assert {passage["vehicle"] for passage in evidence["trip"]["passages"]} == {"bus0"}
    text = explain(told.table("fines.csv")[0]["id"])
    assert "of no amount" in text and "may appeal" not in text
    status, text = busproof("explain", "L0-7@2026-03-03", "--inputs", told.out)
    assert (status, "nor a trip with a proof" in text) == (2, True)


def test_version_one_of_the_evidence_still_opens_whole():
    dossier = msgspec.json.decode(GOLDEN.read_bytes(), type=StatementDossier)
    assert (
        msgspec.json.decode(msgspec.json.encode(dossier)).keys()
        >= json.loads(GOLDEN.read_bytes()).keys()
    )
    assert "earns 0%" in "\n".join(statement_text.lines(dossier))


def test_field_shows_kilometres_and_deducts_nothing_and_a_stale_statement_goes(office):
    rows = [*without(sound(), "L0-2", "L0-3"), *drive(0, 3, 420)]
    row = statement(office, rows, load_rules("field"))
    assert (row["unproven_km"] > 5, row["deductions"]) == (True, 0)
    assert office.fines("kind", "amount") == [("late", "50.00")]
    assert office.summary.loopholes

    summary = office.audit(rows, rules=CONTRACT)
    assert "statement.csv" not in office.files() and "--complete" in summary.no_statement
    assert office.fines("kind", "amount") == [("late", "0.00")]


def test_time_outside_the_recording_is_outside_the_period_and_a_gap_is_the_operators(office):
    whole = statement(office, sound())
    assert (whole["proven_km"], whole["deductions"]) == (whole["planned_km"], 0)
    cut = statement(office, [row for row in sound() if row["timestamp"] > START + 300])
    assert (cut["planned_km"], cut["deductions"]) == (whole["planned_km"] * 3 / 4, 0)
    own_term = statement(office, sound(), terms(end=START + 2 * CYCLE_S))
    assert own_term["planned_km"] == whole["planned_km"] / 2
    summary = office.audit(sound(), complete=True, rules=terms(end=START - 3600))
    assert "outside the contract's term" in summary.no_statement

    assert statement(office, without(sound(), "L0-2"))["unproven_km"] == whole["planned_km"] / 4
    assert any("--waivers" in warning for warning in office.summary.warnings)
    waivers = office.folder / "waivers.csv"
    waivers.write_text(f"start,end,route_id,reason\n{START + 1700},{START + 2600},,Our recorder\n")
    waived = statement(office, without(sound(), "L0-2"), waivers=waivers)
    assert (waived["excused_km"], waived["deductions"]) == (whole["planned_km"] / 4, 0)


def test_rows_published_after_their_minute_go_as_late_reports(office):
    down = range(START + CYCLE_S - 120, START + 2 * CYCLE_S - 120)
    rows = [
        {**row, "feed_timestamp": down.stop + 600 if row["timestamp"] in down else row["timestamp"]}
        for row in sound()
    ]
    rows.append({**rows[0], "timestamp": START - 7200})  # A last known place is of no use.
    assert statement(office, rows, terms(late_report_percent=50))["deductions"] == 0
    assert (office.summary.fixes_sent_late, office.summary.dropped) == (45, {"stale": 1})
    assert statement(office, rows, terms(late_report_days=0))["unproven_km"] > 4
    assert (office.summary.fixes_sent_late, office.summary.dropped) == (0, {"stale": 46})


def test_a_bus_that_names_nothing_proves_service_for_the_only_operator(office):
    nameless = {"vehicle_id": "spare", "trip_id": "", "route_id": "", "operator": ""}
    rows = [
        {**row, **(nameless if row["trip_id"] == "L0-2" else {"operator": "Co-op"})}
        for row in sound()
    ]
    row = statement(office, rows)
    assert (row["operator"], row["deductions"]) == ("Co-op", 0)


def test_a_timetable_needs_no_shapes(office):
    (office.timetable / "shapes.txt").unlink()
    assert statement(office, sound())["deductions"] == 0
    assert statement(office, [{**row, "longitude": -43.2} for row in sound()])["proven_km"] == 0


def test_a_tunnel_is_bridged(office):
    dark = range(START + 130, START + 470)
    rows = [row for row in sound() if row["timestamp"] not in dark]
    assert statement(office, rows)["unproven_km"] > 2
    tunnel = admin.Zone("bore", Area(-22_90000, -43_17500, 1600), "tunnel")
    assert statement(office, rows, zones=(tunnel,))["deductions"] == 0
