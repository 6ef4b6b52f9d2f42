"""How much one minute holds, and the most that it may."""

from typing import NamedTuple

from busproof.arithmetic.columns import Ints
from busproof.wire.batch import Frames, Reports


class Load(NamedTuple):
    reports: int = 0
    fixes: int = 0
    sightings: int = 0
    remarks: int = 0

    def plus(self, *others: "Load") -> "Load":
        return Load(*map(sum, zip(self, *others, strict=True)))

    def fits(self, minutes: int = 1) -> bool:
        return all(own <= most * minutes for own, most in zip(self, MINUTE_MAX, strict=True))


# 20,000 devices cannot pass this whatever they send. 45,000 buses and their witnesses need 82%.
MINUTE_MAX = Load(reports=60_000, fixes=360_000, sightings=1_280_000, remarks=60_000)
FULL_MINUTES_MAX = 12  # Open at once: as many as the longest grace period keeps.


def of_reports(reports: Reports) -> Load:
    return Load(len(reports), len(reports.fix_time), len(reports.heard_device))


def of_records(records: Frames, rows: Ints | slice = slice(None)) -> Load:
    fixes, sightings = (counts[rows] for counts in records.counts())
    return Load(len(fixes), int(fixes.sum()), int(sightings.sum()))
