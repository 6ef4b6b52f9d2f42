"""What a reading of positions learns besides them."""

from collections import Counter

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions.bulletin import Bulletin
from busproof_tools.feeds.positions.model import Drop

_UNREADABLE_SHARE_MAX = 0.1
_EARLY_VERDICT_ROWS = 1000


class Tally:
    """The rows that were read and dropped, and what the user should know about the reading."""

    def __init__(self) -> None:
        self.read = 0
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.timezone: str | None = None  # Of a known form, if one was read.
        self.first_unreadable: UnusableInput | None = None
        self.bulletin = Bulletin()
        self.timetable_versions: set[str] = set()  # Those that the snapshots say they follow.
        self.source_name = ""  # Of the file that is being read.
        self.begin_file()

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def begin_file(self) -> None:
        self._read_before = self.read
        self._faults = 0
        self._fault: UnusableInput | None = None

    def unreadable(self, error: UnusableInput) -> None:
        """Drop a row that was counted as read. A file of such rows is refused early."""
        self.dropped[Drop.UNREADABLE] += 1
        self._faults += 1
        self._fault = self._fault or error
        self.first_unreadable = self.first_unreadable or error
        if self._faults == self.read - self._read_before == _EARLY_VERDICT_ROWS:
            raise self._fault

    def end_file(self) -> None:
        """A few bad rows are accidents. Many mean that the rest cannot be trusted either."""
        rows = self.read - self._read_before
        if self._fault and self._faults > _UNREADABLE_SHARE_MAX * rows:
            raise UnusableInput(f"{self._fault} ({self._faults:,} of {rows:,} rows are unreadable)")
