import json
from pathlib import Path
from typing import get_args

import msgspec
import pytest
from nacl.signing import SigningKey, VerifyKey

from busproof.app import App
from busproof.wire import admin, notices, reports
from busproof.wire.envelope import Genesis
from busproof.wire.types import FineKind
from busproof_tools.checkpoints.origins import Readable
from busproof_tools.explain import text
from busproof_tools.explain.dossier import Dossier
from busproof_tools.explain.gather import gather
from busproof_tools.sim.scenario import GATEWAY as SIMULATED_GATEWAY
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation
from tests.harness import key_for
from tests.tools import story
from tests.tools.story import CITY, DAY, GATEWAY, OPERATOR, busproof, write_log

GOLDEN = Path(__file__).parents[2] / "golden/evidence-v1/evidence.json"
WORDS = {
    "off_route": ["over 100 m from its route", "at most {distance_m:,} m"],
    "late": ["over 5 min behind", "{stop_name}", "not yet past the stop"],
    "early": ["over 1 min before", "{stop_name}", "already past the stop"],
    "missed_trip": ["no vehicle ran it", "watched until", "The city's ticks"],
    "headway_gap": ["200% of the promised headway", "The gap was", "Runs at the time"],
    "service_shortfall": ["below 60%: 500.00 USD", "{delivered_m:,} m of {planned_m:,} m"],
    "false_position": ["weighs {decibans} decibans", "The votes", "against"],
    "impossible_move": ["km/h allows", "{distance_m:,} m in", "{reachable_m:,} m"],
}


@pytest.fixture(scope="module")
def city():
    scenario = Scenario(vehicles=40, minutes=60, signed=False)
    inputs, app = list(Simulation(scenario).inputs()), App(scenario.genesis)
    decoded = [notices.decode(n) for item in inputs for n in app.advance(item).notices]
    return scenario.genesis, inputs, {n.kind: n for n in decoded if isinstance(n, notices.Fine)}


@pytest.mark.parametrize("kind", get_args(FineKind))
def test_every_kind_shows_its_rule_its_numbers_and_the_reports_behind_them(city, kind):
    genesis, inputs, fines = city
    fine = fines[kind]
    dossier = gather(fine.id, genesis, Readable(lambda first: iter(inputs[first:])))
    told, facts = "\n".join(text.lines(dossier)), msgspec.structs.asdict(fine.evidence)
    assert dossier.fine == fine
    assert [words for words in WORDS[kind] if words.format(**facts) not in told] == []
    assert f"vouched for by gateway {SIMULATED_GATEWAY}" in told
    assert all(bytes.fromhex(r.body) in inputs[r.origin.input].payload for r in dossier.reports)
    if fine.vehicle is None:
        assert {(report.role, report.line) for report in dossier.reports} == {("line", fine.line)}
        assert {run.vehicle for run in dossier.runs} <= {r.device for r in dossier.reports}
        return
    own = [report for report in dossier.reports if report.role == "accused"]
    fixes = {(fix.time, fix.lat_e5, fix.lon_e5) for report in own for fix in report.fixes}
    assert {report.device for report in own} == {fine.vehicle}
    assert {point.time // 60 for point in facts["track"]} <= {time // 60 for time, *_ in fixes}
    # A false claim is placed between fixes, at the second of each vote.
    assert facts["track"] and (kind == "false_position" or set(facts["track"]) <= fixes)
    for vote in facts.get("votes", ()):
        said = [report for report in dossier.reports if report.device == vote.witness]
        heard = [sighting.device for report in said for sighting in report.heard]
        assert said and (fine.vehicle in heard or not vote.heard)


def due_process(fine):
    for days, account, command in (
        (0, CITY, admin.Waive("fair", fine.start, fine.end, "a fair", lines=("other",))),
        (1, OPERATOR, admin.Appeal(fine.id, "closed \x1b[2J [bold]{road}\nFORGED")),
        (1, CITY, admin.SetRules(admin.Rules(currency="BRL"))),
        (1, CITY, admin.Enrol(devices=(admin.Device("bus1", operator="B", key="ab" * 32),))),
        (2, CITY, admin.Ruling(fine.id, "uphold", "it was open")),
        (3, CITY, admin.Tick()),
    ):
        yield fine.issued + days * DAY, account, admin.encode(command)


def test_the_evidence_is_as_things_stood_and_its_signatures_check_without_busproof(tmp_path):
    log, out = tmp_path / "inputs.jsonl", tmp_path / "evidence.json"
    fine, _ = write_log(log, due_process)
    status, told = busproof("explain", fine.id.upper(), "--inputs", log, "--json", out)
    evidence = json.loads(out.read_bytes())
    assert (status, evidence["status"], evidence["rules"]["version"]) == (0, "final", 1)
    assert [step["change"]["cause"] for step in evidence["history"]] == ["appealed", "upheld"]
    assert evidence["settlement"]["amount_cents"] == fine.amount_cents
    assert len(evidence["reports"]) >= 5
    for report in evidence["reports"]:
        signed = report["signature"]
        assert (report["operator"], signed["key"]) == ("A", bytes(key_for("bus1").verify_key).hex())
        message = bytes.fromhex(signed["context"] + report["body"])
        VerifyKey(bytes.fromhex(signed["key"])).verify(message, bytes.fromhex(signed["signature"]))
    assert "closed  [2J [bold]{road} FORGED" in told
    assert all(words in told for words in ("a fair", "-03:00", "signed by key", "it was open"))


def test_reports_that_were_refused_are_listed_as_such(tmp_path, monkeypatch):
    deployment, minute = Genesis(CITY.address).deployment, story.EIGHT // 60 + 3
    report = reports.Report(1, minute, [reports.Fix(0, 5, 5)])
    records = [reports.sign_report(report, deployment, SigningKey(bytes(32)))]
    (forged,) = reports.encode_batches(minute, records, signed=True)
    steps = list(story.detour(deployment))
    place = next(n for n, step in enumerate(steps) if step[0] == minute * 60 + 65)
    steps.insert(place, (minute * 60 + 65, OPERATOR, forged))
    steps.append((None, GATEWAY, steps[place + 1][2]))
    monkeypatch.setattr(story, "detour", lambda _: steps)
    fine, _ = write_log(tmp_path / "inputs.jsonl")
    told = busproof("explain", fine.id, "--inputs", tmp_path / "inputs.jsonl").text
    assert (
        f"1 report with a signature that does not hold, sent by {OPERATOR.address.lower()}" in told
    )
    assert "not used: 1 bad_signature, 1 late" in told
    assert "may appeal until" in told


def test_what_cannot_be_explained_is_one_line(tmp_path):
    log = tmp_path / "inputs.jsonl"
    fine, _ = write_log(log)
    for arguments, words in (
        (("0" * 16,), "give no fine 0000"),
        (("12",), "16 hex digits"),
        ((fine.id, "--json", log), "would overwrite"),
    ):
        status, told = busproof("explain", *arguments, "--inputs", log)
        assert (status, words in told, told.count("\n")) == (2, True, 1)


def test_version_one_still_opens_whole():
    dossier = msgspec.json.decode(GOLDEN.read_bytes(), type=Dossier)
    kept = msgspec.json.decode(msgspec.json.encode(dossier))
    assert kept.keys() >= json.loads(GOLDEN.read_bytes()).keys()
    assert (dossier.version, dossier.fine.kind, dossier.status) == (1, "off_route", "final")
    assert "upheld by the city" in "\n".join(text.lines(dossier))
