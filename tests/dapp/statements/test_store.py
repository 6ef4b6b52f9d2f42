import numpy as np
import pytest

from busproof.arithmetic.columns import ints
from busproof.statements import store as storing
from busproof.statements.store import Store, Stored, shelf_of

MIDNIGHT = 1_772_409_600


def rows_of(drives):
    return sorted(zip(*(column.tolist() for column in vars(drives).values()), strict=True))


@pytest.mark.parametrize("span_s", [1, 900, 3 * 86_400])
def test_drives_come_back_to_three_seconds_in_the_operators_favour(span_s):
    chance, store, expected = np.random.default_rng(span_s), Store(), {}
    for count in (1, 0, 3000, 500):
        operator, link = (
            chance.choice([0, 255], count),
            chance.choice([0, 127, 128, 4_000_000], count),
        )
        left_by = MIDNIGHT - 400 + chance.integers(0, span_s, count)
        left_after, standing = (
            left_by + chance.integers(-370, 370, count),
            chance.integers(0, 4, count),
        )
        store.put(operator, Stored(link, left_after, left_by, standing))
        kept = Stored(link, -(-left_after // 3) * 3, left_by // 3 * 3, standing)
        for at in range(count):
            own = expected.setdefault(shelf_of(operator[at], link[at]), [])
            own += rows_of(kept.take(ints([at])))

    assert len(expected) == 6
    for shelf, own in expected.items():
        assert rows_of(store.take(shelf, MIDNIGHT + 3 * 86_400)) == sorted(own)
    assert store.size_bytes == 0


def test_a_later_days_drives_stay_and_an_earlier_days_can_be_forgotten():
    store, time = Store(), MIDNIGHT + ints([-3, 0, 86_397, 86_400])
    store.put(ints([0] * 4), Stored(ints([5] * 4), time, time, ints([0] * 4)))
    store.forget_before(MIDNIGHT)
    assert store.take(0, MIDNIGHT).left_by.tolist() == [MIDNIGHT, MIDNIGHT + 86_397]
    assert store.take(0, MIDNIGHT + 86_400).left_by.tolist() == [MIDNIGHT + 86_400]


def test_the_store_stays_within_its_bound_when_no_two_drives_share_a_heading(monkeypatch):
    monkeypatch.setattr(storing, "STORE_BYTES_MAX", 600)
    store, time = Store(), MIDNIGHT + np.arange(100) * 800
    assert store.has_room(100) and not store.has_room(101)
    store.put(time * 0, Stored(time * 0, time, time, time * 0))
    assert store.size_bytes == 600 and not store.has_room(1)
