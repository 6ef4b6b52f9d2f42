from eth_hash.auto import keccak
from hypothesis import given
from hypothesis import strategies as st

from busproof_tools.chain.v1.outputs import Epoch, Tree, input_roots, notice_tree


def test_one_notice_gives_the_hashes_that_the_real_contracts_accepted():
    tree = notice_tree([b"hello"])
    leaf = "f457c889eff830c8af03397ca321681439d5dbacc1550a1cd485b3e2a3c4fa99"
    assert tree.siblings(1)[0].hex() == leaf
    assert tree.root.hex() == "8f1f6d1794c6138d7cf3ab73922b76ec25c3a0099466bcdd5e965534a60609b2"
    epoch_hash = Epoch([input_roots(True, [b"hello"])]).hash().hex()
    assert epoch_hash == "77a538321a38f098b8804b970322a0c2042cbffc04d82746ad53cb522659c54d"


def test_a_silent_input_differs_from_a_rejected_one():
    silent, _ = input_roots(True, [])
    assert (silent[:4].hex(), silent[-2:].hex()) == ("27d86025", "8b5e")
    assert input_roots(False, [b"dropped"]) == (bytes(32), bytes(32))


@given(st.lists(st.binary(min_size=32, max_size=32), max_size=16))
def test_a_sparse_tree_equals_the_full_one(leaves):
    filler = b"f" * 32
    levels = [leaves + [filler] * (16 - len(leaves))]
    while len(level := levels[-1]) > 1:
        levels.append([keccak(level[n] + level[n + 1]) for n in range(0, len(level), 2)])
    tree = Tree(leaves, 4, filler)
    assert tree.root == levels[-1][0]
    for index in range(len(leaves)):
        assert tree.siblings(index) == tuple(levels[d][(index >> d) ^ 1] for d in range(4))
