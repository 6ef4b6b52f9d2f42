"""What a closed minute holds, and how much work one input may do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, flags, ints
from busproof.city.registry import Registry
from busproof.epochs.beacons import NO_BEACONS, Beacons
from busproof.epochs.testimonies import Heard
from busproof.wire.batch import NO_REPORTS, Reports
from busproof.wire.remarks import NO_DAY, NO_START, Mark, Remark
from busproof.wire.rules import Rules


@dataclass(frozen=True)
class Closed:
    """What was admitted for one minute."""

    reports: Reports = NO_REPORTS
    remarks: dict[int, Remark] = field(default_factory=dict)  # By device.
    beacons: Beacons = NO_BEACONS
    unauthenticated: int = 0  # Devices whose sealed report was never proven.
    overflowed: bool = False  # It was sent more than a minute may hold, and nothing was kept.


@dataclass(frozen=True)
class Epoch:
    """One closed minute: at most one report for each device, and none from a revoked one.

    Sightings are those that `Beacons.sift` leaves. They may name the sender itself or an unknown
    number, and one with an empty mask says only that the witness was not silent.
    """

    minute: int
    block_time: int  # Of the input that closes it.
    reports: Reports
    fix_sheltered: Flags  # The fix lies in a garage or terminal zone.
    rules: Rules
    registry: Registry
    remarks: Ints  # A column for each report: the marks, start and day of its Remark.
    beacons: Beacons = NO_BEACONS
    testimonies: Sequence[Heard] = ()

    @property
    def marks(self) -> Ints:
        return ints(self.remarks[0])

    def marked(self, mark: Mark) -> Flags:
        return flags(self.marks & mark.value)

    def with_fixes(self, has_fix: Flags) -> "Epoch":
        """Less the reports that have no fix."""
        return replace(self, reports=self.reports.select(has_fix), remarks=self.remarks[:, has_fix])


def remarks_beside(reports: Reports, remarks: Mapping[int, Remark]) -> Ints:
    """The table for `Epoch.remarks`, from the minute's remarks by device."""
    table = ints([[0], [NO_START], [NO_DAY]]).repeat(len(reports), axis=1)
    if remarks:
        said = ints(sorted(remarks.values())).T
        row = np.minimum(said[0].searchsorted(reports.device), len(remarks) - 1)
        table = np.where(said[0, row] == reports.device, said[1:, row], table)
    return table


@dataclass
class Budget:
    """The work that an input may still do. A unit costs about one signature check."""

    left: int

    def spend(self, units: int) -> None:
        self.left -= units
