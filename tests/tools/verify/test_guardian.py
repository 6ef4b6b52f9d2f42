"""An authority tries to take the bonds, on an application that `busproof deploy` made."""

import re
import subprocess
import sys

import pytest

from busproof.wire import admin, settlement
from busproof.wire.envelope import Genesis
from busproof_client.v2 import OutputProof
from busproof_tools.chain.connection import Chain, ChainError, Reverted
from busproof_tools.chain.keys import DEV_AUTHORITY, DEV_GUARDIAN, dev_account
from busproof_tools.chain.rollup import Rollup, connect
from busproof_tools.chain.v2.authority import Authority, ClaimLog
from busproof_tools.chain.v2.outputs import OutputTree
from busproof_tools.escrow.contract import Escrow, Refused
from busproof_tools.verify.guardian import Guardian
from tests.chain_fixtures import free_port, running_chain, wait_for
from tests.contracts.test_escrow import A, Commands, balance
from tests.tools.story import CITY, DAY, START, busproof, pass_days, play
from tests.tools.verify.test_verify_chain import node_on

AUTHORITY, GUARDIAN = dev_account(DEV_AUTHORITY), dev_account(DEV_GUARDIAN)
GENESIS = Genesis(CITY.address.lower())
EPOCH, STAGING = 5, 20
TICK = admin.encode(admin.Tick())


@pytest.fixture(scope="module")
def deployed():
    with running_chain("anvil", START) as url:
        parties = "--authority", AUTHORITY.address, "--guardian", GUARDIAN.address
        terms = "--machine-hash", "07" * 32, "--epoch-blocks", EPOCH, "--staging-blocks", STAGING
        status, text = busproof("deploy", "--rpc", url, *parties, *terms)
        assert status == 0, text
        dapp = re.search("BUSPROOF_DAPP=(.*)", text)[1]
        with node_on(url, dapp=dapp) as stack:
            play(stack)
        yield url, dapp


@pytest.fixture
def rollup(deployed, monkeypatch):
    rollup = connect(*deployed)
    rollup.url = deployed[0]
    monkeypatch.setenv("BUSPROOF_RPC", rollup.url)
    monkeypatch.setenv("BUSPROOF_DAPP", rollup.dapp.address)
    snapshot = rollup.chain.rpc("evm_snapshot")
    yield rollup
    rollup.chain.rpc("evm_revert", snapshot)


@pytest.fixture
def stack(rollup):
    with node_on(rollup.url, dapp=rollup.dapp.address) as stack:
        yield stack


def end_epoch(rollup):
    """Its last block."""
    rollup.chain.rpc("anvil_mine", EPOCH)
    return rollup.chain.final_block() // EPOCH * EPOCH - 1


def stage_honestly(stack):
    end_epoch(stack.rollup)
    stack.node.claim()


def stage(rollup, notices):
    """Claim these notices as all that there are. Returns the claim and their tree."""
    authority, tree = Authority(rollup.dapp), OutputTree()
    for notice in notices:
        tree.add(notice)
    authority.submit(AUTHORITY, end_epoch(rollup), tree.root(len(tree)))
    log = ClaimLog(authority, 0)
    log.read_until(rollup.chain.final_block())
    return log.claims[-1], tree


def is_foreclosed(rollup):
    return rollup.contracts.is_foreclosed()


