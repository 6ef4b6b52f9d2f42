"""Dates as days since 1970-01-01. The libraries' calendars come with a clock, so none is used."""

_MONTH_DAYS = 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31


def number_of(date: str) -> int:
    """From YYYY-MM-DD. Raises ValueError if there is no such date."""
    year, month, day = map(int, date.split("-"))
    if not (year and 1 <= month <= 12 and 1 <= day <= _days_in(year, month)):
        raise ValueError(f"{date} is no date")
    return _new_year(year) + sum(_days_in(year, before) for before in range(1, month)) + day - 1


def date_of(number: int) -> str:
    return "{:04}-{:02}-{:02}".format(*_parts(number))


def month_of(number: int) -> tuple[int, int]:
    """The first and the last day of the month that holds this one."""
    year, month, day = _parts(number)
    return number - day + 1, number - day + _days_in(year, month)


def _parts(number: int) -> tuple[int, int, int]:
    year = 1970 + number * 400 // 146_097 + 1  # The days in 400 years. It may be too late by two.
    while _new_year(year) > number:
        year -= 1
    month, day = 1, number - _new_year(year) + 1
    while day > _days_in(year, month):
        month, day = month + 1, day - _days_in(year, month)
    return year, month, day


def _new_year(year: int) -> int:
    return 365 * (year - 1970) + _leap_years_before(year) - _leap_years_before(1970)


def _leap_years_before(year: int) -> int:
    return (year - 1) // 4 - (year - 1) // 100 + (year - 1) // 400


def _days_in(year: int, month: int) -> int:
    return _MONTH_DAYS[month - 1] + (month == 2) * (_new_year(year + 1) - _new_year(year) - 365)
