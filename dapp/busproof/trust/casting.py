"""Votes as they are cast: a few numbers each, from which times and places can be looked up."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, Narrow, first_of_each, ints, order_of
from busproof.arithmetic.tables import Rows
from busproof.city.registry import Registry
from busproof.trust.tracks import FROZEN_DM, OWN_HOPS, TAIL_FIXES, Tracks
from busproof.trust.votes import HEARD_NEAR, NAMED_FAR, Ballots, Votes

_KIND_BITS = 3


@dataclass(frozen=True)
class Fixes(Rows):
    """Those at which a witness can have listened."""

    time: Ints
    lat_e5: Narrow
    lon_e5: Narrow
    error_dm: Narrow
    sheltered: Flags
    frozen: Flags

    @staticmethod
    def of(tracks: Tracks) -> "Fixes":
        """The minute's own. A report's fix of some rank stands at `tracks.index(rank, row)`."""
        own = slice(TAIL_FIXES, None)
        return Fixes(
            tracks.time[own].ravel(),
            tracks.lat_e5[own].ravel(),
            tracks.lon_e5[own].ravel(),
            tracks.error_dm[own].ravel(),
            tracks.in_zone[own].ravel(),
            tracks.hop_dm[OWN_HOPS].ravel() <= FROZEN_DM,
        )


@dataclass(frozen=True)
class Cast(Rows):
    """In no order, and a pair may stand more than once."""

    of: Narrow  # The report of the accused.
    by: Narrow  # That of the witness.
    kind: Narrow
    force_permille: Narrow
    # The first and the last of the Fixes in question. If it is NAMED_FAR, they are the accused's.
    first: Narrow
    last: Narrow


def ballots_of(cast: Cast, device: Ints, registry: Registry) -> tuple[Ballots, Ints]:
    """Each pair's first vote of its highest kind, and the row of `cast` that each comes from."""
    source, mirror = _standing(cast, len(device))
    of, by, kind, force = (
        ints(column.take(source)) for column in (cast.of, cast.by, cast.kind, cast.force_permille)
    )
    operator = registry.operator[device]
    allied = operator.take(of) == operator.take(by)
    return Ballots(device.take(of), device.take(by), kind, force, of, by, mirror, allied), source


def _standing(cast: Cast, reports: int) -> tuple[Ints, Ints]:
    """The rows that stand, and their mirrors. One sort brings a couple's votes together."""
    couple = ints(np.minimum(cast.of, cast.by)) * reports + np.maximum(cast.of, cast.by)
    pair = couple << 1 | (cast.of > cast.by)
    order = order_of(pair << _KIND_BITS | HEARD_NEAR - cast.kind)
    rows = order.compress(first_of_each(pair.take(order)))
    second = np.flatnonzero(~first_of_each(couple.take(rows)))
    mirror = np.full(len(rows), -1)
    mirror[second], mirror[second - 1] = second - 1, second
    return rows, mirror


def in_full(cast: Cast, fixes: Fixes, tracks: Tracks) -> Votes:
    first, last = fixes.take(ints(cast.first)), fixes.take(ints(cast.last))
    named = cast.kind == NAMED_FAR
    heard = ints(np.where(named, cast.by, cast.of))
    claim = tracks.locate(heard, first.time)
    frozen = claim.frozen | (tracks.hop_dm.take(tracks.hop_at(heard, last.time)) <= FROZEN_DM)
    lat_e5, lon_e5 = ints(first.lat_e5), ints(first.lon_e5)
    return Votes(
        accused=tracks.device[cast.of],
        witness=tracks.device[cast.by],
        kind=ints(cast.kind),
        force_permille=ints(cast.force_permille),
        time=first.time,
        lat_e5=np.where(named, claim.lat_e5, lat_e5),
        lon_e5=np.where(named, claim.lon_e5, lon_e5),
        claim_lat_e5=np.where(named, lat_e5, claim.lat_e5),
        claim_lon_e5=np.where(named, lon_e5, claim.lon_e5),
        distance_dm=geo.distance_dm(lat_e5, lon_e5, claim.lat_e5, claim.lon_e5),
        frozen=ints(np.where(named, first.frozen, frozen)),
        last_time=last.time,
        last_lat_e5=ints(last.lat_e5),
        last_lon_e5=ints(last.lon_e5),
    )
