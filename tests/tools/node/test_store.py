import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from busproof.wire.envelope import Input
from busproof_tools.chain.rollup import InputRange
from busproof_tools.chain.v1.outputs import Epoch
from busproof_tools.errors import UnusableInput
from busproof_tools.node.backend import Answer
from busproof_tools.node.store import Store

GOLDEN = Path(__file__).parents[2] / "golden" / "node-v1" / "node.sqlite"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(GOLDEN, tmp_path))


def test_version_1_opens_whole(path):
    with closing(Store(path)) as store:
        assert store.setting("source").startswith("0xab7528bb862fB57E8A2BCd567a2e929a0Be56a5e")
        assert store.setting("backend") == "0.1.0 d033a24f904133f925ed926ee543a7f3"
        sender = "0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266"
        assert store.input(0) == Input(0, sender, 18, 1_772_409_600, b"notices 2")
        assert [store.answer(index) for index in range(store.input_count())] == [
            Answer(notices=[b"0", b"1"]),
            Answer("REJECTED", reports=[b"kept"]),
            Answer(vouchers=[("0x" + "77" * 20, b"")]),
        ]
        assert store.last_checkpoint().inputs == 3
        assert store.agreed_claim(1).epoch_hash == Epoch(store.roots(0, 2)).hash()


def test_a_newer_version_is_refused_untouched(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    with pytest.raises(UnusableInput, match="version 2 needs a newer busproof"):
        Store(path)
    assert path.read_bytes() == before


def test_other_files_are_refused_untouched(tmp_path):
    text, other = tmp_path / "notes.txt", tmp_path / "other.sqlite"
    text.write_text("not a database " * 100)
    with closing(sqlite3.connect(other)) as database:
        database.execute("CREATE TABLE inputs (x)")
    for path in (text, other):
        before = path.read_bytes()
        with pytest.raises(UnusableInput, match=r"not a (node's )?database"):
            Store(path)
        assert path.read_bytes() == before
    with pytest.raises(UnusableInput, match="cannot open"):
        Store(tmp_path / "missing" / "node.sqlite")


def test_two_nodes_cannot_share_a_database(path):
    with closing(Store(path)), pytest.raises(UnusableInput, match="another node is using it"):
        Store(path)


def test_a_quiet_chain_does_not_pile_up_checkpoints():
    with closing(Store(None)) as store:
        for block in range(50):
            inputs = [Input(0, "", block, 0, b"")] if block == 20 else []
            store.add_inputs(InputRange(block, f"hash {block}", inputs))
        assert [point.block_number for point in store.checkpoints()] == [0, 20, 49]
