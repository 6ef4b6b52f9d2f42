from calendar import monthrange
from datetime import date, timedelta

import pytest

from busproof.arithmetic import dates


def test_the_calendar_is_pythons():
    for number in (*range(19_700, 20_800), *range(-700_000, 2_900_000, 997), 47_540, 47_541):
        day = date(1970, 1, 1) + timedelta(number)
        assert (dates.date_of(number), dates.number_of(str(day))) == (str(day), number)
        first, last = dates.month_of(number)
        assert (number - first + 1, last - first + 1) == (
            day.day,
            monthrange(day.year, day.month)[1],
        )


@pytest.mark.parametrize("text", ["2026-02-29", "2026-13-01", "2026-04-00", "0000-01-01"])
def test_there_is_no_such_date(text):
    with pytest.raises(ValueError, match="is no date"):
        dates.number_of(text)
