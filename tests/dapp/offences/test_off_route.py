import random

import pytest
from msgspec.structs import replace

from busproof.wire import admin, notices
from busproof.wire.rules import Rules, TimetableRules
from busproof.wire.types import Area
from tests.harness import place
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

DETOUR = [(0, 0), (2600, 0), (2600, 400), (3400, 400), (3400, 0), (6000, 0)]
PACE_WITH_DETOUR = 6800 / 1200


def town(corners=STRAIGHT, **pattern):
    made = Town()
    made.pattern(corners, **pattern)
    made.trip("T", EIGHT)
    return made


def runs(backend):
    return [run for notice in backend.notices(notices.RunsNotice) for run in notice.runs]


def not_assessed(backend, reason):
    return sum(n.not_assessed.get(reason, 0) for n in backend.notices(notices.EpochNotice))


def test_a_bus_on_its_route_makes_one_complete_run_and_no_fine():
    backend = played(town().open(), reported(drive(EIGHT, *STRAIGHT), "T"))
    (run,) = runs(backend)
    assert (run.trip, run.match, run.complete, run.on_time) == ("T", "reported", True, 5)
    visits = [run.start + offset - EIGHT for offset in run.arrival_s[1:]]
    assert visits == pytest.approx([300, 600, 900, 1200], abs=7)
    assert backend.fines() == []


@pytest.mark.parametrize("names", [{"trip": "T"}, {"line": "L"}, {"line": "short-L"}])
def test_a_detour_is_one_fine_with_its_track_and_a_skipped_stop(names):
    fixes = drive(EIGHT, *DETOUR, pace_m_s=PACE_WITH_DETOUR)
    backend = played(town().open(), reported(fixes, **names))
    (fine,) = backend.fines()
    assert (fine.kind, fine.vehicle, fine.line, fine.timetable_version) == (
        "off_route",
        "bus1",
        "L",
        1,
    )
    assert fine.evidence.distance_m == pytest.approx(400, abs=3)
    assert 220 <= fine.end - fine.start <= 250
    assert fine.evidence.track[0].time < fine.start < fine.end < fine.evidence.track[-1].time
    assert runs(backend)[0].skipped == [2]


def test_a_diversion_too_short_for_a_fine_still_records_the_skipped_stop():
    fixes = drive(EIGHT, (0, 0), (2800, 0), (3000, 400), (3200, 0), (6000, 0), pace_m_s=10)
    backend = played(town().open(), reported(fixes, "T"))
    assert backend.fines("off_route") == []
    assert runs(backend)[0].skipped == [2]


def test_crossing_the_route_during_a_detour_is_one_episode():
    corners = (0, 0), (2000, 0), (2000, 400), (2500, 400), (2500, -400), (3500, -400), (3500, 0)
    backend = played(town().open(), reported(drive(EIGHT, *corners, (6000, 0)), "T"))
    assert len(backend.fines("off_route")) == 1


def test_the_limit_comes_from_the_rules():
    beside = drive(EIGHT, (0, 0), (2000, 0), (2050, 70), (4000, 70), (4050, 0), (6000, 0))
    strict = Rules(timetable=TimetableRules(off_route_m=30))
    assert played(town().open(), reported(beside, "T")).fines() == []
    assert len(played(town().open(strict), reported(beside, "T")).fines("off_route")) == 1


def test_noise_and_spikes_are_no_detour():
    chance = random.Random(1)
    fixes = [
        (time, east + chance.gauss(0, spread), north + chance.gauss(0, spread))
        for time, east, north in drive(EIGHT, (0, 0), 30, (6000, 0), 60)
        for spread in [300 if chance.random() < 0.05 else 15]
    ]
    backend = played(town().open(), reported(fixes, "T"))
    assert backend.fines() == []
    assert [run.complete for run in runs(backend)] == [True]


@pytest.mark.parametrize("stuck", [(None, None), (2500, 500)], ids=["at 0,0", "frozen"])
def test_a_receiver_without_a_fix_is_not_off_route(stuck):
    fixes = [
        (time, *stuck) if EIGHT + 480 <= time < EIGHT + 720 else (time, east, north)
        for time, east, north in drive(EIGHT, *STRAIGHT)
    ]
    assert played(town().open(), reported(fixes, "T")).fines() == []


def test_a_poor_stated_accuracy_widens_the_limit():
    fixes = drive(EIGHT, (0, 0), (2000, 0), (2050, 180), (4000, 180), (4050, 0), (6000, 0))
    sure = reported(fixes, "T")
    unsure = [r._replace(fixes=[f._replace(accuracy_m=90) for f in r.fixes]) for r in sure]
    assert len(played(town().open(), sure).fines("off_route")) == 1
    assert played(town().open(), unsure).fines("off_route") == []


def test_driving_to_and_from_the_route_is_not_off_route():
    fixes = drive(EIGHT - 600, (0, 3000), (0, 0), (6000, 0), (6000, 3000))
    assert played(town().open(), reported(fixes, "T")).fines() == []


def test_a_bus_that_leaves_for_good_is_not_assessed():
    backend = played(town().open(), reported(drive(EIGHT, (0, 0), (3000, 0), (3000, 4000)), "T"))
    assert backend.fines() == []
    assert not_assessed(backend, "maybe_out_of_service") == 1


