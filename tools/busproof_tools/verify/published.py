"""Follow a node's notices, input by input, beside those of the replay."""

import time
from collections import deque
from itertools import zip_longest

from busproof.wire import notices
from busproof_client.node import NodeClient, NodeError, NodeNotice
from busproof_tools.chain.rollup import Rollup
from busproof_tools.verify import compare

# A difference is looked at twice: a node stores an input's status a moment before its notices,
# and one that was restarted begins again from the first input.
_SETTLE_S = 2


class Published:
    """After a NodeError or ChainError, `check` goes on from the last input that matched."""

    def __init__(self, node: NodeClient, rollup: Rollup, inputs: int = 0, notices: int = 0) -> None:
        """The first `inputs` and `notices` are not looked at."""
        self._node = node
        self._rollup = rollup
        self._due: deque[list[bytes]] = deque()  # For each input from `inputs_matched` on.
        self._fetched: deque[NodeNotice] = deque()  # From `notices_matched` on.
        self._fetched_all = False
        self._newest: NodeNotice | None = None
        self.inputs_matched, self.notices_matched = inputs, notices
        self.processed = 0  # By the node, as of the last `refresh`.

    def add(self, replayed: list[bytes]) -> None:
        self._due.append(replayed)

    def refresh(self) -> None:
        """See how far the node has come. A notice of a later input outweighs what it says."""
        node = self._node
        total = node.notice_page(0, 0).total
        if total < self.notices_matched:
            raise NodeError(f"{node.name} now has {total} notices, after {self.notices_matched}")
        newest = node.notice_page(total - 1, 1).notices if total else []
        self._newest = newest[0] if newest else None
        low, high = self.inputs_matched, node.input_count()
        while low < high:
            middle = (low + high) // 2
            item = node.input(middle)
            done = item is not None and item.status != "UNPROCESSED"
            low, high = (middle + 1, high) if done else (low, middle)
        self.processed = max(low, self._newest.input_index + 1 if self._newest else 0)
        self._fetched.clear()
        self._fetched_all = False

    def check(self) -> str | None:
        """Compare the inputs that both sides have processed. The first difference, if any."""
        while self._due and self.inputs_matched < self.processed:
            index, due = self.inputs_matched, self._due[0]
            found = self._notices_until(index)
            if found != due:
                time.sleep(_SETTLE_S)
                self.refresh()
                if index >= self.processed:
                    return None
                found = self._notices_until(index)
            if found != due:
                same = next(n for n, (a, b) in enumerate(zip_longest(due, found)) if a != b)
                lines = ([notices.as_line(n).strip() for n in side[same:]] for side in (due, found))
                return f"{compare.first_difference(*lines)} (at input {index}, notice {same})"
            for _ in found:
                self._fetched.popleft()
            self._due.popleft()
            self.inputs_matched += 1
            self.notices_matched += len(found)
        return None

    def check_beyond_chain(self) -> str | None:
        """A notice of an input that was never sent."""
        newest, chain = self._newest, self._rollup.chain
        if newest is None:
            return None
        head = chain.final_block(0)
        if newest.input_index < self._rollup.input_count():
            if self._notices_until(self.inputs_matched - 1):
                return self._invented(self._fetched[0], "after that input's other notices")
            return None
        if newest.block_number > head:
            raise NodeError(
                f"{self._node.name} has a notice from block {newest.block_number},"
                f" but {chain.name} ends at block {head}"
            )
        return self._invented(newest, "which is not on the chain")

    def _invented(self, notice: NodeNotice, where: str) -> str:
        difference = compare.first_difference([], [notices.as_line(notice.payload)])
        return f"{difference} (at input {notice.input_index}, {where})"

    def _notices_until(self, input_index: int) -> list[bytes]:
        """The unmatched notices that the node lists before any of a later input."""
        fetched = self._fetched
        while not self._fetched_all and (not fetched or fetched[-1].input_index <= input_index):
            page = self._node.notice_page(self.notices_matched + len(fetched))
            fetched.extend(page.notices)
            self._fetched_all = (
                not page.notices or self.notices_matched + len(fetched) >= page.total
            )
        found = []
        for notice in fetched:
            if notice.input_index > input_index:
                break
            found.append(notice.payload)
        return found
