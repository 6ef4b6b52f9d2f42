"""An audit's totals, which are summary.json."""

import msgspec
from msgspec import Struct

from busproof.wire import notices
from busproof.wire.statement_notices import Statement

SUMMARY_VERSION = 1


class FineTotal(Struct):
    count: int = 0
    amount_cents: int = 0


class LineTotal(Struct):
    """`on_time`, `late` and `early` count stops with a promised time.

    The distances are of the service days that could be assessed.
    """

    name: str
    runs: int = 0
    on_time: int = 0
    late: int = 0
    early: int = 0
    planned_m: int = 0
    delivered_m: int = 0


class Summary(Struct, kw_only=True):
    version: int = SUMMARY_VERSION
    fixes_read: int = 0
    fixes_used: int = 0
    fixes_sent_late: int = 0  # Of those used.
    dropped: dict[str, int] = {}
    vehicles: int
    start: str
    end: str
    timezone: str
    rule_set: str
    has_timetable: bool
    absence_judged: bool
    minutes_covered: int
    minutes_failed: int = 0
    trips_scheduled: int = 0  # Those with fixed times that were due during the recording.
    trips_judged: int = 0
    trips_judged_percent: int | None = None
    verdicts: dict[str, int] = {}
    currency: str
    fines: dict[str, FineTotal] = {}
    lines: dict[str, LineTotal] = {}
    not_assessed: dict[str, int] = {}
    line_days_not_assessed: dict[str, int] = {}
    has_contract: bool = False  # Whether the rules that were asked for have one.
    statements: list[Statement] = []
    no_statement: str = ""  # Why there is none.
    loopholes: list[str] = []  # The ways in which hiding pays under these rules.
    warnings: list[str] = []

    def add(self, notice: notices.AnyNotice, line_names: dict[str, str]) -> None:
        match notice:
            case notices.Fine():
                total = self.fines.setdefault(notice.kind, FineTotal())
                total.count += 1
                total.amount_cents += notice.amount_cents
            case Statement():
                self.statements.append(notice)
            case notices.EpochNotice():
                self.minutes_failed += not notice.assessed
                _add(self.verdicts, notice.verdicts)
                _add(self.not_assessed, notice.not_assessed)
            case notices.RunsNotice():
                for run in notice.runs:
                    line = self.lines.setdefault(run.line, LineTotal(line_names[run.line]))
                    line.runs += 1
                    line.on_time += run.on_time
                    line.late += run.late
                    line.early += run.early
            case notices.ServiceDayNotice():
                for day in notice.lines:
                    if day.not_assessed:
                        _add(self.line_days_not_assessed, {day.not_assessed: 1})
                    else:
                        line = self.lines.setdefault(day.line, LineTotal(line_names[day.line]))
                        line.planned_m += day.planned_m
                        line.delivered_m += day.delivered_m

    def encode(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self, order="deterministic")) + b"\n"


def _add(totals: dict[str, int], counts: dict[str, int]) -> None:
    for name, count in counts.items():
        totals[name] = totals.get(name, 0) + count
