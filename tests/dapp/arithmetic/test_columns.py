import numpy as np
import pytest

from busproof.arithmetic.columns import order_of


@pytest.mark.parametrize("rows", [0, 255, 256, 511, 512])
@pytest.mark.parametrize("bits", [3, 52, 53, 54, 55, 63])
def test_equal_keys_keep_their_order_whether_or_not_the_row_fits_beside_them(rows, bits):
    chance = np.random.default_rng(rows + bits)
    for extremes in ([-(2**bits), 2**bits - 1], [0, 2**bits - 1], [-(2**bits), 1]):
        keys = chance.choice([*extremes, 0, 1, -1], rows)
        assert order_of(keys).tolist() == sorted(range(rows), key=keys.tolist().__getitem__)
