"""The evidence for a fine that rests on sealed reports can be checked without busproof."""

import json
import re
import sys
from pathlib import Path

import pytest
from msgspec.structs import replace

from busproof.app import App
from busproof.wire import admin, batch, notices
from busproof.wire.compact import encode_compact
from busproof.wire.envelope import Kind
from busproof_tools.checkpoints.origins import Readable
from busproof_tools.explain import text
from busproof_tools.explain.dossier import encode
from busproof_tools.explain.gather import gather
from busproof_tools.sim.scenario import CITY, Scenario
from busproof_tools.sim.simulation import Simulation

_PAGE = (Path(__file__).parents[3] / "docs" / "security.md").read_text()
SCRIPT = re.search(r"```python(.*?)```", _PAGE, re.DOTALL)[1]
RIVAL = "0x" + "7b" * 20


@pytest.fixture(scope="module")
def dossier():
    """A second gateway sends an altered copy of each sealed report."""
    simulation = Simulation(Scenario(vehicles=30, minutes=25, format=2))
    genesis, inputs = simulation.scenario.genesis, []
    for item in simulation.inputs():
        if not inputs:
            enrol = admin.encode(admin.Enrol(gateways=(admin.Gateway(RIVAL),)))
            inputs.append(replace(item, sender=CITY, payload=enrol))
        if item.payload[1] == Kind.SEALED_BATCH:
            frames = batch.split(item.payload)
            altered = [r[:25] + b"\x01" + r[26:] for r in map(frames.record, range(len(frames)))]
            (payload,) = encode_compact(frames.minute, altered, sealed=True)
            inputs.append(replace(item, sender=RIVAL, payload=payload))
        inputs.append(item)
    inputs, app = [replace(item, index=n) for n, item in enumerate(inputs)], App(genesis)
    published = (notices.decode(notice) for item in inputs for notice in app.advance(item).notices)
    fine = next(n for n in published if isinstance(n, notices.Fine) and n.kind == "false_position")
    return gather(fine.id, genesis, Readable(lambda first: iter(inputs[first:])))


def check(evidence, folder, monkeypatch):
    (folder / "evidence.json").write_text(json.dumps(evidence))
    monkeypatch.setattr(sys, "argv", ["check.py", str(folder / "evidence.json")])
    exec(SCRIPT, {})


def test_each_report_is_shown_with_what_proves_it(dossier):
    for report in dossier.reports:
        is_altered = report.origin.sender == RIVAL
        assert report.refused == ("unauthenticated" if is_altered else None)
        assert (report.seal is None) == is_altered
    told = "\n".join(text.lines(dossier))
    assert "sealed under a chain that key" in told and f"nothing proves, sent by {RIVAL}" in told
    assert re.search(r"[1-9]\d* with its own beacons' tags, and 0 with wrong ones", told)


def test_the_manuals_script_checks_it_and_sees_any_change(dossier, tmp_path, monkeypatch, capsys):
    check(json.loads(encode(dossier)), tmp_path, monkeypatch)
    used = [n for n, report in enumerate(dossier.reports) if not report.refused]
    assert capsys.readouterr().out.count("holds") == len(used) > 5
    place = next(n for n in used if not dossier.reports[n].signature)
    other = next(r for r in dossier.reports if r.seal and r.device != dossier.reports[place].device)
    for change, cause in (
        (lambda r: r.update(body=r["body"][:40] + "ffff" + r["body"][44:]), "seal is wrong"),
        (lambda r: r["origin"].update(block_time=r["seal"]["deadline"]), "too late"),
        (lambda r: r["seal"].update(anchor=json.loads(encode(other.seal.anchor))), "another chain"),
    ):
        evidence = json.loads(encode(dossier))
        change(evidence["reports"][place])
        with pytest.raises(AssertionError, match=cause):
            check(evidence, tmp_path, monkeypatch)
