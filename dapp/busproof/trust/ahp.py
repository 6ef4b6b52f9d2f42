"""Fuzzy AHP after Lv, Qiu and Meng (2022), in integers. Scores are in thousandths.

Two things differ from the worked example there. Its grades are valued backwards, so that the worst
witness scores best; here the best grade is worth most. And each criterion's memberships are made
to sum to one, without which a better input can lower the result.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.wire.position_rules import CredibilityRules, Matrix

ONE = 1000
GRADES = ((750, 1000), (500, 750), (250, 500), (0, 250))
_GRADE_VALUES = ints((1000, 750, 500, 250))
_RANDOM_INDEX = {5: 1120, 7: 1320}  # Saaty's, by order. A matrix of order 2 is always consistent.
_CONSISTENCY_PERMILLE_MAX = 100  # Saaty's 0.1.
_FINE = 1 << 20
_RECIPROCALS = 2520  # Every whole number up to 9 divides it.


class Weights(NamedTuple):
    main: Ints
    node: Ints
    track: Ints


PAPER_WEIGHTS = Weights(  # Equation 6.
    ints((667, 333)), ints((254, 146, 117, 442, 42)), ints((33, 328, 83, 266, 34, 139, 117))
)


def memberships(scores: Ints) -> Ints:
    """Equation 16: for each score, how far it belongs to each grade, scaled by 2 ** 20."""
    columns = [
        np.minimum(
            scores * _FINE // low if low else _FINE,
            np.minimum((ONE - scores) * _FINE // (ONE - high), _FINE) if high < ONE else _FINE,
        )
        for low, high in GRADES
    ]
    return np.stack(columns, axis=-1)


def _values() -> Ints:
    degrees = memberships(np.arange(ONE + 1, dtype=np.int64))
    return ints((degrees * _GRADE_VALUES).sum(axis=1) // degrees.sum(axis=1))


_VALUES = _values()


def evaluate(scores: Ints, weights: Ints) -> Ints:
    """Equations 22 to 27 for one level: row i of `scores` is criterion i. From 250 to 1000."""
    return blend(_VALUES.take(scores), weights)


def blend(values: Ints, weights: Ints) -> Ints:
    return ints((values * weights[:, None]).sum(axis=0) // weights.sum())


@lru_cache(maxsize=4)
def weights_of(rules: CredibilityRules) -> Weights:
    """Raises ValueError for a matrix that cannot be used."""
    matrices = (rules.main_matrix, rules.node_matrix, rules.track_matrix)
    return Weights._make(
        _priorities(f"{name}_matrix", matrix, len(default)) if matrix else default
        for name, matrix, default in zip(Weights._fields, matrices, PAPER_WEIGHTS, strict=True)
    )


def _priorities(name: str, matrix: Matrix, order: int) -> Ints:
    """Equations 1 to 5: the normalised geometric means of the rows, if they are consistent."""
    if len(matrix) != order or any(len(row) != order or 0 in row for row in matrix):
        raise ValueError(f"{name} needs {order} rows of {order} numbers, none of them 0")
    ratios = [[n * _RECIPROCALS if n > 0 else _RECIPROCALS // -n for n in row] for row in matrix]
    for i, j in np.ndindex(order, order):
        if ratios[i][j] * ratios[j][i] != _RECIPROCALS**2:
            raise ValueError(f"{name}: row {i + 1}, column {j + 1} must mirror its opposite")
    means = [_root(prod(row) * _FINE**order, order) for row in ratios]
    if order in _RANDOM_INDEX:
        eigenvalues = sum(
            sum(ratio * other for ratio, other in zip(row, means, strict=True)) * _FINE // mean
            for row, mean in zip(ratios, means, strict=True)
        )
        excess = eigenvalues // (_RECIPROCALS * order) - order * _FINE
        ratio = excess * ONE * ONE // (_FINE * (order - 1) * _RANDOM_INDEX[order])
        if ratio >= _CONSISTENCY_PERMILLE_MAX:
            figure = f"{ratio // ONE}.{ratio % ONE:03}"
            raise ValueError(f"{name} has a consistency ratio of {figure}; it must be below 0.1")
    return ints([(2 * ONE * mean + sum(means)) // (2 * sum(means)) for mean in means])


def _root(value: int, order: int) -> int:
    root = 0
    for bit in range(value.bit_length() // order, -1, -1):
        if (root | 1 << bit) ** order <= value:
            root |= 1 << bit
    return root


# The membership functions of section 5.2, as scores from 0 to ONE.


def rising(count: Ints, typical: int) -> Ints:
    """Equations 9, 13 and 14: the arctangent of count over typical, times 2 over pi."""
    low, high = np.minimum(count, typical), np.maximum(count, typical)
    angle = _ARCTANGENTS[low * ONE // high]
    return ints(np.where(count > typical, ONE - angle, angle))


def falling(share: Ints) -> Ints:
    """Equations 11, 12 and 15: one over one plus the square of ten times the share."""
    return ONE * 10_000 // (10_000 + share * share)


def seasoned(time: Ints, veteran: int) -> Ints:
    """Equation 8: the logarithm of the working time, over that of a veteran's."""
    return ints(_LOGARITHMS[np.minimum(time, veteran) + 1] * ONE // int(_LOGARITHMS[veteran + 1]))


def _arctangents() -> Ints:
    # The running integral of 1 / (1 + x * x) by midpoints; it reaches half of ONE at x = 1.
    middle = 2 * np.arange(ONE, dtype=np.int64) + 1
    area = np.cumsum((_FINE << 20) // (4 * ONE * ONE + middle * middle))
    return np.concatenate((ints([0]), (area * ONE + area[-1]) // (2 * area[-1])))


def _logarithms(size: int) -> Ints:
    # ln(n + 1) - ln(n) is the series 2 (u + u**3 / 3 + ...) in u = 1 / (2n + 1).
    odd = 2 * np.arange(1, size, dtype=np.int64) + 1
    one = _FINE << 10
    steps = one // odd + one // (3 * odd**3) + one // odd**2 // (5 * odd**3)
    return np.concatenate((ints([0, 0]), 2 * np.cumsum(steps)))


WORKING_MINUTES_MAX = 10_080  # A week, after which a witness is a veteran.
_ARCTANGENTS = _arctangents()
_LOGARITHMS = _logarithms(WORKING_MINUTES_MAX + 1)
