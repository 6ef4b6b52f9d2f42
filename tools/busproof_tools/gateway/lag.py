"""Notice a node that is too far behind the chain for a bus to answer its challenges."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

from busproof_client.node import NodeClient
from busproof_tools.gateway.api import Unavailable

_LAG_S_MAX = 150  # Half of a challenge's usual time.
_LOOK_EVERY_S = 15
_SAMPLES_MAX = 256


class Lag:
    """`count_inputs` asks the chain how many inputs it has, or raises Unavailable."""

    def __init__(self, node: NodeClient, count_inputs: Callable[[], int]) -> None:
        self._node, self._count_inputs = node, count_inputs
        self._looked_at = 0
        self._unreached: deque[tuple[int, int]] = deque(maxlen=_SAMPLES_MAX)  # Time, and count.

    def check(self, chain_time: int) -> None:
        """Raises Unavailable for as long as the node is behind, and NodeError."""
        if abs(chain_time - self._looked_at) >= _LOOK_EVERY_S:
            with suppress(Unavailable):  # The chain's own loop reports that.
                self._look(chain_time)
        if self._unreached and self._looked_at - self._unreached[0][0] > _LAG_S_MAX:
            raise Unavailable(
                f"{self._node.name} is over {_LAG_S_MAX} s behind the chain, so challenges come"
                " too late; give --node one that does not wait for finality"
            )

    def _look(self, chain_time: int) -> None:
        on_chain, processed = self._count_inputs(), self._node.processed_count()
        samples = [*self._unreached, (chain_time, on_chain)]
        self._unreached.clear()
        self._unreached.extend(sample for sample in samples if processed < sample[1] <= on_chain)
        self._looked_at = chain_time