def test_a_guardian_stops_a_theft_and_everyone_gets_what_is_theirs(stack, monkeypatch, tmp_path):
    rollup, chain, escrow = stack.rollup, stack.chain, Commands(stack, monkeypatch)
    escrow.ok("deposit", "250", "--operator", "A")
    log = tmp_path / "guardian.log"
    command = [sys.executable, "-m", "busproof_tools", "verify", "--watch", "--guardian"]
    with log.open("w") as out, subprocess.Popen(command, stdout=out, stderr=out) as guardian:
        try:
            pass_days(stack, 4)  # The true fine of 100.00 is final.
            stage_honestly(stack)
            assert "100.00 USD due, 0.00 USD pending: waits for its claim" in escrow.ok("settle")
            chain.rpc("anvil_mine", STAGING)
            stack.node.claim()
            wait_for(lambda: "Guarding: 1 claims match" in log.read_text())
            assert not is_foreclosed(rollup)

            day = chain.time() // DAY + 1
            theft = settlement.Settlement(A, None, day, "USD", 250_00, 1, bytes(32), 0)
            notices = [*(n.payload for n in stack.client.notices()), settlement.encode(theft)]
            claim, tree = stage(rollup, notices)
            assert wait_for(guardian.poll) == 1
        finally:
            guardian.kill()
    assert re.search("false claim: claim 1 .*staged until.*Foreclosed in", log.read_text())

    chain.rpc("anvil_mine", STAGING)
    with pytest.raises(Reverted):
        Authority(rollup.dapp).accept(AUTHORITY, claim)
    proof = OutputProof(len(tree) - 1, tree.siblings(len(tree) - 1, len(tree)))
    with pytest.raises(Refused):
        Escrow(chain, escrow.address).settle(AUTHORITY, notices[-1], proof)
    with pytest.raises(ChainError, match="foreclosed, and takes no more inputs"):
        rollup.send_input(CITY, TICK)

    # The thief's node is gone, but any node can prove what was accepted.
    with node_on(stack.rpc_url, dapp=rollup.dapp.address) as later:
        later.node.claim()
        monkeypatch.setenv("BUSPROOF_NODE", later.graphql_url)
        assert re.search("A +150.00 USD +0.00 USD +0.00 USD", escrow.ok("settle"))
        assert "open fines are void" in escrow.ok("status")
        assert "was foreclosed in block" in busproof("city", "status").text
        status, text = busproof("verify", "--deployment", "busproof", "--insist")
        assert (status, "false claim: claim 1" in text) == (1, True)
    escrow.ok("withdraw", "150", "--operator", "A")
    stack.set_time(chain.time() + 12 * DAY + 60)
    assert "Withdrew 150.00 USD" in escrow.ok("withdraw", "--operator", "A")
    assert (balance(chain), balance(chain, escrow.address)) == (100_00 * 10**10, 0)


def test_the_same_theft_succeeds_unguarded_and_foreclosing_then_would_only_harm(stack, monkeypatch):
    rollup, escrow = stack.rollup, Commands(stack, monkeypatch)
    escrow.ok("deposit", "250", "--operator", "A")
    holder = Escrow(stack.chain, escrow.address).bonds(A)[0].holder.lower()
    theft = settlement.encode(settlement.Settlement(A, holder, 1, "USD", 250_00, 1, bytes(32), 0))
    claim, tree = stage(rollup, [theft])
    stack.chain.rpc("anvil_mine", STAGING)
    Authority(rollup.dapp).accept(AUTHORITY, claim)
    Escrow(stack.chain, escrow.address).settle(
        AUTHORITY, theft, OutputProof(0, tree.siblings(0, 1))
    )
    assert balance(stack.chain, escrow.address) == 0
    status, text = busproof("verify", "--watch", "--guardian")
    assert (status, "accepted already" in text, is_foreclosed(rollup)) == (1, True, False)


def test_a_node_can_neither_provoke_the_guardian_nor_shake_it_off(rollup):
    guardian = Guardian(rollup, GUARDIAN, GENESIS, None)
    with node_on(rollup.url, "altered", "9.0.0", dapp=rollup.dapp.address) as cheat:
        status, text = busproof("verify", "--watch", "--guardian", "--node", cheat.graphql_url)
        assert (status, "not guarding. The node says that it runs release 9" in text) == (2, True)
        assert (guardian.run().difference, is_foreclosed(rollup)) == (None, False)
        stage_honestly(cheat)
    gone = "--node", f"http://127.0.0.1:{free_port()}"
    assert "give --insist" in busproof("verify", "--watch", "--guardian", *gone).text
    assert not is_foreclosed(rollup)
    status, text = busproof("verify", "--watch", "--guardian", "--insist", *gone)
    assert (status, "Foreclosed in" in text, is_foreclosed(rollup)) == (1, True, True)
    assert "foreclosed already" in guardian.run().difference


