from concurrent.futures import ThreadPoolExecutor
from itertools import product

import pytest
from eth_account import Account
from msgspec.structs import replace

from busproof_tools.chain import addresses, connection
from busproof_tools.chain.connection import Chain, ChainError
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.fees import cost_of
from busproof_tools.chain.keys import DEV_AUTHORITY, dev_account
from busproof_tools.chain.rollup import InputGap, Rollup, connect
from busproof_tools.chain.v1.authority import Authority, Claim
from busproof_tools.chain.v1.outputs import Epoch, input_roots, notice_tree
from tests.chain_fixtures import CHAINS, VERSIONS, running_anvil, running_chain, wait_for

PAYLOADS = [b"first", b"", bytes(range(256)) * 230, b"last"]


@pytest.fixture(scope="module", params=product(CHAINS, VERSIONS), ids="-".join)
def url(request):
    kind, version = request.param
    with running_chain(kind) as url:
        rollup = deploy_development(Chain(url), version)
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
    height, version = chain.final_block(), connect(url).contracts.version
    assert deploy_development(chain, version).dapp.address == connect(url).dapp.address
    assert chain.final_block() == height


def test_inputs_come_back_with_their_senders_and_their_blocks_times(url):
    rollup = connect(url)
    inputs = list(rollup.inputs())
    assert [item.payload for item in inputs] == PAYLOADS
    for number, item in enumerate(inputs):
        block = rollup.chain.rpc("eth_getBlockByNumber", hex(item.block_number), False)
        assert (item.index, item.sender) == (number, dev_account(number).address.lower())
        assert (item.timestamp, len(block["transactions"])) == (int(block["timestamp"], 16), 1)
        assert rollup.holds(item) and not rollup.holds(replace(item, payload=b"other"))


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


def test_reading_starts_at_the_deployment_or_just_before_the_first_input(url, monkeypatch):
    monkeypatch.setattr("busproof_tools.chain.v1.contracts._SEARCH_FROM_BLOCKS", 0)
    rollup = connect(url)
    first = next(rollup.inputs()).block_number
    assert rollup.first_block() == first - 1
    assert len(list(connect(url, from_block=first).inputs())) == 4
    with pytest.raises(InputGap, match="is --from-block too late"):
        list(connect(url, from_block=first + 1).inputs())


def test_the_cost_includes_a_layer_2s_data_fee(url):
    rollup, sender = connect(url), dev_account(0).address
    plain = cost_of(rollup, sender, [b"x" * 1000] * 2)
    assert plain.total_wei == plain.gas * plain.gas_price_wei > 0
    snapshot = rollup.chain.rpc("evm_snapshot")
    # An oracle that charges a wei for each byte of its call.
    rollup.chain.rpc("anvil_setCode", "0x42" + "0" * 37 + "F", "0x365f5260205ff3")
    priced = cost_of(rollup, sender, [b"x" * 1000] * 2)
    rollup.chain.rpc("evm_revert", snapshot)
    assert 2000 < priced.total_wei - priced.gas * priced.gas_price_wei < 2600


def test_a_wrong_address_is_named(url):
    with pytest.raises(ChainError, match=r"no contract at 0x1111.*check --dapp"):
        connect(url, dapp="0x" + "11" * 20)
    with pytest.raises(ChainError, match="is no DApp of Rollups"):
        connect(url, dapp=connect(url).input_box.address)
    with pytest.raises(ChainError, match="--input-box"):
        connect(url, input_box="0x" + "11" * 20)


def test_an_empty_account_is_told_so(url):
    with pytest.raises(ChainError, match="too little ether"):
        connect(url).send_input(Account.from_key("5e" * 32), b"tick")


@pytest.mark.parametrize("url", [("embedded", "1.5")], indirect=True)
def test_a_1_5_contract_accepts_claimed_notices_and_no_others(url):
    rollup, owner = connect(url), dev_account(DEV_AUTHORITY)
    authority = Authority(rollup.dapp)
    assert authority.contract.address == addresses.DEV_AUTHORITY
    notices = [b"a", b"b" * 100, b"c"]
    first = Epoch([input_roots(True, [])])
    second = Epoch([input_roots(False, []), input_roots(True, notices), input_roots(True, [b"d"])])
    proof = second.proof(1, 1, notice_tree(notices), 2)
    authority.submit(owner, first.hash(), 0, 0)
    assert authority.claim(1) is None and not rollup.validate_notice(b"c", proof)
    authority.submit(owner, second.hash(), 1, 3)
    assert authority.claim(1) == Claim(1, second.hash(), 1, 3)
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
