"""A statement as a row of statement.csv."""

from datetime import datetime, tzinfo

from busproof.wire.statement_notices import Figures, Statement
from busproof_web.spreadsheet import safe_cell

COLUMNS = (
    "operator",
    "period_start",
    "period_end",
    "planned_km",
    "proven_km",
    "excused_km",
    "unproven_km",
    "on_time_percent",
    "excess_wait_min",
    "deductions",
)


def statement_row(statement: Statement, zone: tzinfo) -> list[str]:
    times = statement.start, statement.end
    return [
        safe_cell(statement.operator),
        *(datetime.fromtimestamp(time, zone).isoformat() for time in times),
        *figure_cells(statement.figures),
        f"{statement.deduction_cents // 100}.{statement.deduction_cents % 100:02}",
    ]


def figure_cells(figures: Figures) -> list[str]:
    """Distances are given to the metre, so that they add up as printed."""
    distances_m = figures.planned_m, figures.proven_m, figures.excused_m, figures.unproven_m
    on_time, wait_s = figures.on_time_permille(), figures.excess_wait_s()
    return [
        *(f"{metres // 1000}.{metres % 1000:03}" for metres in distances_m),
        "" if on_time is None else f"{on_time / 10:.1f}",
        "" if wait_s is None else f"{wait_s / 60:.2f}",
    ]
