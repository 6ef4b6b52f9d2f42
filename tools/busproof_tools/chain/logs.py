"""Read a contract's events through a provider that caps the range or the size of a query."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.connection import ChainError, Throttled

Log = dict[str, Any]

_RANGE_BLOCKS_FIRST = 128
_RANGE_BLOCKS_MAX = 1 << 20
_RANGE_LOGS_WANTED = 200


@dataclass(frozen=True)
class LogRange:
    """While `last_hash` stays on the chain, so do the logs."""

    last_block: int
    last_hash: str
    logs: list[Log]


class Events:
    """A range grows while it holds few events, and shrinks when the provider refuses it."""

    def __init__(self, contract: Deployed, *topics: str) -> None:
        self._chain = contract.chain
        self._wanted = {"address": contract.address, "topics": list(topics)}
        self._blocks, self._blocks_max = _RANGE_BLOCKS_FIRST, _RANGE_BLOCKS_MAX

    def between(self, first_block: int, last_block: int) -> Iterator[Log]:
        while first_block <= last_block:
            end = min(first_block + self._blocks - 1, last_block)
            if (logs := self._try(first_block, end)) is not None:
                yield from logs
                first_block = end + 1

    def backwards(self, first_block: int, last_block: int) -> Iterator[Log]:
        while first_block <= last_block:
            start = max(last_block - self._blocks + 1, first_block)
            if (logs := self._try(start, last_block)) is not None:
                yield from reversed(logs)
                last_block = start - 1

    def ranges(self, first_block: int, last_block: int) -> Iterator[LogRange]:
        """As `between`, for a reader that must notice a reorganisation."""
        chain = self._chain
        while first_block <= last_block:
            end = min(first_block + self._blocks - 1, last_block)
            end_hash = chain.block_hash(end)
            if (logs := self._try(first_block, end)) is not None:
                if end_hash is None or chain.block_hash(end) != end_hash:
                    raise ChainError(f"{chain.name} changed block {end} while it was being read")
                yield LogRange(end, end_hash, logs)
                first_block = end + 1

    def _try(self, first_block: int, last_block: int) -> list[Log] | None:
        """None if the range was refused, and a shorter one is worth a try."""
        span = {"fromBlock": hex(first_block), "toBlock": hex(last_block)}
        try:
            found = self._chain.rpc("eth_getLogs", self._wanted | span)
        except ChainError as error:
            if first_block == last_block or isinstance(error, Throttled):
                raise
            self._blocks = self._blocks_max = (last_block - first_block + 1) // 2
            return None
        if len(found) > _RANGE_LOGS_WANTED:
            self._blocks = max((last_block - first_block + 1) // 2, 1)
        else:
            # The ceiling creeps up again, as a refusal may have been a passing fault.
            raised = self._blocks_max + self._blocks_max // 16 + 1
            self._blocks_max = min(raised, _RANGE_BLOCKS_MAX)
            self._blocks = min(self._blocks * 2, self._blocks_max)
        logs = [log for log in found if not log.get("removed")]
        return sorted(logs, key=lambda log: (block_of(log), int(log["logIndex"], 16)))


def block_of(log: Log) -> int:
    return int(log["blockNumber"], 16)


def input_index_of(log: Log) -> int:
    """Both versions' InputAdded has it as its second indexed field."""
    return int(log["topics"][2], 16)
