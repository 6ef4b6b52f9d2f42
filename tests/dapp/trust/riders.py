"""A bus in format 2, a fixed witness, and a ring of private passengers."""

import hashlib

from busproof.wire import admin, testimony
from busproof.wire.reports import Fix, Report
from busproof.wire.seals import TAG_BYTES
from busproof.wire.testimony import CELL_E5, SECONDS_HEARD, Testimony
from tests.harness import key_for, place

RIDERS = [f"rider{k}" for k in range(8)]


def ring_of(names, number=1):
    return admin.Ring(number, tuple(bytes(key_for(name).verify_key).hex() for name in names))


def tags_of(chain, time):
    seconds = range(time, time + SECONDS_HEARD)
    return b"".join(chain.tag(second).to_bytes(TAG_BYTES, "little") for second in seconds)


def in_cell(bus, chain, time, east_m, **fields):
    row, column = (degrees_e5 // CELL_E5 for degrees_e5 in place(east_m))
    said = Testimony(1, bus, time, tags_of(chain, time), cell_row=row, cell_column=column)
    return said._replace(**fields)


def signed(said, name, deployment, names=RIDERS, fresh=b""):
    keys = [bytes(key_for(each).verify_key) for each in names]
    return testimony.sign(said, deployment, keys, key_for(name), hashlib.sha256(fresh).digest())


def standing(number, minute, east_m, heard=(), **fix):
    """It creeps, so that no fix is frozen."""
    fixes = [Fix(s, *place(east_m + s % 20), **fix) for s in range(0, 60, 10)]
    return Report(number, minute, fixes, "T", heard=dict.fromkeys(heard, 0b111111))
