"""On Rollups 2.0, running out of memory is final. benchmarks/bounds.py has the full size."""

import sqlite3
from collections import defaultdict, deque

import numpy as np

from benchmarks import bounds

DIVISOR = 100
TABLES = (dict, list, set, deque, bytearray, np.ndarray, sqlite3.Connection)
# The classes whose tables all stay empty, and why that hides little memory.
LEFT_EMPTY = {
    "Ledger": "at most 32 waivers on their way through the book",
    "ServiceChecks": "a term that is ending, which the fleet passes through",
    "FeedFaults": "at most 64 small entries for each operator",
    "Timekeeping": "the trips that are under way",
    "Suspicions": "at most two small entries for each vehicle that is reporting",
    "PassengerVotes": "a few small entries for each passenger in one period",
    "Testimonies": "the passengers' words of the open minutes",
    "Store": "at most 96 MB of finished drives, which take hours to earn",
    "Evidence": "at most 30 minutes of fixes, while a timetable takes effect",
    "OpenAccounts": "one small entry for each operator and period",
    "ContractTerm": "the service days that wait for late reports",
    "Shares": "one number for each device",
    "_Anchors": "six numbers for each device, under the paper's rules alone",
    "_Sightings": "some of the last minute's sightings",
    "Votes": "some of the last minutes' votes",
    "KeptVotes": "some of the last minutes' votes",
}


def unfilled(state):
    """The back-end's classes whose tables are all empty, and the empty tables in SQLite."""
    in_use, seen, waiting = defaultdict(bool), set(), [state]
    while waiting:
        holder = waiting.pop()
        if id(holder) in seen:
            continue
        seen.add(id(holder))
        if isinstance(holder, dict | list | tuple | deque):
            waiting += holder.values() if isinstance(holder, dict) else holder
        elif type(holder).__module__.startswith("busproof.") and hasattr(holder, "__dict__"):
            name = type(holder).__name__
            waiting += vars(holder).values()
            for table in (part for part in vars(holder).values() if isinstance(part, TABLES)):
                if not isinstance(table, sqlite3.Connection):
                    in_use[name] |= len(table) > 0
                    continue
                for (inner,) in table.execute(
                    "SELECT name FROM sqlite_master WHERE type = 'table'"
                ):
                    row = table.execute(f'SELECT 1 FROM "{inner}"').fetchone()
                    in_use[f"{name}.{inner}"] |= row is not None
    return {name for name, used in in_use.items() if not used}


def test_every_table_has_a_filler():
    filling = bounds.Filling(DIVISOR * 4)
    assert {"Rulebook", "Book.fine", "Timetables.part", "Waivers"} <= unfilled(filling.state)
    for fill in bounds.FILLERS.values():
        fill(filling)
    missing = unfilled(filling.state) - LEFT_EMPTY.keys()
    assert not missing, "fill these in benchmarks/bounds.py, or excuse them in LEFT_EMPTY"


def test_a_hundredth_of_every_table_takes_a_hundredth_of_the_machines_memory():
    """What does not shrink with the tables is counted a hundred times, so this errs upwards."""
    start, *_, peak = bounds.peaks_bytes(DIVISOR).values()
    assert 0 < (peak - start) * DIVISOR < bounds.ram_bytes() - start
