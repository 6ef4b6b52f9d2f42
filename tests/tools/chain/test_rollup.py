from concurrent.futures import ThreadPoolExecutor

import pytest
from eth_account import Account
from msgspec.structs import replace

from busproof_tools.chain import addresses, connection
from busproof_tools.chain.connection import Chain, ChainError
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.keys import DEV_AUTHORITY, dev_account
from busproof_tools.chain.outputs import Epoch, input_hash, input_roots, notice_tree
from busproof_tools.chain.rollup import Claim, InputGap, Rollup, connect
from tests.chain_fixtures import CHAINS, running_anvil, running_chain, wait_for

PAYLOADS = [b"first", b"", bytes(range(256)) * 230, b"last"]


@pytest.fixture(scope="module", params=CHAINS)
def url(request):
    with running_chain(request.param) as url:
        rollup = deploy_development(Chain(url))
        for index, payload in enumerate(PAYLOADS):
            assert rollup.send_input(dev_account(index), payload) == index
            rollup.chain.rpc("anvil_mine", 5)
        yield url


class Limited(Chain):
    """A provider that refuses long ranges, and may leave a log out."""

    withheld = None

    def rpc(self, method, *params):
        if method != "eth_getLogs":
            return super().rpc(method, *params)
        if int(params[0]["toBlock"], 16) - int(params[0]["fromBlock"], 16) >= 4:
            raise ChainError("the range is too long")
        logs = super().rpc(method, *params)
        return [log for log in logs if int(log["topics"][2], 16) != self.withheld]


def test_deploying_again_changes_nothing(url):
    chain = Chain(url)
    height = chain.final_block()
    assert deploy_development(chain).authority.address == addresses.DEV_AUTHORITY
    assert chain.final_block() == height


def test_inputs_come_back_with_the_metadata_that_the_input_box_hashed(url):
    rollup = connect(url)
    inputs = list(rollup.inputs())
    assert [item.payload for item in inputs] == PAYLOADS
    assert [input_hash(item) for item in inputs] == [rollup.input_hash(n) for n in range(4)]


def test_an_input_is_read_only_behind_its_confirmations(url):
    rollup = connect(url)
    depth = rollup.chain.final_block() - list(rollup.inputs())[-1].block_number
    assert [len(list(rollup.inputs(n))) for n in (depth, depth + 1, 1000)] == [4, 3, 0]


def test_ranges_shrink_to_what_the_provider_allows(url):
    assert list(Rollup(Limited(url)).inputs()) == list(connect(url).inputs())


def test_a_withheld_log_is_noticed(url):
    chain = Limited(url)
    chain.withheld = 1
    with pytest.raises(InputGap, match="input 2 where 1 was due"):
        list(Rollup(chain).inputs())


def test_the_search_for_the_first_block_stops_just_before_the_first_input(url, monkeypatch):
    monkeypatch.setattr("busproof_tools.chain.rollup._SEARCH_FROM_BLOCKS", 0)
    rollup = connect(url)
    assert rollup.first_block() == next(rollup.inputs()).block_number - 1


def test_a_wrong_address_is_named(url):
    with pytest.raises(ChainError, match=r"no contract at 0x1111.*check --dapp"):
        connect(url, dapp="0x" + "11" * 20)


def test_an_empty_account_is_told_so(url):
    with pytest.raises(ChainError, match="too little ether"):
        connect(url).send_input(Account.from_key("5e" * 32), b"tick")


def test_the_contract_accepts_claimed_notices_and_no_others(url):
    rollup, owner = connect(url), dev_account(DEV_AUTHORITY)
    notices = [b"a", b"b" * 100, b"c"]
    first = Epoch([input_roots(True, [])])
    second = Epoch([input_roots(False, []), input_roots(True, notices), input_roots(True, [b"d"])])
    proof = second.proof(1, 1, notice_tree(notices), 2)
    rollup.submit_claim(owner, first.hash(), 0, 0)
    assert rollup.claim(1) is None and not rollup.validate_notice(b"c", proof)
    rollup.submit_claim(owner, second.hash(), 1, 3)
    assert rollup.claim(1) == Claim(1, second.hash(), 1, 3)
    assert rollup.validate_notice(b"c", proof)
    assert not rollup.validate_notice(b"a", proof)
    assert not rollup.validate_notice(b"c", replace(proof, context=bytes(32)))


def test_a_stuck_transaction_is_replaced_and_counts_once(monkeypatch):
    monkeypatch.setattr(connection, "_FEE_RAISE_AFTER_S", 0.5)
    monkeypatch.setattr(connection, "_FEE_RAISES_MAX", 100)
    with running_anvil() as url, ThreadPoolExecutor() as pool:
        rollup = deploy_development(Chain(url))
        rollup.chain.rpc("evm_setAutomine", False)

        def offered_wei():
            pending = rollup.chain.rpc("txpool_content")["pending"].values()
            return [int(sent["maxFeePerGas"], 16) for own in pending for sent in own.values()]

        sending = pool.submit(rollup.send_input, dev_account(0), b"once")
        (first,) = wait_for(offered_wei)
        wait_for(lambda: max(offered_wei(), default=0) > first)
        rollup.chain.rpc("evm_mine")
        assert sending.result() == 0
        rollup.chain.rpc("evm_mine")
        assert rollup.input_count() == 1
