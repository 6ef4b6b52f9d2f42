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
from busproof.city.registry import FIXED, NO_OPERATOR, PHONE
from busproof.epochs.epoch import Epoch
from busproof.trust.conflicts import CRUISE_DM_S, ruling_out
from busproof.trust.votes import BOTH_UNHEARD, HEARD_FAR, HEARD_NEAR, Voices, Votes
from busproof.trust.weights import VOICE_CENTIBANS_MAX

_CAMPAIGN_CENTIBANS = 40  # More than one weak stray vote.
_PROTECTED_S = 600  # Slanderers who have shown their hand will try again.
_ALIBI_CENTIBANS = 150  # One good witness, or two fair ones, after the silence of others.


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
        slander[rows] |= apart_dm > 2 * reach_dm + np.abs(time[rows] - time[lead]) * CRUISE_DM_S
    return slander


class Slanderers(ByDevice):
    _last_slander: Ints

    def unmask(
        self, votes: Votes, centibans: Ints, row: Ints, named_back: Ints, epoch: Epoch,
        reach_dm: int,
    ) -> Flags:  # fmt: skip
        """Marks the HEARD_FAR votes that an alibi refutes. `row` is the report of the accused.

        An alibi is the word of other operators' devices that the vehicle was too far from the
        accuser. It does not touch the city's witnesses, nor an accuser that the vehicle names,
        whose receiver may have erred.
        """
        registry = epoch.registry
        operator, kind = registry.operator[votes.witness], registry.kind[votes.witness]
        asked = (votes.kind == HEARD_FAR) & (named_back == 0)
        asked &= (kind != FIXED) | (operator != NO_OPERATOR)
        independent = (operator != registry.operator[votes.accused]) & (kind != PHONE)
        alibi = ruling_out(votes, asked, -centibans * independent, reach_dm)
        silence = totals(row, centibans * (votes.kind <= BOTH_UNHEARD), len(epoch.reports))
        refuted = alibi - silence[row] >= _ALIBI_CENTIBANS
        self._last_slander[votes.witness[refuted]] = epoch.minute * 60
        return refuted

    def accusations(self, votes: Voices, time: int) -> Flags:
        """Marks all that recent slanderers say against anyone, their silence included."""
        is_recent = self._last_slander[votes.witness] >= time - _PROTECTED_S
        return flags(is_recent & (votes.kind != HEARD_NEAR))


class Victims(ByDevice):
    _last_slandered: Ints

    def are_protected(self, devices: Ints, time: int) -> Flags:
        return self._last_slandered[devices] >= time - _PROTECTED_S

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
        protected = self.are_protected(device, time)[row]
        return flags(~(slander | (far & protected & (operator[votes.witness] != NO_OPERATOR))))
