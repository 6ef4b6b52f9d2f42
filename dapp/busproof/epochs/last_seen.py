"""Each device's last judged report. It is kept to be shown, and no rule reads it."""

import numpy as np

from busproof.arithmetic.columns import Ints, first_of_each, grown
from busproof.epochs.epoch import Epoch

# The columns. The first three are the starts of minutes, or 0.
REPORTED, PLACED, HEARD, LAT, LON, VERDICT = range(6)


class LastSeen:
    def __init__(self) -> None:
        self.table = np.zeros((0, VERDICT + 1), np.int64)  # A row for each device number.

    def record(self, epoch: Epoch, verdict: Ints) -> None:
        reports, time = epoch.reports, epoch.minute * 60
        table = self.table = grown(self.table, len(epoch.registry))
        table[reports.device, REPORTED] = time
        table[reports.device[reports.heard_report], HEARD] = time
        fix = np.flatnonzero(first_of_each(reports.fix_report[::-1])[::-1])  # Each report's last.
        report = reports.fix_report[fix]
        device = reports.device[report]
        table[device, PLACED], table[device, VERDICT] = time, verdict[report]
        table[device, LAT], table[device, LON] = reports.fix_lat_e5[fix], reports.fix_lon_e5[fix]

    def report_of(self, device: int) -> int | None:
        return (int(self.table[device, REPORTED]) or None) if device < len(self.table) else None
