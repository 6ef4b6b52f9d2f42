"""The one Merkle tree over all the outputs of an application's life."""

from functools import cache

from eth_hash.auto import keccak

from busproof_client.calls import wrap_notice

HEIGHT = 63
_HASH_BYTES = 32


@cache
def empty_root(height: int, leaf: bytes = bytes(_HASH_BYTES)) -> bytes:
    return keccak(empty_root(height - 1, leaf) * 2) if height else leaf


class OutputTree:
    """It only grows, and can be read as it stood at any earlier count. 64 bytes an output."""

    def __init__(self) -> None:
        self._levels = [bytearray() for _ in range(HEIGHT + 1)]  # The nodes that are complete.

    def __len__(self) -> int:
        return len(self._levels[0]) // _HASH_BYTES

    def add(self, notice: bytes) -> None:
        node = keccak(wrap_notice(notice))
        for level in self._levels:
            level += node
            if len(level) // _HASH_BYTES % 2:
                return
            node = keccak(level[-2 * _HASH_BYTES :])

    def root(self, count: int) -> bytes:
        return self._edge(count)[HEIGHT]

    def siblings(self, index: int, count: int) -> tuple[bytes, ...]:
        """From the leaf to the root."""
        edge, found = self._edge(count), []
        for height in range(HEIGHT):
            place, complete = (index >> height) ^ 1, count >> height
            if place < complete:
                found.append(self._node(height, place))
            else:
                found.append(edge[height] if place == complete else empty_root(height))
        return tuple(found)

    def _edge(self, count: int) -> list[bytes]:
        """At each height, the first node that `count` outputs do not fill."""
        edge = [empty_root(0)]
        for height in range(HEIGHT):
            place = count >> height
            if place % 2:
                edge.append(keccak(self._node(height, place - 1) + edge[-1]))
            else:
                edge.append(keccak(edge[-1] + empty_root(height)))
        return edge

    def _node(self, height: int, place: int) -> bytes:
        return bytes(self._levels[height][place * _HASH_BYTES : (place + 1) * _HASH_BYTES])
