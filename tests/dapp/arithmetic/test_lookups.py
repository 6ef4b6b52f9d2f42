"""Each against the same thing in plain Python."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np
import pytest

from busproof.arithmetic.columns import Ints, ints, places_in
from busproof.arithmetic.lookups import find, grouped, members, ranges
from busproof.arithmetic.pools import FREE, Pool
from busproof.arithmetic.tables import Rows

SIZES = [0, 1, 2, 7, 3000]


def test_ranges_lie_end_to_end():
    assert ranges(ints([5, 9, 0, 2]), ints([2, 0, 1, 3])).tolist() == [5, 6, 0, 2, 3, 4]


@pytest.mark.parametrize("counts", [[], [0], [0, 0, 2], [2, 0, 1, 3, 0, 0]])
def test_each_member_of_a_range_names_its_row(counts):
    first = ints([7 * row % 5 for row in range(len(counts))])
    rows, numbers = members(first, ints(counts))
    expected = [(row, first[row] + n) for row, count in enumerate(counts) for n in range(count)]
    assert list(zip(rows, numbers, strict=True)) == expected


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("side", "bisect"), [("left", bisect_left), ("right", bisect_right)])
def test_keys_get_their_places_whether_few_or_many(size, side, bisect):
    chance = np.random.default_rng(size)
    keys = sorted(chance.integers(-50, 50, 80).tolist())
    wanted = chance.integers(-60, 60, size).repeat(chance.integers(1, 4, size))
    assert places_in(ints(keys), wanted, side).tolist() == [bisect(keys, w) for w in wanted]


@pytest.mark.parametrize("size", SIZES)
def test_rows_are_grouped_by_key(size):
    chance = np.random.default_rng(size)
    key = chance.choice([0, FREE, *chance.integers(FREE, size=50)], size)
    distinct, rows, bounds = grouped(key)
    assert distinct.tolist() == sorted(set(key.tolist()))
    for at, each in enumerate(distinct):
        assert rows[bounds[at] : bounds[at + 1]].tolist() == np.flatnonzero(key == each).tolist()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_key_is_found_if_it_is_there(size, dtype):
    chance = np.random.default_rng(size)
    key = chance.permutation([*chance.integers(FREE, size=size), *[FREE] * (size // 3)])
    wanted = ints([*key[key != FREE], 0, FREE - 1, *chance.integers(FREE, size=5000)])
    row, is_there = find(key.astype(dtype), wanted)
    assert is_there.tolist() == np.isin(wanted, key).tolist()
    assert key[row[is_there]].tolist() == wanted[is_there].tolist()


@dataclass(frozen=True)
class Pairs(Rows):
    key: Ints
    value: Ints


def test_a_pool_keeps_what_was_added_and_not_freed_and_stays_in_proportion():
    chance, pool, kept = np.random.default_rng(0), Pool(Pairs.none()), {}
    for turn in range(60):
        key = turn * 1000 + np.arange(chance.choice([0, 3, 400]))
        rows = pool.add(Pairs(key, -key))
        assert pool.rows.key[rows].tolist() == key.tolist()
        kept |= zip(key.tolist(), (-key).tolist(), strict=True)
        gone = chance.random(len(pool)) < chance.choice([0, 0.3, 1])
        for each in pool.rows.key[gone].tolist():
            kept.pop(each, None)
        pool.rows.key[gone] = FREE
        pool.tidy()
        used = pool.rows.take(pool.rows.key != FREE)
        assert dict(zip(used.key.tolist(), used.value.tolist(), strict=True)) == kept
        assert len(pool) <= 2 * len(kept) and pool.is_empty == (not kept)