def test_inputs_after_the_epoch_and_claims_out_of_order_are_no_fraud(stack):
    early = end_epoch(stack.rollup)
    tree = OutputTree()
    for notice in stack.client.notices():
        tree.add(notice.payload)
    pass_days(stack, 4)
    stage_honestly(stack)
    assert stack.client.notice_page().total > len(tree)
    Authority(stack.rollup.dapp).submit(AUTHORITY, early, tree.root(len(tree)))
    verdict = Guardian(stack.rollup, GUARDIAN, GENESIS, None).run()
    assert (verdict.difference, "2 claims match" in verdict.summary) == (None, True)


def test_a_claim_that_only_withholds_is_false_but_waits_for_its_confirmations(stack):
    guardian = Guardian(stack.rollup, GUARDIAN, GENESIS, 3)
    stage(stack.rollup, [notice.payload for notice in stack.client.notices()][:-1])
    assert guardian.run().difference is None
    stack.chain.rpc("anvil_mine", 3)
    assert "Foreclosed in" in guardian.run().difference


@pytest.mark.parametrize("dropped", ["input", "claim"])
def test_an_endpoint_that_drops_an_event_causes_an_error_and_no_foreclosure(stack, dropped):
    pass_days(stack, 4)
    stage_honestly(stack)
    last_input = list(stack.rollup.inputs())[-1].block_number
    lost = {hex(last_input if dropped == "input" else stack.chain.final_block())}

    class Lossy(Chain):
        def rpc(self, method, *params):
            found = super().rpc(method, *params)
            if method != "eth_getLogs":
                return found
            return [log for log in found if log["blockNumber"] not in lost]

    guardian = Guardian(
        Rollup(Lossy(stack.rpc_url), stack.rollup.dapp.address), GUARDIAN, GENESIS, 0
    )
    with pytest.raises(ChainError, match=f"gave the events of .* {dropped}s of"):
        guardian.run()
    lost.clear()
    assert "1 claims match" in guardian.run().summary and not is_foreclosed(stack.rollup)


def test_a_claim_of_another_fork_is_judged_by_that_forks_inputs(stack):
    guardian = Guardian(stack.rollup, GUARDIAN, GENESIS, None)
    fork = stack.chain.rpc("evm_snapshot")
    stack.chain.rpc("anvil_mine", 3)
    assert guardian.run().difference is None
    stack.chain.rpc("evm_revert", fork)
    pass_days(stack, 4)  # An input in a block that the guardian has read as empty.
    stage_honestly(stack)
    with pytest.raises(ChainError, match="reorganised"):
        guardian.run()
    assert "1 claims match" in guardian.run().summary and not is_foreclosed(stack.rollup)


def test_a_guardian_that_could_not_act_says_so_at_the_start(rollup, monkeypatch):
    def refusal(*options):
        status, text = busproof("verify", "--guardian", "--insist", *options)
        assert status == 2
        return text

    assert "needs --watch" in refusal()
    assert "no --cache" in refusal("--watch", "--cache", "inputs.jsonl")
    assert "leaves no time" in refusal(
        "--watch", "--confirmations", STAGING, "--city", CITY.address
    )
    rollup.chain.rpc("anvil_setBalance", GUARDIAN.address, "0x1")
    assert "too little ether" in refusal("--watch")
    monkeypatch.setenv("BUSPROOF_PRIVATE_KEY", CITY.key.hex())
    assert f"the guardian is {GUARDIAN.address}" in refusal("--watch")
    monkeypatch.setattr(Chain, "is_development", False)
    assert "needs --city and --deployment" in refusal("--watch", "--city", CITY.address)
