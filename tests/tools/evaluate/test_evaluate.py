"""A tiny experiment in real SUMO, and scenes whose right scores are known."""

import csv
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from busproof.wire import position_rules
from busproof.wire.position_rules import GateRules, PositionRules
from busproof_tools.cli.evaluate import app
from busproof_tools.errors import UnusableInput
from busproof_tools.evaluate import scores
from busproof_tools.evaluate.attacks import ATTACKS, FORGED
from busproof_tools.evaluate.radio import Minute
from busproof_tools.evaluate.scene import Scene, Setting
from busproof_tools.evaluate.traffic import Sumo, Traffic
from busproof_tools.evaluate.trial import play

PAPER, FIELD = PositionRules("paper"), position_rules.FIELD


def attack(name):
    return next(attack for attack in ATTACKS if attack.name.startswith(name))


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    return Traffic(Sumo(tmp_path_factory.mktemp("sumo"), None), 1, 540, 45)


def test_the_command_writes_every_table_and_plot(tmp_path):
    options = ["--minutes", "1", "--seeds", "1", "--trips-per-minute", "6", "--out", str(tmp_path)]
    result = CliRunner().invoke(app, options, catch_exceptions=False)
    assert result.exit_code == 0
    report = (tmp_path / "report.md").read_text("utf-8")
    assert all(attack.name in report for attack in ATTACKS) and "| no latch |" in report
    assert "Histories of 18 min" in report and "| no gate |" in report
    for name in ("range", "liars", "attacks", "ablation", "sparse", "placement"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "runs.csv").open(encoding="utf-8") as file:
        runs = list(csv.DictReader(file))
    as_published = {
        (run["range_m"], run["liars_percent"])
        for run in runs
        if (run["radio"], run["rules"]) == ("ideal", "paper, no update")
    }
    assert len(as_published) == 25
    assert all(int(run["honest"]) > 0 for run in runs if run["fleet_percent"] == "100")


def test_sumo_moves_no_honest_vehicle_by_a_jump(traffic):
    traces = traffic.driven(30)
    steps_m = np.abs(np.diff(traces.place))
    steps_m[traces.offset[(traces.offset > 0) & (traces.offset < len(traces.place))] - 1] = 0
    assert 5 < steps_m.max() < 40


def test_with_no_liars_and_an_ideal_radio_the_paper_rejects_nobody(traffic):
    (counts,) = play(Scene(traffic, Setting("ideal", 200, 0)), [PAPER])
    assert counts["honest_confirmed"] > 100
    assert (scores.ACCURACY.percent(counts), counts["honest_fined"]) == (100, 0)


def test_a_field_radio_makes_the_paper_fine_honest_vehicles_and_the_field_rules_none(traffic):
    setting = Setting("field", 200, 10, attack("constant offset, 300"))
    paper, field = play(Scene(traffic, setting), [PAPER, FIELD])
    assert paper["honest_fined"] > 10 and field["honest_fined"] == 0
    assert field["liar_rejected"] + field["liar_step_up"] > 0


def test_signed_answers_clear_honest_vehicles_and_none_from_a_false_place(traffic):
    strict = PositionRules(gate=GateRules(proceed_permille=980))
    scene = Scene(traffic, Setting("field", 100, 30, attack("teleport")))
    (counts,) = play(scene, [strict])
    assert counts["honest_challenges_cleared"] > 0
    assert counts["liar_answers"] > 0 and counts["far_cleared"] == 0


def test_the_field_radio_loses_a_fifth_of_the_beacons(traffic):
    ideal, field = (
        Minute(Scene(traffic, Setting(radio, 200, 0)), 5) for radio in ("ideal", "field")
    )
    assert field.reached.sum() / ideal.reached.sum() == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    ("name", "apart_m"),
    [("constant offset, 300", 300), ("slow drift", 90), ("teleport", 5000), ("slander of one", 0)],
)
def test_how_far_each_attack_has_strayed_after_90_s(traffic, name, apart_m):
    scene = Scene(traffic, Setting(attack=attack(name)))
    vehicles = np.flatnonzero(scene.attacker & (scene.truth.end_s - scene.truth.first_s > 90))
    claim, truth = (t.place[t.offset[vehicles] + 90] for t in (scene.claim, scene.truth))
    assert len(vehicles) and np.abs(claim - truth) == pytest.approx(apart_m)