def test_no_shape_means_no_route_check():
    fixes = drive(EIGHT, *DETOUR, pace_m_s=PACE_WITH_DETOUR)
    backend = played(town(has_shape=False).open(), reported(fixes, "T"))
    assert backend.fines() == []
    assert not_assessed(backend, "no_shape") == 1


def test_nothing_is_fined_inside_a_zone():
    backend = town().open()
    backend.command(admin.Enrol(zones=(admin.Zone("depot", Area(*place(3000, 300), 600)),)))
    played(backend, reported(drive(EIGHT, *DETOUR, pace_m_s=PACE_WITH_DETOUR), "T"))
    assert backend.fines() == []


def test_another_variant_of_the_line_is_no_detour():
    made = town()
    made.pattern(DETOUR, (0, 6800))
    fixes = drive(EIGHT, *DETOUR, pace_m_s=PACE_WITH_DETOUR)
    assert played(made.open(), reported(fixes, "T")).fines() == []


LOOPS = {
    "ring": [(0, 0), (1500, 0), (1500, 1500), (0, 1500), (0, 0)],
    "figure of eight": [(0, 0), (2000, 0), (2000, 700), (1000, 700), (1000, -700), (100, -700)],
    "lollipop": [(0, 0), (1600, 0), (1600, 700), (2300, 700), (2300, 0), (1600, 0), (0, 0)],
    "out and back": [(0, 0), (3000, 0), (0, 0)],
}


@pytest.mark.parametrize("step_s", [10, 60])
@pytest.mark.parametrize("shape", LOOPS)
def test_stops_on_a_loop_are_visited_once_and_in_order(shape, step_s):
    made = town(LOOPS[shape], stops_m=(0, 1000, 2000, 4000, 5000, 6000))
    first, *rest = LOOPS[shape]
    chance = random.Random(2)
    fixes = [
        (time, east + chance.gauss(0, 5), north + chance.gauss(0, 5))
        for time, east, north in drive(EIGHT - 300, first, 300, *rest, 120, step_s=step_s)
    ]
    backend = played(made.open(), reported(fixes, "T"))
    (run,) = runs(backend)
    visits = [run.start + offset - EIGHT for offset in run.arrival_s[1:]]
    assert visits == pytest.approx([200, 400, 800, 1000, 1200], abs=15)
    assert backend.fines() == []


@pytest.mark.parametrize(
    "corners",
    [[(0, 400), (3000, 400), (3000, 0), (6000, 0)], [(0, 0), (3000, 0), (3000, 400), (6000, 400)]],
    ids=["first half", "second half"],
)
def test_driving_half_a_trip_on_the_next_street_is_fined_if_the_trip_was_named(corners):
    fixes = drive(EIGHT, *corners)
    assert [fine.kind for fine in played(town().open(), reported(fixes, "T")).fines()] == [
        "off_route"
    ]
    assert played(town().open(), reported(fixes, line="L")).fines() == []


def test_a_late_bus_on_its_way_to_the_first_stop_is_not_off_route():
    fixes = drive(EIGHT - 500, (3000, 400), (0, 400), (0, 0), (6000, 0))
    assert played(town().open(), reported(fixes, "T")).fines() == []


def test_the_way_to_a_stop_that_the_shape_misses_is_no_detour():
    made = town()
    stops = made.table.patterns[0].stops
    stops[2] = replace(stops[2], lat_e5=place(3000, 400)[0], fits=False)
    fixes = drive(EIGHT, *DETOUR, pace_m_s=PACE_WITH_DETOUR)
    assert played(made.open(), reported(fixes, "T")).fines() == []


@pytest.mark.parametrize(
    ("last_m", "reason"), [(5200, "maybe_out_of_service"), (2500, "part_of_a_run")]
)
def test_a_line_only_bus_on_its_way_to_the_garage_is_not_off_route(last_m, reason):
    corners = (0, 0), (1200, 0), (1200, 400), (2000, 400), (2000, 0), (last_m, 0), (last_m, -3000)
    backend = played(town().open(), reported(drive(EIGHT + 7200, *corners), line="L"))
    assert backend.fines("off_route") == []
    assert not_assessed(backend, reason) >= 1


def test_a_detour_that_ends_with_the_reports_is_fined_if_it_ran_beside_the_route():
    fixes = drive(EIGHT, (0, 0), (400, 0), (400, 300), (3000, 300), (3000, 0), (3100, 0))
    assert len(played(town().open(), reported(fixes, "T")).fines("off_route")) == 1


def test_a_position_fine_names_the_line_and_trip_of_its_bus():
    town = Town()
    town.pattern()
    town.trip("T", EIGHT)
    fixes = drive(EIGHT, *STRAIGHT)
    jumped = [(time, east, north + 20_000 * (time > EIGHT + 500)) for time, east, north in fixes]
    (fine,) = played(town.open(), reported(jumped, "T")).fines("impossible_move")
    assert (fine.line, fine.trip, fine.service_date) == ("L", "T", "2026-03-02")


def test_an_impossible_move_is_not_fined_again_as_a_detour():
    town = Town()
    town.pattern()
    town.trip("T", EIGHT)
    away = range(EIGHT + 400, EIGHT + 900)
    fixes = [(time, east, 20_000 * (time in away)) for time, east, _ in drive(EIGHT, *STRAIGHT)]
    backend = played(town.open(), reported(fixes, "T"))
    assert [fine.kind for fine in backend.fines()] == ["impossible_move"]
    assert not_assessed(backend, "position_rejected") == 1
