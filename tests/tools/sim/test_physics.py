"""The reports describe buses that could exist, in a city of the stated size."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest

from busproof.arithmetic import geo
from busproof.arithmetic.columns import ints
from busproof.wire.reports import HEARD_MAX
from busproof_tools.sim import radio
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation


def distance_m(one, other):
    return geo.distance_dm(*(ints([value]) for value in (*one[1:3], *other[1:3])))[0] / 10


def test_equal_scenarios_give_equal_bytes_and_seeds_differ():
    first, again, other = (
        [item.payload for item in Simulation(Scenario(vehicles=15, minutes=4, seed=seed)).inputs()]
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_an_endless_run_goes_through_midnight_without_a_jump():
    start = 1_772_506_800 - 2 * 3600
    simulation = Simulation(Scenario(vehicles=20, start=start, signed=False, witnesses=0))
    tracks, trips = defaultdict(list), defaultdict(set)
    for _ in range(300):
        for report in simulation.next_minute().reports:
            tracks[report.device] += [
                (report.minute * 60 + fix.second, fix.lat_e5, fix.lon_e5) for fix in report.fixes
            ]
            trips[report.device].add(report.trip_id)
    leapers = {int(o.vehicle[4:]) for o in simulation.truth.offences if o.kind == "impossible_move"}
    speeds = {}
    for device, track in tracks.items():
        time, lat_e5, lon_e5 = ints(track).T
        hops_m = geo.distance_dm(lat_e5[:-1], lon_e5[:-1], lat_e5[1:], lon_e5[1:]) / 10
        # A spike is at most 400 m; two in a row can double that.
        assert (hops_m < 900 + 20 * np.diff(time)).all() == (device not in leapers)
        speeds[device] = hops_m / np.diff(time)
    everyone = np.concatenate(list(speeds.values()))
    assert 0.001 < (everyone > 16).mean() < 0.02  # Spikes are there, and rare.
    assert 0.1 < (everyone < 2.5).mean() < 0.5  # Dwelling and laying over.
    assert len(tracks) == 20 and max(map(len, trips.values())) > 12


def test_sightings_are_those_in_range_less_the_loss():
    rng = np.random.default_rng(0)
    sending = rng.uniform(-400, 400, (80, 60)) + 1j * rng.uniform(-400, 400, (80, 60))
    second = rng.integers(10, size=(80, 1)) + np.arange(0, 60, 10)
    listening, on = np.take_along_axis(sending, second, 1), rng.random((80, 60)) < 0.9
    in_range = {
        (ear, other, fix)
        for (ear, fix), at in np.ndenumerate(second)
        for other in range(80)
        if other != ear and on[other, at] and abs(sending[other, at] - listening[ear, fix]) <= 100
    }
    rows = zip(*radio.sightings(listening, second, sending, on, 100, rng), strict=True)
    heard = {(ear, other, fix) for ear, other, mask in rows for fix in range(6) if mask >> fix & 1}
    assert heard <= in_range
    assert len(heard) / len(in_range) == pytest.approx(1 - radio.LOSS, abs=0.04)


def test_a_liar_forges_what_fits_its_claim_and_is_heard_elsewhere():
    simulation = Simulation(Scenario(vehicles=30, minutes=30, signed=False))
    minutes = [{r.device: r for r in simulation.next_minute().reports} for _ in range(30)]
    liar = next(int(o.vehicle[4:]) for o in simulation.truth.offences if o.kind == "false_position")
    claimed, heard_from = [], []
    for reports in minutes:
        for stop in (report for report in reports.values() if report.device > 30):
            nearest_m = min(distance_m(stop.fixes[0], fix) for fix in reports[liar].fixes)
            claimed += [nearest_m] * (stop.device in reports[liar].heard)
            heard_from += [nearest_m] * (liar in stop.heard)
    assert len(claimed) > 10 and np.quantile(claimed, 0.9) < 130
    assert max(heard_from) > 400


def test_a_garage_fills_the_lists_of_devices_heard():
    reports = Simulation(Scenario(vehicles=160, parked=150, signed=False)).next_minute().reports
    assert sum(len(report.heard or ()) == HEARD_MAX for report in reports) >= 150


def test_at_4500_vehicles_the_city_has_the_size_of_rio():
    simulation = Simulation(Scenario(vehicles=4500, minutes=1, signed=False))
    timetable, reports = simulation.timetable, simulation.next_minute().reports
    assert 380 <= len(timetable.lines) <= 420 and len(timetable.trips) > 40_000
    assert 15 < np.mean([p.stops[-1].along_dm / 10_000 for p in timetable.patterns]) < 25
    assert np.mean([len(pattern.lat_steps_e5) for pattern in timetable.patterns]) > 100
    assert sum(bool(trip.frequencies) for trip in timetable.trips) > 200
    assert sum(bool(r.line_id) and not r.trip_id for r in reports) > 500
    assert sum(report.device <= 4500 for report in reports) > 4490
    assert all(b.second - a.second == 10 for a, b in pairwise(reports[0].fixes))
    assert len(simulation.enrolment.zones) == len(simulation.enrolment.operators) - 1 == 8
