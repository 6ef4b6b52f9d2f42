"""The Merkle trees over a DApp's outputs, as the Rollups 1.5 contracts check them."""

from collections.abc import Iterable, Sequence
from functools import cache

from eth_abi.abi import encode
from eth_hash.auto import keccak

from busproof_client.v1 import EpochProof

ZERO_HASH = bytes(32)

_INPUT_HEIGHT = 16
_EPOCH_HEIGHT = 32


class Tree:
    """A tree of fixed height whose unused leaves all hold `filler`."""

    def __init__(self, leaves: Iterable[bytes], height: int, filler: bytes) -> None:
        self._empty = _empty_subtrees(filler, height)
        self._levels = [list(leaves)]
        for empty in self._empty[:height]:
            level = self._levels[-1]
            pairs = zip(level[::2], [*level[1::2], empty], strict=False)
            self._levels.append([keccak(left + right) for left, right in pairs])
        self.root = self._levels[-1][0] if self._levels[-1] else self._empty[height]

    def siblings(self, index: int) -> tuple[bytes, ...]:
        """From the leaf to the root."""
        places = ((index >> depth) ^ 1 for depth in range(len(self._levels) - 1))
        return tuple(
            level[place] if place < len(level) else empty
            for place, level, empty in zip(places, self._levels, self._empty, strict=False)
        )


@cache
def _empty_subtrees(filler: bytes, height: int) -> tuple[bytes, ...]:
    roots = [filler]
    for _ in range(height):
        roots.append(keccak(roots[-1] * 2))
    return tuple(roots)


def _leaf(output_hash: bytes) -> bytes:
    """The machine's memory is hashed in words of 8 bytes."""
    words = [keccak(output_hash[start : start + 8]) for start in range(0, 32, 8)]
    return keccak(keccak(words[0] + words[1]) + keccak(words[2] + words[3]))


def notice_tree(notices: Iterable[bytes]) -> Tree:
    """The tree over one input's notices."""
    return _input_tree(encode(["bytes"], [notice]) for notice in notices)


def voucher_tree(vouchers: Iterable[tuple[str, bytes]]) -> Tree:
    """The tree over one input's vouchers, each a destination and a payload."""
    return _input_tree(encode(["address", "bytes"], voucher) for voucher in vouchers)


def _input_tree(encoded: Iterable[bytes]) -> Tree:
    return Tree((_leaf(keccak(output)) for output in encoded), _INPUT_HEIGHT, _leaf(ZERO_HASH))


def input_roots(
    accepted: bool, notices: Iterable[bytes], vouchers: Iterable[tuple[str, bytes]] = ()
) -> tuple[bytes, bytes]:
    """What one input adds to its epoch: the roots of its notices and of its vouchers."""
    if not accepted:
        return ZERO_HASH, ZERO_HASH
    return notice_tree(notices).root, voucher_tree(vouchers).root


class Epoch:
    """The outputs of the inputs that one claim covers, from each input's `input_roots`."""

    def __init__(self, roots: Sequence[tuple[bytes, bytes]]) -> None:
        filler = keccak(ZERO_HASH)
        self.notices = Tree((root for root, _ in roots), _EPOCH_HEIGHT, filler)
        self.vouchers = Tree((root for _, root in roots), _EPOCH_HEIGHT, filler)

    def hash(self, machine_hash: bytes = ZERO_HASH) -> bytes:
        return epoch_hash(self.vouchers.root, self.notices.root, machine_hash)

    def proof(
        self, claim_number: int, input_place: int, outputs: Tree, index: int, voucher: bool = False
    ) -> EpochProof:
        """For output `index` of the epoch's input at `input_place`, whose tree is `outputs`."""
        return EpochProof(
            input_index_within_epoch=input_place,
            output_index_within_input=index,
            output_hashes_root=outputs.root,
            vouchers_epoch_root=self.vouchers.root,
            notices_epoch_root=self.notices.root,
            machine_state_hash=ZERO_HASH,
            output_siblings=outputs.siblings(index),
            epoch_siblings=(self.vouchers if voucher else self.notices).siblings(input_place),
            context=claim_context(claim_number),
        )


def epoch_hash(vouchers_root: bytes, notices_root: bytes, machine_hash: bytes) -> bytes:
    return keccak(vouchers_root + notices_root + machine_hash)


def claim_context(claim_number: int) -> bytes:
    return claim_number.to_bytes(32)
