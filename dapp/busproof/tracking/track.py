"""The record of one vehicle's passage along one pattern."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, paired, starts_of
from busproof.wire.notice_base import Point

# The rows of a table of samples, which has a column for each fix. OFFSET is its distance to the
# path, squared. Where the fix made no ordered progress, ALONG is OFF_PATH or, mirrored, below it.
TIME, LAT, LON, ALONG, OFFSET, DEPARTURE, ACCURACY, FLAGS = range(8)
OFF_PATH = -1
(
    SHELTERED,
    ON_LINE,  # The vehicle named this pattern's line.
    UNTIMED,  # It named an extra trip, or one with no fixed start, so it ran no timed one.
    UNOWED,  # It named a trip that runs only if booked, or carries nobody.
    BY_BLOCK,  # It named a block, and DEPARTURE is only the trip of it that was due.
    ANNOUNCED,  # A detour of its trip had been announced.
    UNFINISHED,  # It was still driving the trip that it had named before.
) = (1 << bit for bit in range(7))
POINTS_MAX = 60  # In one piece of evidence.

# A record is a row of entries, each of two 64-bit words. Most entries are samples:
#     ALONG (24 bits, signed), LAT (25), the second of its era (15);
#     a zero bit, FLAGS (7), ACCURACY (8), OFFSET (22), LON (26).
# An era and a DEPARTURE seldom change, so a *label* after each stretch of samples gives both:
#     the era, DEPARTURE + 1 (30 bits);
#     -1.
ENTRY_BYTES = 16
SAMPLE_BYTES_MAX = 2 * ENTRY_BYTES  # With a label to itself.
_ERA_S = 512 * 60  # Whole minutes, whose seconds fit in their bits.
_SECOND_BITS, _LAT_BITS, _DEPARTURE_BITS = 15, 25, 30
_LON_BITS, _OFFSET_BITS, _ACCURACY_BITS = 26, 22, 8
_SAMPLES_PER_PASS = 10_000


@dataclass(frozen=True)
class Track:
    """Its samples are the last `count` in its record."""

    device: int
    pattern: int
    start: int
    end: int
    progress_dm: int
    claimed: bool
    rejected: bool
    count: int
    record: bytes


def fix_entries(time: Ints, lat_e5: Ints, lon_e5: Ints, accuracy_m: Ints) -> tuple[Ints, Ints]:
    """The two words of each fix's samples, but for what `sample_entries` adds."""
    return (
        paired(lat_e5 + 90_00000, time - time // _ERA_S * _ERA_S, _SECOND_BITS),
        paired(accuracy_m, lon_e5 + 180_00000, _OFFSET_BITS + _LON_BITS),
    )


def sample_entries(
    fixes: tuple[Ints, Ints], fix: Ints, along_dm: Ints, offset: Ints, flags: Ints
) -> Ints:
    first = paired(along_dm, fixes[0][fix], _LAT_BITS + _SECOND_BITS)
    second = paired(paired(flags, offset, _ACCURACY_BITS + _OFFSET_BITS), fixes[1][fix], _LON_BITS)
    return np.stack((first, second), axis=1)


def labels_of(minute: int, departure: Ints) -> Ints:
    return paired(ints(minute * 60 // _ERA_S), departure + 1, _DEPARTURE_BITS)


def label_entries(label: Ints) -> Ints:
    return np.stack((label, np.full_like(label, -1)), axis=1)


def samples_of(tracks: Sequence[Track]) -> tuple[Ints, Ints]:
    """One table of all their samples, and the column at which each track's begin."""
    records = [track.record for track in tracks]
    first, second = np.frombuffer(b"".join(records), "<i8").reshape(-1, 2).T
    labels = (second < 0).nonzero()[0]
    labelled = labels - np.arange(len(labels))  # How many samples come before each.
    # A record may begin with more samples than its track has.
    ends = ints([len(record) // ENTRY_BYTES for record in records]).cumsum()
    count = ints([track.count for track in tracks])
    starts = starts_of(count)
    skipped = labelled[labels.searchsorted(ends - 1)] - starts[1:]
    sample = np.arange(starts[-1]) + skipped.repeat(count)
    label = np.arange(len(labels)).repeat(labelled - np.append(0, labelled[:-1]))[sample]
    era, departure = np.divmod(first[labels], 1 << _DEPARTURE_BITS)
    sample += label

    table = np.zeros((FLAGS + 1, len(sample)), np.int64)
    _split(first[sample], table, (TIME, _SECOND_BITS), (LAT, _LAT_BITS), rest=ALONG)
    fields = (LON, _LON_BITS), (OFFSET, _OFFSET_BITS), (ACCURACY, _ACCURACY_BITS)
    _split(second[sample], table, *fields, rest=FLAGS)
    table[TIME] += (era * _ERA_S)[label]
    table[LAT] -= 90_00000
    table[LON] -= 180_00000
    table[DEPARTURE] = (departure - 1)[label]
    return table, starts


def _split(word: Ints, table: Ints, *fields: tuple[int, int], rest: int) -> None:
    """Fill these rows of the table, each with so many bits, from the lowest up."""
    for row, bits in fields:
        np.bitwise_and(word, (1 << bits) - 1, out=table[row])
        word >>= bits
    table[rest] = word


def next_pass(tracks: Iterable[Track], count_max: int) -> list[Track]:
    """The first tracks: as many as are best unpacked together, and no more than `count_max`."""
    chosen, room = [], _SAMPLES_PER_PASS
    for track in tracks:
        chosen.append(track)
        room -= track.count
        if room <= 0 or len(chosen) >= count_max:
            break
    return chosen


def mirrored(along_dm: Ints) -> Ints:
    """The ALONG of a fix that lies on the path but out of order; and, from that, its place."""
    return ints(OFF_PATH - 1 - along_dm)


def points(samples: Ints, kept: Flags | None = None) -> list[Point]:
    """The samples as evidence. Many are thinned evenly, but for both ends and those `kept`."""
    count = samples.shape[1]
    if count > POINTS_MAX:
        rows = np.arange(POINTS_MAX) * (count - 1) // (POINTS_MAX - 1)
        if kept is not None:
            rows = np.union1d(rows, np.flatnonzero(kept)[:POINTS_MAX])
        samples = samples[:, rows]
    return [Point(*point) for point in samples[: LON + 1].T.tolist()]