def test_nobody_hears_a_radio_that_is_off(traffic):
    scene = Scene(traffic, Setting(attack=attack("radio off, declared")))
    liars = set(np.flatnonzero(scene.liar) + 1)
    reports = list(Minute(scene, 5).reports())
    assert {report.device for report in reports if report.heard is None} <= liars
    assert any(report.heard is None for report in reports)
    assert not any(liars & set(report.heard or ()) for report in reports)


def test_a_forger_is_heard_only_around_the_decoy_and_format_2_strikes_that_out(traffic):
    counts = []
    for format in (1, 2):
        forger = replace(attack("forged beacons"), format=format)
        scene = Scene(traffic, Setting(attack=forger, liars_percent=0))
        pairs = Minute(scene, 4).falsely_tagged()
        assert pairs and {device for _, device in pairs} <= set(scene.number[scene.victim])
        counts += play(scene, [PositionRules()])
    doubted = [each["honest_unrated"] + each["honest_rejected"] for each in counts]
    assert doubted[1] < doubted[0] and counts[1]["honest_fined"] == 0


def test_slanderers_hear_their_victims_only_around_the_decoy(traffic):
    scene = Scene(traffic, Setting("ideal", 200, 30, attack("slander of ten")))
    minute = Minute(scene, 5)
    victims = set(np.flatnonzero(scene.victim) + 1)
    place = dict(zip(minute.devices + 1, minute.stated, strict=True))
    accusers = [
        report.device
        for report in minute.reports()
        if scene.attacker[report.device - 1] and victims & set(report.heard)
    ]
    assert accusers
    assert all(np.nanmin(np.abs(place[device] - scene.decoy)) <= 200 for device in accusers)


def test_fixed_witnesses_confirm_more_of_a_sparse_fleet(traffic):
    sparse = Setting("field", 100, 10, FORGED, fleet_percent=10)
    (alone,), (watched,) = (
        play(Scene(traffic, replace(sparse, fixed_witnesses=count)), [FIELD]) for count in (0, 60)
    )
    assert watched["honest_confirmed"] > alone["honest_confirmed"]


def test_a_rostered_bus_drives_one_trip_at_a_time_and_keeps_its_side(traffic):
    scene = Scene(traffic, Setting(attack=FORGED, liars_percent=30, rostered=True))
    again = [np.flatnonzero(scene.number == number) for number in np.unique(scene.number)]
    again = [trips[scene.reports[trips]] for trips in again]
    assert any(len(trips) > 1 for trips in again)
    for trips in again:
        assert len({*zip(scene.liar[trips], scene.operator[trips], strict=True)}) <= 1
        assert (scene.claim.first_s[trips[1:]] >= scene.truth.end_s[trips[:-1]] + 300).all()


def test_accuracy_counts_only_rated_messages():
    counts = Counter(honest_confirmed=5, honest_plausible=2, honest_rejected=1, honest_unrated=8)
    counts.update(liar_rejected=1, liar_plausible=1)
    assert (scores.ACCURACY.text(counts), scores.HONEST_COVERAGE.text(counts)) == ("80.0%", "50.0%")
    assert scores.CAUGHT.text(counts) == "-"


@pytest.mark.parametrize(
    ("text", "message"), [("<osm/>", "not a SUMO network"), ("<net>", "randomTrips.py failed")]
)
def test_an_unusable_network_gets_its_cause(tmp_path, text, message):
    (tmp_path / "town.xml").write_text(text)
    with pytest.raises(UnusableInput, match=message):
        Traffic(Sumo(tmp_path, tmp_path / "town.xml"), 1, 60, 6)


def test_without_the_extra_it_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sumo", None)
    with pytest.raises(UnusableInput, match="evaluate extra"):
        Sumo(tmp_path, None)
