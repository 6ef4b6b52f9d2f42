"""A timetable is stored packed, and without its cells: what is loaded must be what was sent."""

import random

import numpy as np
import pytest

from busproof.arithmetic import geometry, grid
from busproof.arithmetic.columns import ints
from busproof.city import packing
from busproof.city.network import Network
from busproof.city.timetables import Timetables
from busproof.wire import admin
from busproof.wire.codes import Rejection
from busproof.wire.reports import key_of
from busproof.wire.timetable import TIME_S_MAX, Chunk, Line, Pattern, Timetable, Timing, Trip

CORNERS = [(0, 0), (-22_90000, -43_20000), (89_95010, 170_00000), (-89_00000, -179_00000)]


def published(*parts):
    store = Timetables()
    for index, part in enumerate(parts):
        store.stage(store.check_chunk(Chunk("t", index, part)))
    store.commit(admin.CommitTimetable("t", len(parts), "UTC"), 0)
    return store


def pattern(lat_steps, lon_steps):
    return Pattern(0, "", True, 0, "", lat_steps, lon_steps, [])


def patterns():
    chance = random.Random(1)
    yield pattern([0, *[134] * 3998, 1], [0] * 4000)
    yield pattern([0, *[0] * 3998, 5_39000], [0] * 4000)  # The most segments that a path can have.
    yield pattern([90_00000, 0], [180_00000, 0])
    for lat_e5, lon_e5 in CORNERS * 10:
        steps = [chance.randint(-300, 100) for _ in range(2 * chance.randint(1, 60))]
        yield pattern([lat_e5, *steps[::2]], [lon_e5, *steps[1::2]])


def test_each_pattern_has_the_segments_and_cells_of_its_path():
    sent = list(patterns())
    parts = Timetable([Line("1")]), Timetable(patterns=sent[:7]), Timetable(patterns=sent[7:])
    network = Network(published(*parts), 1)
    keys, members, first = [], [], 0
    for position, each in enumerate(sent):
        path = geometry.path_of(*each.points())
        assert np.array_equal(network.path(position), path.segments)
        keys += (path.cell | position << grid.CELL_BITS).tolist()
        members += (path.cell_segment + first).tolist()
        first += path.segments.shape[1]
    for _ in range(2):
        assert network.cell_key.repeat(np.diff(network.cell_first)).tolist() == keys
        assert network.cell_segment.tolist() == members
        network.release()


def test_trips_come_back_whatever_chunks_they_came_in():
    trips = [Trip(f"t{n}", 0, 0, n * 201, n * 1745, owed=n % 2 > 0) for n in range(100)]
    base = Timetable(patterns=[pattern([0, 1], [0, 1])], timings=[Timing([], [], [])])
    chunks = [Timetable(trips=trips[a:b]) for a, b in ((0, 1), (1, 33), (33, 100))]
    network = Network(published(Timetable([Line("1")]), base, *chunks), 1)
    assert [network.trip_id(n) for n in range(100)] == [trip.id for trip in trips]
    assert network.trip_key.tolist() == [key_of(trip.id) for trip in trips]
    loaded = np.stack((network.trip_service, network.trip_start_s, network.trip_owed), axis=1)
    assert loaded.tolist() == [[trip.service, trip.start_s, trip.owed] for trip in trips]
    with pytest.raises(Rejection, match="keeps no trip 100"):
        network.trip_id(100)


def test_an_empty_timetable_loads():
    network = Network(published(Timetable()), 1)
    assert len(network.cell_segment) == len(network.trip_key) == 0
    assert not len(network.lines_near(ints([0]), ints([0]))[0])


@pytest.mark.parametrize("span", [0, 255, 256, 65_535, 65_536, 2**32 - 1, 2**32, 2**56])
def test_a_packed_column_keeps_its_extremes(span):
    parts = [ints([least + span, least]) for least in (-180_00000, -1, TIME_S_MAX)]
    (column,) = packing.unpack([packing.pack([part]) for part in parts], 1)
    assert column.tolist() == np.concatenate(parts).tolist()
