"""The real back-end fines the scripted offenders, and nobody else."""

from typing import get_args

import msgspec
import pytest
from msgspec.structs import replace

from busproof.app import App
from busproof.wire import notices
from busproof.wire.envelope import Input
from busproof.wire.position_notices import Challenge
from busproof.wire.replies import ChallengesReply, EpochsReply, Result
from busproof.wire.rules import Rules
from busproof.wire.types import FineKind
from busproof_tools.feeds.timetables import load_timetable
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation

MIDNIGHT = 1_772_506_800  # In the generated city.
ON_THE_ROAD = {"off_route", "late", "early", "false_position", "impossible_move"}


def ask(app, query, reply):
    return msgspec.json.decode(app.inspect(query).reports[0], type=reply)


def judged(**settings):
    """The simulation and its fines, once every input is seen to be taken whole."""
    simulation = Simulation(Scenario(**settings))
    app, fines = App(simulation.scenario.genesis), []
    for item in simulation.inputs():
        outcome = app.advance(item)
        results = [msgspec.json.decode(report, type=Result) for report in outcome.reports]
        assert outcome.accepted and not any(r.code or r.dropped for r in results), results
        fines += [n for n in map(notices.decode, outcome.notices) if isinstance(n, notices.Fine)]
    assert not ask(app, b"epochs", EpochsReply).backlog
    assert [fine for fine in fines if not simulation.truth.explains(fine)] == []
    return simulation, fines


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_short_run_gives_every_fine_of_the_road(seed):
    _, fines = judged(vehicles=30, minutes=30, seed=seed)
    assert {fine.kind for fine in fines} >= ON_THE_ROAD


@pytest.mark.parametrize("signed", [True, False])
def test_both_formats_draw_the_same_fines(signed):
    """Sealed reports are judged later, so only the time of issue and the inputs differ."""
    one, two = (judged(vehicles=60, minutes=30, signed=signed, format=n)[1] for n in (1, 2))
    later = {"issued": 0, "appeal_until": 0, "inputs": (0, 0)} if signed else {}
    assert {fine.kind for fine in one} >= ON_THE_ROAD
    assert [replace(fine, **later) for fine in one] == [replace(fine, **later) for fine in two]


def test_a_longer_run_gives_every_kind_and_keeps_giving():
    simulation, fines = judged(vehicles=40, minutes=150, signed=False)
    assert {fine.kind for fine in fines} == set(get_args(FineKind))
    later = {fine.kind for fine in fines if fine.start > simulation.start + 70 * 60}
    assert later >= {*ON_THE_ROAD, "missed_trip", "headway_gap"}


@pytest.mark.parametrize(
    "settings",
    [
        {"vehicles": 60, "minutes": 70, "seed": 5},
        {"vehicles": 40, "minutes": 100, "seed": 6, "start": MIDNIGHT - 3000, "trip_minutes": 8},
        {"vehicles": 400, "minutes": 25, "seed": 7, "parked": 100},
        {"vehicles": 1, "minutes": 60},
    ],
)
def test_an_honest_fleet_is_not_fined(settings):
    simulation, fines = judged(offender_share=0, signed=False, **settings)
    assert not fines and not simulation.truth.offences


@pytest.mark.parametrize("feed", ["washington/gtfs.zip", "gtfs/bullrunner-gtfs.zip"])
def test_on_a_real_timetable_only_offenders_are_fined(shared_data, feed):
    loaded = load_timetable(shared_data / feed)
    settings = {"timetable": loaded.timetable, "timezone": loaded.timezone, "signed": False}
    _, fines = judged(vehicles=30, minutes=80, **settings)
    assert len({fine.kind for fine in fines}) >= 3


def test_the_truth_does_not_excuse_a_fine_that_falls_elsewhere():
    simulation, fines = judged(vehicles=30, minutes=30, signed=False)
    fine = next(fine for fine in fines if fine.kind == "late")
    for change in (
        {"vehicle": "bus-0030"},
        {"kind": "false_position"},
        {"start": fine.start - 7200, "end": fine.end - 7200},
    ):
        assert not simulation.truth.explains(replace(fine, **change))


def test_honest_vehicles_clear_a_challenge():
    # So strict a gate challenges honest vehicles too.
    rules = {"positions": {"gate": {"proceed_permille": 990}}}
    scenario = Scenario(vehicles=80, minutes=14, rules=msgspec.convert(rules, Rules))
    simulation, app, answered = Simulation(scenario), App(scenario.genesis), []
    for item in simulation.inputs():
        app.advance(item)
        if item.sender == scenario.gateway:
            for answer in simulation.answers(ask(app, b"challenges", ChallengesReply).challenges):
                outcome = app.advance(Input(item.index, item.sender, 0, item.timestamp, answer))
                answered.append(b'"cleared"' in b"".join(outcome.notices) or outcome.reports)
    assert answered.count(True) >= max(5, 0.9 * len(answered)), answered


def test_a_liar_has_no_answer():
    simulation = Simulation(Scenario(vehicles=80, minutes=30))
    lying, answering = set(), set()
    for _ in range(30):
        now = simulation.next_minute().minute * 60
        for number in range(1, 81):
            vehicle = f"bus-{number:04}"
            if simulation.answers([Challenge("00" * 16, vehicle, number, 0, 1 << 32, "open")]):
                answering.add((vehicle, now))
        lying |= {
            (offence.vehicle, now)
            for offence in simulation.truth.offences
            if offence.kind == "false_position"
            and max(offence.start, simulation.start) + 120 < now < offence.end - 60
        }
    assert len(lying) > 10 and len(answering) > 300 and not lying & answering
