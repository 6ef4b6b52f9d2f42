"""How much one minute holds, and the most that it may."""

from collections.abc import Collection
from typing import NamedTuple

from busproof.wire.batch import Reports
from busproof.wire.reports import UNKNOWN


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


def of_records(records: Collection[bytes]) -> Load:
    """A record begins with its counts of fixes and of sightings."""
    sightings = sum(record[1] for record in records if record[1] != UNKNOWN)
    return Load(len(records), sum(record[0] for record in records), sightings)
