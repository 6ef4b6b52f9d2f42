"""Slander: accusations that cannot all be true, as a vehicle is in one place at a time."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import (
    Flags,
    Ints,
    first_of_each,
    flags,
    group_numbers,
    order_by,
    totals,
)
from busproof.arithmetic.tables import ByDevice
from busproof.city.registry import NO_OPERATOR
from busproof.epochs.epoch import Epoch
from busproof.trust.votes import HEARD_FAR, Votes
from busproof.trust.weights import VOICE_CENTIBANS_MAX

_CRUISE_DM_S = 250  # 90 km/h: how fast a bus may have gone from one accuser to the next.
_CAMPAIGN_CENTIBANS = 40  # More than one weak stray vote.
_PROTECTED_S = 600  # Slanderers who have shown their hand will try again.


def slanderous(votes: Votes, centibans: Ints, reach_dm: int) -> Flags:
    """Marks the HEARD_FAR votes from too far away from the weightiest on the same vehicle."""
    slander = np.zeros(len(votes), np.bool_)
    rows = np.flatnonzero(votes.kind == HEARD_FAR)
    rows = rows[order_by(votes.accused[rows], VOICE_CENTIBANS_MAX - centibans[rows])]
    first = first_of_each(votes.accused[rows])
    if first.all():
        return slander
    lead = rows[first][group_numbers(votes.accused[rows])]
    for time, lat_e5, lon_e5 in (
        (votes.time, votes.lat_e5, votes.lon_e5),
        (votes.last_time, votes.last_lat_e5, votes.last_lon_e5),
    ):
        apart_dm = geo.distance_dm(lat_e5[lead], lon_e5[lead], lat_e5[rows], lon_e5[rows])
        slander[rows] |= apart_dm > 2 * reach_dm + np.abs(time[rows] - time[lead]) * _CRUISE_DM_S
    return slander


class Victims(ByDevice):
    _last_slandered: Ints

    def admissible(
        self, votes: Votes, centibans: Ints, row: Ints, slander: Flags, epoch: Epoch
    ) -> Flags:
        """Which votes may go into a case. `row` is the report of each vote's accused.

        Where a third of what is said against a vehicle is slander, only the city may accuse it for
        a while. Its own operator has no part in that, or it could shield a liar by slandering it.
        """
        device, operator, time = epoch.reports.device, epoch.registry.operator, epoch.minute * 60
        far = votes.kind == HEARD_FAR
        if slander.any():
            by_others = slander & (operator[votes.witness] != operator[votes.accused])
            false = totals(row[by_others], centibans[by_others], len(device))
            rest = totals(row[far & ~slander], centibans[far & ~slander], len(device))
            self._last_slandered[device[(false >= _CAMPAIGN_CENTIBANS) & (2 * false >= rest)]] = (
                time
            )
        protected = (self._last_slandered[device] >= time - _PROTECTED_S)[row]
        return flags(~(slander | (far & protected & (operator[votes.witness] != NO_OPERATOR))))
