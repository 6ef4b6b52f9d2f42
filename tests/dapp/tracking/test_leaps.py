"""A move that no bus could make is fined unless the vehicle's duty explains it."""

import pytest

from tests.town import EIGHT, Town, drive, played, reported

THERE = [(0, 0), (12_000, 0)]


@pytest.mark.parametrize(
    ("lands_m", "trip", "fines"), [(12_000, "back", 0), (12_000, "out", 1), (9000, "back", 1)]
)
def test_a_position_may_snap_to_the_start_of_a_newly_named_trip(lands_m, trip, fines):
    made = Town()
    made.trip("out", EIGHT, made.pattern(THERE))
    made.trip("back", EIGHT + 900, made.pattern(THERE[::-1], direction=1))
    before = drive(EIGHT, (0, 0), (3000, 0), step_s=30)[:20]
    after = drive(EIGHT + 600, (lands_m, 0), 300, (lands_m - 3000, 0), step_s=30)
    backend = played(made.open(), reported(before, "out"), reported(after, trip))
    assert len(backend.fines("impossible_move")) == fines


@pytest.mark.parametrize(
    ("on_streets", "north_m", "pace_m_s", "fines"),
    [(False, 0, 70, 0), (True, 0, 70, 1), (False, 9000, 70, 1), (False, 0, 120, 1)],
)
def test_only_a_train_on_its_line_may_outrun_a_bus(on_streets, north_m, pace_m_s, fines):
    made = Town()
    made.trip("T", EIGHT, made.pattern([(0, 0), (60_000, 0)], (0, 60_000)))
    made.amend("lines", on_streets=on_streets)
    fixes = drive(EIGHT, (0, north_m), (3000, north_m))[:60]
    fixes += drive(EIGHT + 600, (3000, north_m), (60_000, north_m), pace_m_s=pace_m_s)
    assert len(played(made.open(), reported(fixes, "T")).fines("impossible_move")) == fines
