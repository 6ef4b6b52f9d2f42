"""The node never serves what the chain no longer holds, whatever dies or changes."""

import os
import signal
import sys
from contextlib import suppress

import pytest
import requests

from busproof_tools.chain.connection import Chain, ChainError
from busproof_tools.chain.keys import DEV_AUTHORITY, dev_account
from busproof_tools.chain.v1.authority import Authority
from busproof_tools.errors import UnusableInput
from busproof_tools.node.backend import BackendFailed
from busproof_tools.node.embedded import NodeSettings, serve_node
from busproof_tools.node.store import Store
from tests.chain_fixtures import (
    CHAINS,
    VERSIONS,
    Stack,
    free_port,
    running_anvil,
    running_stack,
    wait_for,
)
from tests.tools.node.scripted_backend import COMMAND

SCRIPTED = {"command": COMMAND, "claim_every_s": None}


def send(stack, *texts):
    for text in texts:
        stack.rollup.send_input(stack.city, text.encode())


def notices(stack):
    wait_for(lambda: stack.node.sync() or True, BackendFailed, ChainError)
    return [notice.payload.decode() for notice in stack.client.notices()]


def kept(stack):
    """The inputs that the child's state holds."""
    reply = requests.post(stack.client.inspect_url, b"state").json()
    return bytes.fromhex(reply["reports"][1]["payload"][2:]).decode()


def proofs_hold(stack):
    served = list(stack.client.notices(proofs=True))
    return [bool(n.proof) and stack.rollup.validate_notice(n.payload, n.proof) for n in served]


@pytest.fixture
def stack(request):
    with running_stack("anvil", rollups=getattr(request, "param", None), **SCRIPTED) as stack:
        yield stack


@pytest.mark.parametrize("rollups", VERSIONS)
@pytest.mark.parametrize("kind", CHAINS)
def test_a_reorg_undoes_outputs_state_and_claims(kind, rollups):
    with running_stack(kind, rollups=rollups, **SCRIPTED) as stack:
        send(stack, "a")
        stack.node.claim()
        fork = stack.chain.rpc("evm_snapshot")
        send(stack, "b", "c")
        stack.node.claim()
        assert notices(stack) == ["a", "a b", "a b c"]
        stack.chain.rpc("evm_revert", fork)
        send(stack, "x", "y", "z")
        assert notices(stack) == ["a", "a x", "a x y", "a x y z"]
        assert proofs_hold(stack) == [True, False, False, False]
        stack.node.claim()
        assert proofs_hold(stack) == [True] * 4


@pytest.mark.parametrize("stack", VERSIONS, indirect=True)
def test_a_claim_that_alone_was_undone_is_made_again(stack):
    send(stack, "a")
    fork, pid = stack.chain.rpc("evm_snapshot"), stack.node.machine.pid
    stack.node.claim()
    stack.chain.rpc("evm_revert", fork)
    stack.node.claim()
    assert proofs_hold(stack) == [True]
    assert stack.node.machine.pid == pid


def test_inputs_wait_for_their_confirmations():
    with running_stack("anvil", confirmations=3, **SCRIPTED) as stack:
        send(stack, "a", "b")
        stack.chain.rpc("anvil_mine", 2)
        assert notices(stack) == ["a"]
        stack.chain.rpc("anvil_rollback", 3)
        stack.chain.rpc("anvil_mine", 9)
        assert notices(stack) == ["a"]


def test_a_reset_chain_is_deployed_to_and_followed_afresh():
    port = free_port()
    with running_anvil(port=port) as url:
        context = serve_node(url, NodeSettings(**SCRIPTED))
        stack = Stack(url, context.__enter__())
        send(stack, "a", "b")
        assert notices(stack) == ["a", "a b"]
    try:
        assert kept(stack) == "a b"  # It serves on while the chain is away.
        with running_anvil("--timestamp", "1700000000", port=port):
            assert notices(stack) == []
            send(stack, "x")
            assert notices(stack) == ["x"]
    finally:
        context.__exit__(None, None, None)


def test_a_log_that_the_provider_left_out_is_fetched_again(stack, monkeypatch):
    rpc = stack.chain.rpc
    monkeypatch.setattr(stack.chain, "rpc", lambda m, *p: [] if m == "eth_getLogs" else rpc(m, *p))
    send(stack, "a")
    assert notices(stack) == []
    monkeypatch.undo()
    send(stack, "b")
    assert notices(stack) == ["a", "a b"]


def test_a_false_claim_gets_no_proofs_and_the_next_one_does(stack):
    send(stack, "a", "b")
    Authority(stack.rollup.dapp).submit(dev_account(DEV_AUTHORITY), b"f" * 32, 0, 0)
    stack.node.claim()
    assert stack.client.notice(0, 0).proof is None
    assert proofs_hold(stack) == [False, True]


def test_a_killed_child_is_restarted_and_replayed(stack):
    send(stack, "a", "reject", "b")
    assert notices(stack) == ["a", "a b"]
    os.kill(killed := stack.node.machine.pid, signal.SIGKILL)
    wait_for(lambda: stack.node.machine.pid not in (None, killed))
    assert wait_for(lambda: kept(stack), ValueError) == "a b"
    send(stack, "c")
    assert notices(stack) == ["a", "a b", "a b c"]


def test_an_input_whose_outputs_could_not_be_stored_counts_once(stack, monkeypatch):
    add_answer, failures = Store.add_answer, [OSError("the disk is full")]

    def add_answer_or_fail(*arguments):
        if failures:
            raise failures.pop()
        add_answer(*arguments)

    monkeypatch.setattr(Store, "add_answer", add_answer_or_fail)
    send(stack, "a")
    assert wait_for(lambda: notices(stack), OSError) == ["a"] and not failures


def test_an_input_that_ends_the_child_is_rolled_back(stack):
    send(stack, "a", "exit", "exception", "b")
    assert notices(stack) == ["a", "a b"]
    failed = [stack.client.input(index) for index in (1, 2)]
    assert [(i.status, i.reports) for i in failed] == [
        ("EXCEPTION", []),
        ("EXCEPTION", [b"last words"]),
    ]
    stack.node.claim()
    assert proofs_hold(stack) == [True, True]


def test_an_input_that_takes_too_long_is_rolled_back():
    with running_stack("anvil", deadline_s=4, **SCRIPTED) as stack:
        send(stack, "hang", "a")
        assert notices(stack) == ["a"]
        assert stack.client.input(0).status == "TIME_LIMIT_EXCEEDED"


def test_outputs_that_a_replay_does_not_repeat_are_replaced(stack):
    send(stack, "pid")
    stack.node.claim()
    (first,) = notices(stack)
    with suppress(ProcessLookupError):
        os.kill(int(first), signal.SIGKILL)
    wait_for(lambda: notices(stack) == [str(stack.node.machine.pid)] != [first])
    assert stack.client.notice(0, 0).proof is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"command": ["no-such-program"]}, "cannot start no-such-program"),
        ({"command": [sys.executable, "-c", "exit(7)"]}, "exited with status 7"),
        ({"dapp": "0x" + "11" * 20}, "check --dapp"),
    ],
)
def test_a_node_that_cannot_work_does_not_start(settings, cause):
    with pytest.raises(UnusableInput, match=cause), running_stack("anvil", **settings):
        pass


def test_nothing_is_deployed_or_assumed_on_another_chain():
    with running_anvil("--chain-id", "11155111") as url:
        for settings in (NodeSettings(), NodeSettings(city="0x" + "c1" * 20)):
            with pytest.raises(UnusableInput, match="not a development"), serve_node(url, settings):
                pass
        assert Chain(url).final_block(0) == 0
