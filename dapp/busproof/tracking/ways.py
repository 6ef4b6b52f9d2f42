"""For each pair of links, the shortest way that any pattern takes from one to the other."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, first_of_each, ints, paired, spread, starts_of
from busproof.arithmetic.lookups import members
from busproof.arithmetic.sieves import Bitmap, Sieves, mark_of, words_of
from busproof.arithmetic.tables import Rows

LINK_BITS = 22
LINK_MASK = (1 << LINK_BITS) - 1
_BRIDGED_LINKS_MAX = 16  # About 8 km. It bounds the table.
_DIRECT_PERCENT = 50  # Of a way. If its ends are nearer, a bus at both need not have driven it.
_STEP_BITS = 5
_ENDS_PER_PASS = 1024  # Places in the chains. It keeps the temporary columns small.


@dataclass(frozen=True)
class Joined(Rows):
    """Pairs of rows whose links a way joins, and where in the chains that begins and ends."""

    start: Ints
    end: Ints
    first: Ints
    last: Ints


class Ways:
    """Each link has a sieve of those that a way leads from, and the ways are filed by its marks."""

    def __init__(self, chain_link: Ints, rank: Ints, length_dm: Ints, *middle_e5: Ints) -> None:
        """`rank` is each link's place in its chain. The other columns go by link.

        `between` is quick if links that lie close together have numbers that do.
        """
        sum_dm, by_link = starts_of(length_dm[chain_link]), np.argsort(chain_link, kind="stable")
        uses = starts_of(np.bincount(chain_link))
        cuts = np.union1d(uses.searchsorted(np.arange(0, len(rank), _ENDS_PER_PASS)), len(uses) - 1)
        sieves, counts, ways = [], [ints([])], [ints([])]
        for low, high in pairwise(cuts.tolist()):
            ends = by_link[uses[low] : uses[high]]
            row, between = spread(np.minimum(rank[ends], _BRIDGED_LINKS_MAX))
            first, last = ends[row] - between - 1, ends[row]
            one, other = chain_link[first], chain_link[last]
            way_dm = sum_dm[last] - sum_dm[first + 1]
            apart_dm = geo.distance_dm(*(e5[link] for link in (one, other) for e5 in middle_e5))
            middles_dm = way_dm + (length_dm[one] + length_dm[other]) // 2
            direct = (between == 0) | (apart_dm * 100 >= middles_dm * _DIRECT_PERCENT)

            mark = mark_of(other - low, one)
            rows, pair = np.flatnonzero(direct & (one != other)), paired(mark, one, LINK_BITS)
            rows = rows[np.lexsort((first[rows], between[rows], way_dm[rows], pair[rows]))]
            rows = rows[first_of_each(pair[rows])]
            sieves.append(words_of(high - low, mark[rows]))
            counts.append(np.unique(mark[rows], return_counts=True)[1])
            ways.append(paired(paired(first, between, _STEP_BITS), one, LINK_BITS)[rows])
        self._sieves = Sieves(sieves)
        self._first = starts_of(np.concatenate(counts)).astype(np.int32)  # Of each mark's ways.
        self._ways = np.concatenate(ways)

    def between(self, starts: Ints, ends: Ints) -> Joined:
        """Both pair a vehicle with a link, and only one vehicle's links are joined.

        `starts` is distinct and rising, and has every vehicle of `ends`.
        """
        visited, vehicle = Bitmap.of(starts), ends >> LINK_BITS
        words = np.bincount(visited.lowest >> LINK_BITS)
        end, word = members(starts_of(words).take(vehicle), words.take(vehicle))
        tried, start, mark = self._sieves.passed((ends & LINK_MASK).take(end), visited, word)
        first = ints(self._first.take(mark))
        passed, way = members(first, self._first[1:].take(mark) - first)
        way = self._ways.take(way)
        rows = ((way ^ starts.take(start).take(passed)) & LINK_MASK == 0).nonzero()[0]
        passed, way = passed.take(rows), way.take(rows) >> LINK_BITS
        first, between = way >> _STEP_BITS, way & (1 << _STEP_BITS) - 1
        return Joined(start.take(passed), end.take(tried.take(passed)), first, first + between + 1)
