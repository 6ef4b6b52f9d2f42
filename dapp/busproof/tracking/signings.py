"""What each vehicle has named from minute to minute, and when that changed."""

from collections.abc import Mapping

import numpy as np

from busproof.arithmetic.columns import Ints, first_of_each, grown, ints
from busproof.tracking.days import SEVERAL, ServiceDay, day_and_trip
from busproof.tracking.duties import NONE, Duties
from busproof.tracking.track import BY_BLOCK

# The columns of the table, which has a row for each device number.
(
    _LINE,
    _TRIP,  # Timed or not.
    _TRIP_SINCE,
    _DEPARTURE,
    _COMPLETED,
    _LATEST,  # The last departure that it named at all,
    _LATEST_SINCE,
    _LATEST_START,
    _EARLIER,  # and the one before that, if it was due to start earlier.
) = range(9)


class Signings:
    def __init__(self) -> None:
        self._table = np.full((0, _EARLIER + 1), NONE, np.int64)

    def duty_of(self, device: int) -> tuple[int, int]:
        """The line and the departure that the vehicle last named, or NONE."""
        return self._read(device, _LINE, _DEPARTURE)

    def trip_of(self, device: int) -> tuple[int, int]:
        """The trip that the vehicle last named, and the start of the first minute that it did."""
        return self._read(device, _TRIP, _TRIP_SINCE)

    def lines(self, device: Ints) -> Ints:
        return ints(self._table[device, _LINE])

    def complete(self, device: int, departure: int) -> None:
        """The vehicle has run this departure, so naming it again is a stale id."""
        self._table[device, _COMPLETED] = departure

    def given_up(self, device: Ints) -> tuple[Ints, Ints, Ints]:
        """Which of these went on to a later trip with one uncompleted: row, that one, and when."""
        earlier = self._table[device, _EARLIER]
        row = np.flatnonzero((earlier != NONE) & (earlier != self._table[device, _COMPLETED]))
        return row, day_and_trip(earlier[row])[1], self._table[device[row], _LATEST_SINCE]

    def note(self, device: Ints, duties: Duties, days: Mapping[int, ServiceDay], time: int) -> None:
        """Record one minute's duties, and strike the stale ids from them."""
        self._table = table = grown(self._table, int(device.max(initial=0)) + 1, NONE)
        of_trip = duties.flags & BY_BLOCK == 0
        stale = (duties.departure == table[device, _COMPLETED]) & of_trip
        duties.departure[stale] = duties.pattern[stale] = NONE
        table[device, _LINE] = NONE
        first = first_of_each(duties.named_report)
        table[device[duties.named_report[first]], _LINE] = duties.named_line[first]
        table[device[duties.trip != table[device, _TRIP]], _TRIP_SINCE] = time
        table[device, _TRIP] = duties.trip

        changed = (duties.departure != table[device, _DEPARTURE]) & (duties.departure != NONE)
        table[device, _DEPARTURE] = duties.departure
        claims = np.stack((device, duties.departure, duties.trip, of_trip)).T[changed]
        for number, departure, named, is_by_trip in claims.tolist():
            position, trip = day_and_trip(departure)
            if (day := days.get(position)) is None:
                continue
            day.claimed_by[trip] = number if day.claimed_by[trip] in (0, number) else SEVERAL
            if named != trip:
                day.named_as[trip] = named
            latest, _, latest_start, _ = table[number, _LATEST:].tolist()
            if is_by_trip and departure != latest:
                start = day.start_of(trip)
                earlier = latest if latest_start < start else NONE
                table[number, _LATEST:] = departure, time, start, earlier

    def _read(self, device: int, first: int, second: int) -> tuple[int, int]:
        if device >= len(self._table):
            return NONE, NONE
        return int(self._table[device, first]), int(self._table[device, second])
