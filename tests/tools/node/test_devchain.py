"""The embedded chain, through a stock web3 client, and against anvil where the two must agree."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from web3 import Web3
from web3.exceptions import ContractCustomError

from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain, ChainError, artifact
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.keys import dev_account
from busproof_tools.chain.rollup import connect
from busproof_tools.node.devchain import serve_dev_chain
from tests.chain_fixtures import running_anvil

START = 1_700_000_000


@pytest.fixture(scope="module")
def url():
    with serve_dev_chain() as url:
        deploy_development(Chain(url))
        yield url


def test_a_stock_client_sends_waits_and_reads_events(url):
    web3 = Web3(Web3.HTTPProvider(url))
    box = web3.eth.contract(addresses.INPUT_BOX, abi=artifact("InputBox")["abi"])
    blocks = web3.eth.filter("latest")
    events = box.events.InputAdded.create_filter(from_block="latest")
    sender = web3.eth.accounts[4]
    before = web3.eth.get_balance(sender)
    sent = box.functions.addInput(addresses.DEV_DAPP, b"hello").transact({"from": sender})
    receipt = web3.eth.wait_for_transaction_receipt(sent)
    assert before - web3.eth.get_balance(sender) == receipt.gasUsed * receipt.effectiveGasPrice
    assert [(e.args.sender, e.args.input) for e in events.get_new_entries()] == [(sender, b"hello")]
    assert (blocks.get_new_entries(), blocks.get_new_entries()) == ([receipt.blockHash], [])
    assert web3.eth.get_block(receipt.blockHash, True).transactions == [
        web3.eth.get_transaction(sent)
    ]
    history = web3.eth.fee_history(2, "latest", [10, 50])
    assert (history.oldestBlock, len(history.baseFeePerGas)) == (receipt.blockNumber - 1, 3)
    claims = web3.eth.contract(addresses.DEV_HISTORY, abi=artifact("History")["abi"])
    with pytest.raises(ContractCustomError, match="0x87332c01"):  # InvalidClaimIndex
        claims.functions.getClaim(addresses.DEV_DAPP, bytes(32)).call()


def test_threads_that_share_a_key_lose_no_input(url):
    rollup = connect(url)
    before, payloads = rollup.input_count(), [b"%d" % n for n in range(12)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda p: rollup.send_input(dev_account(int(p) % 4), p), payloads))
    assert sorted(item.payload for item in list(rollup.inputs())[before:]) == sorted(payloads)
    assert rollup.chain.time() <= time.time()  # A burst does not push the clock ahead.


def test_gas_is_anvils():
    def gas_used(url):
        rollup = deploy_development(Chain(url))
        calls = map(rollup.input_call, (b"tick", b"tock", bytes(range(256)) * 40))
        box = rollup.input_box.address
        return [rollup.chain.transact(dev_account(0), box, call)["gasUsed"] for call in calls]

    with serve_dev_chain() as embedded, running_anvil() as anvil:
        assert gas_used(embedded) == gas_used(anvil)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nonce": 0}, "nonce too low"),
        ({"nonce": 10**6}, "nonce too high"),
        ({"chainId": 1}, "invalid chain id"),
        ({"gasPrice": 1}, "less than block base fee"),
        ({"value": 10**30}, "insufficient funds"),
        ({"gas": 40_000_000}, "exceeds block gas limit"),
        ({"gas": 40_000, "data": b"x" * 1000}, "intrinsic gas too low"),
    ],
)
def test_a_bad_transaction_is_refused_and_mines_nothing(url, change, message):
    chain, account = Chain(url), dev_account(9)
    nonce, height = (
        int(chain.rpc("eth_getTransactionCount", account.address, "latest"), 16),
        chain.final_block(),
    )
    fields = {"to": account.address, "nonce": nonce, "gas": 21_000, "gasPrice": 10**10}
    signed = account.sign_transaction(fields | {"chainId": chain.id} | change)
    with pytest.raises(ChainError, match=message):
        chain.rpc("eth_sendRawTransaction", signed.raw_transaction.to_0x_hex())
    assert chain.final_block() == height


def test_bad_calls_get_json_rpc_errors(url):
    def code(**body):
        return requests.post(url, **body).json()["error"]["code"]

    assert (code(data=b"{"), code(json=[]), code(json={"id": 1})) == (-32700, -32600, -32600)
    calls = [
        ("eth_chainId", []),
        ("eth_fly", []),
        ("eth_getBalance", ["0x12"]),
        ("eth_getBlockByNumber", [None, None, None]),
        ("eth_sendRawTransaction", ["0x02ff"]),
        ("anvil_mine", [10**9]),
    ]
    batch = [{"id": n, "method": m, "params": p} for n, (m, p) in enumerate(calls)]
    first, *others = requests.post(url, json=batch).json()
    assert first == {"jsonrpc": "2.0", "id": 0, "result": "0x7a69"}
    assert [answer["error"]["code"] for answer in others] == [-32601, *[-32602] * 4]


def test_a_frozen_clock_moves_only_when_told():
    with serve_dev_chain(start_time=START, frozen=True) as url:
        chain = Chain(url)

        def mined(*call):
            chain.rpc(*call)
            chain.rpc("evm_mine")
            return int(chain.rpc("eth_getBlockByNumber", "latest", False)["timestamp"], 16) - START

        assert mined("evm_mine") == 0
        assert mined("evm_increaseTime", 60) == 60
        assert mined("evm_setNextBlockTimestamp", hex(START + 100)) == 100
        assert mined("evm_setTime", START + 500) == 500
        assert mined("anvil_mine", 3, 10) == 530
        assert mined("evm_mine", START + 900) == 900
        with pytest.raises(ChainError, match="before the latest block"):
            chain.rpc("evm_setTime", START)


def test_a_clock_that_starts_in_the_past_runs_on_from_there():
    began = time.time()
    with serve_dev_chain(start_time=START) as url:
        time.sleep(1.1)
        assert START + 1 <= Chain(url).time() <= START + time.time() - began + 1
