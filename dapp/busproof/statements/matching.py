"""Give a link's drives to its planned trips in the way that earns the operator most.

Each drive proves one trip, and they keep their order: the first bus to pass is the first trip
that it can be. As the best way is found, one drive fewer can never earn more.
"""

from itertools import pairwise

# What some choices come to: their worth, the last of them, and those before it.
_Choices = tuple[int, int, "_Choices | None"]


def best_in_order(first: list[int], drive: list[int], worth: list[int]) -> list[int]:
    """The candidates to choose. Slot s has those from `first[s]` to `first[s + 1]`, by drive."""
    # Entry d holds the best choices among the slots so far and the drives before d. Those past
    # the end of the list are the same as its last.
    best: list[_Choices] = [(0, -1, None)]
    for start, end in pairwise(first):
        if start == end:
            continue
        best += [best[-1]] * (drive[end - 1] + 2 - len(best))
        # From the latest drive back, so that each builds on the earlier slots alone.
        for candidate in range(end - 1, start - 1, -1):
            at = drive[candidate]
            total = best[at][0] + worth[candidate]
            if total > best[at + 1][0]:
                choices = total, candidate, best[at]
                at += 1
                while at < len(best) and total > best[at][0]:
                    best[at] = choices
                    at += 1
    chosen = []
    _, candidate, before = best[-1]
    while before is not None:
        chosen.append(candidate)
        _, candidate, before = before
    return chosen
