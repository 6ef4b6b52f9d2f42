"""Tracks that look like an offence and are none, each beside the offence itself."""

from itertools import pairwise

import pytest

from tests.dapp.offences.test_off_route import runs, town
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

SQUARE = [(0, 0), (1000, 0), (1000, 500), (0, 500), (0, 0)]  # Ten minutes round.


def kinds(made, *groups):
    return [fine.kind for fine in played(made.open(), *groups).fines()]


def without(fixes, start_s, end_s):
    return [fix for fix in fixes if not start_s < fix[0] - EIGHT < end_s]


@pytest.mark.parametrize("names", [{"trip": "T"}, {"line": "L"}])
@pytest.mark.parametrize("unseen_m", [100, 600])
def test_a_turn_past_the_last_stop_is_no_detour(names, unseen_m):
    fixes = drive(EIGHT, (0, 0), (7500, 0), (6000, 0))
    fixes = without(fixes, (6000 - unseen_m) // 5, 1240)
    assert kinds(town(), reported(fixes, **names)) == []


def test_a_turn_behind_the_first_stop_is_no_detour():
    fixes = drive(EIGHT - 400, (0, 0), (-1000, 0), (6000, 0), step_s=20)
    assert kinds(town(), reported(without(fixes, -60, 30), "T")) == []


def test_a_way_round_to_the_last_stop_is_a_detour():
    fixes = drive(EIGHT, (0, 0), (4800, 0), (4800, 400), (6000, 400), (6000, 0), pace_m_s=5.5)
    assert "off_route" in kinds(town(), reported(fixes, "T"))


@pytest.mark.parametrize(
    ("from_s", "minutes", "ahead_m"), [(420, 2, 1500), (420, 3, 1800), (840, 2, 1800)]
)
def test_a_jump_ahead_that_is_taken_back_is_not_early(from_s, minutes, ahead_m):
    fixes = [
        (time, min(east + ahead_m * (0 <= time - EIGHT - from_s < minutes * 60), 6000), north)
        for time, east, north in drive(EIGHT, *STRAIGHT, step_s=60)
    ]
    assert kinds(town(stops_m=(0, 1650, 3150, 4650, 6000)), reported(fixes, "T")) == []


def test_a_bus_that_stays_ahead_is_early_and_the_evidence_leaves_no_fix_out():
    fixes = drive(EIGHT, (0, 0), (2000, 0), step_s=60)[:-1]
    fixes += drive(EIGHT + 420, (3400, 0), (6000, 0), step_s=60)
    fixes = [(time, east, 900 * (time == EIGHT + 540)) for time, east, _ in fixes]
    (fine,) = played(town().open(), reported(fixes, "T")).fines()
    shown = [point.time for point in fine.evidence.track]
    assert fine.kind == "early" and EIGHT + 540 in shown
    assert shown == [time for time, _, _ in fixes if shown[0] <= time <= shown[-1]]


def test_the_entry_of_a_loop_is_not_taken_for_its_exit():
    """The fix at the entry is nearer to the way out, and the next is as well."""
    loop = [(0, 0), (2000, 0), (2000, 1200), (2100, 1200), (2100, 0), (5000, 0)]
    made = Town()
    made.pattern(loop, stops_m=(0, 1500, 3250, 4000, 7400), has_shape=False)
    made.trip("T", EIGHT)
    fixes = drive(EIGHT, *loop, step_s=120)
    fixes[4] = fixes[4][0], 2170, 0
    fixes[3] = fixes[3][0], 2160, 0
    assert kinds(made, reported(fixes, "T")) == []


def circular():
    made = Town()
    made.pattern(SQUARE, stops_m=(0, 750, 1500, 2250, 3000))
    made.trip("first", EIGHT)
    made.trip("second", EIGHT + 720)
    return made


@pytest.mark.parametrize("late_s", [420, 450, 540])
def test_a_late_bus_whose_id_moves_on_by_the_clock_is_not_early(late_s):
    fixes = drive(EIGHT, SQUARE[0], late_s, *SQUARE[1:], 60, *SQUARE[1:])
    assert "early" not in kinds(
        circular(), reported(fixes[:48], "first"), reported(fixes[48:], "second")
    )


def test_nor_where_the_next_trip_has_another_path_along_the_same_streets():
    made = town()
    made.trip("next", EIGHT + 900, made.pattern([(0, 0), (6000, 0), (6000, 900)], line="M"))
    fixes = drive(EIGHT + 600, *STRAIGHT)
    assert "early" not in kinds(made, reported(fixes[:18], "T"), reported(fixes[18:], "next"))


def test_a_bus_that_ends_one_lap_and_starts_the_next_too_soon_is_early():
    fixes = drive(EIGHT, *SQUARE, 120, *SQUARE[1:], pace_m_s=6)
    assert "early" in kinds(
        circular(), reported(fixes[:54], "first"), reported(fixes[54:], "second")
    )


@pytest.mark.parametrize("stops_m", [(0, 1500, 1530, 1540, 6000), (0, 20, 3000, 5990, 6000)])
def test_stop_visits_never_overlap(stops_m):
    (run,) = runs(played(town(stops_m=stops_m).open(), reported(drive(EIGHT, *STRAIGHT), "T")))
    visits = zip(run.arrival_s, run.departure_s, strict=True)
    times = [time for visit in visits for time in visit if time is not None]
    assert len(times) >= 6 and all(a <= b for a, b in pairwise([0, *times]))
