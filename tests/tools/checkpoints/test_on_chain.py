"""`--checkpoints` against a chain and a node of each version."""

import shutil
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from busproof.wire import admin
from busproof_tools.chain.rollup import Rollup
from busproof_tools.node.backend import Backend
from busproof_tools.node.embedded import NodeSettings, serve_node
from tests.chain_fixtures import VERSIONS, Stack, running_chain
from tests.tools.story import RULES, START, busproof, pass_days, play


@contextmanager
def node_on(rpc_url, home, version):
    kept = {"database": home / "node.sqlite", "checkpoints": home / "node"}
    with serve_node(rpc_url, NodeSettings(rollups=version, claim_every_s=None, **kept)) as node:
        node.sync()
        yield Stack(rpc_url, node)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_disputer_and_the_node_take_up_where_they_left_off(version, tmp_path, monkeypatch):
    fetched, ranges = [], Rollup.input_ranges
    given, advance = [], Backend.advance

    def counting(rollup, first_block, last_block, index):
        for found in ranges(rollup, first_block, last_block, index):
            fetched.extend(item.index for item in found.inputs if index)
            yield found

    def command(*words, folder="mine"):
        places = "--rpc", rpc_url, "--dapp", stack.rollup.dapp.address, "--city", stack.genesis.city
        node = ("--graphql", stack.graphql_url) if words[0] == "verify" else ()
        fetched.clear()
        return busproof(*words, *places, *node, "--checkpoints", tmp_path / folder)

    monkeypatch.setattr(Rollup, "input_ranges", counting)
    monkeypatch.setattr(Backend, "advance", lambda b, i: given.append(i.index) or advance(b, i))
    with running_chain("anvil", START) as rpc_url:
        with node_on(rpc_url, tmp_path, version) as stack:
            fine = play(stack)
            assert stack.send(admin.SetRules(replace(RULES, checkpoints=True))).accepted
            assert not stack.send(b"junk").accepted
            for _ in range(3):
                pass_days(stack, 1)
            stack.node.claim()
            assert command("verify").status == 0
        given.clear()
        with node_on(rpc_url, tmp_path, version) as stack:
            count, before = stack.rollup.input_count(), stack.chain.rpc("evm_snapshot")
            pass_days(stack, 1)
            assert given == [count]

            status, text = command("verify")
            assert (
                status == 0 and f"replay of {count + 1} inputs" in text and " 0 claims" not in text
            )
            assert sorted(set(fetched)) == [count - 1, count]
            status, text = command("explain", fine.id)
            assert status == 0 and "starting from" in text and "settlement" in text.lower()

            (tmp_path / "theirs").mkdir()
            shutil.copy(*tmp_path.glob("node/2026-03-04-*.checkpoint"), tmp_path / "theirs")
            one_day = "--from", "2026-03-04", "--to", "2026-03-04"
            status, text = command("verify", *one_day, folder="theirs")
            assert status == 0 and "replay of 2 inputs" in text and "No claim covers" not in text

            stack.chain.rpc("evm_revert", before)
            pass_days(stack, 2)
            status, text = command("verify")
            assert status == 0 and "a reorganisation since" in text
            assert given == [count, count]
