"""Who hears whom."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, first_of_each, ints, spread
from busproof.wire.reports import HEARD_MAX
from busproof_tools.sim.plane import Places

LOSS = 0.2
_AXIS_BITS = 20


def sightings(
    listening: Places,
    second: Ints,
    sending: Places,
    on: Flags,
    range_m: int,
    rng: np.random.Generator,
) -> tuple[Ints, Ints, Ints]:
    """Rows (listener, device heard, mask of the listener's fixes), sorted.

    `listening` and `second` have a column for each fix; `sending` and `on`, for each second.
    """
    devices, fixes = listening.shape
    sender, sent = np.nonzero(on)
    places = sending[sender, sent]
    cells = _cells(places, sent, range_m)
    order = np.argsort(cells, kind="stable")
    cells, sender, places = cells[order], sender[order], places[order]

    ears = listening.ravel()
    ear_cells = _cells(ears, second.ravel(), range_m)
    by_cell = np.argsort(ear_cells, kind="stable")
    found = []
    for east in (-1, 0, 1):
        middle = ear_cells[by_cell] + (east << _AXIS_BITS)
        low = np.searchsorted(cells, middle - 1, "left")
        group, rank = spread(np.searchsorted(cells, middle + 1, "right") - low)
        ear, other = by_cell[group], low[group] + rank
        near = (np.abs(ears[ear] - places[other]) <= range_m) & (ear // fixes != sender[other])
        ear, other = ear[near], other[near]
        found.append((ear // fixes * devices + sender[other]) * fixes + ear % fixes)
    beacons = np.sort(np.concatenate(found))
    pair, fix = np.divmod(beacons[rng.random(len(beacons)) >= LOSS], fixes)
    starts = np.flatnonzero(first_of_each(pair))
    masks = ints(np.add.reduceat(1 << fix, starts))
    listener, heard = np.divmod(pair[starts], devices)

    # A full list keeps a chance selection, as a radio does that fills it in order of hearing.
    order = np.lexsort((rng.random(len(heard)), listener))
    kept = np.sort(order[spread(np.bincount(listener))[1] < HEARD_MAX])
    return listener[kept], heard[kept], masks[kept]


def _cells(places: Places, second: Ints, range_m: int) -> Ints:
    east, north = (
        ints(np.floor(axis / range_m)) + (1 << _AXIS_BITS - 1) & (1 << _AXIS_BITS) - 1
        for axis in (places.real, places.imag)
    )
    return (second << _AXIS_BITS | east) << _AXIS_BITS | north
