"""`busproof deploy`, on a chain that passes for Base and has Cartesi's factory."""

import re

import pytest
from eth_account import Account

from busproof_tools.chain.connection import Chain
from busproof_tools.chain.keys import dev_account
from busproof_tools.chain.rollup import connect
from busproof_tools.chain.v2 import development
from busproof_tools.chain.v2.authority import Authority
from tests.chain_fixtures import running_anvil
from tests.tools.story import busproof

SENDER = Account.from_key("5e" * 32)
NODE, AUDITOR = "0x" + "11" * 20, "0x" + "22" * 20
MACHINE = "ab" * 32


@pytest.fixture(scope="module")
def base():
    with running_anvil("--chain-id", "8453") as url:
        Chain(url).rpc("anvil_setBalance", SENDER.address, hex(10**18))
        development.install_factories(Chain(url))
        yield url


@pytest.fixture(autouse=True)
def key(monkeypatch):
    monkeypatch.setenv("BUSPROOF_PRIVATE_KEY", SENDER.key.hex())
    monkeypatch.setattr(development, "creation_codes", None)  # A real chain needs no bytecode.


def deploy(url, *options):
    return busproof(
        "deploy", "--rpc", url, "--machine-hash", MACHINE, "--authority", NODE, *options
    )


def test_it_deploys_once_with_the_terms_that_it_prints(base):
    chain = Chain(base)
    height = chain.final_block(0)
    planned = deploy(base, "--guardian", AUDITOR, "--dry-run").text
    assert chain.final_block(0) == height
    status, text = deploy(base, "--guardian", AUDITOR)
    assert (status, "Warning" in text) == (0, False)
    assert text.startswith(planned.removesuffix("Nothing was sent.\n"))
    shown = dict(re.findall(r"^(\w+)  +(.*)", text, re.M))
    rollup = connect(base, shown["DApp"])
    authority = Authority(rollup.dapp)
    assert (authority.epoch_blocks * 2, authority.staging_blocks * 2) == (6 * 3600, 3 * 86_400)
    assert shown["Staging"] == "129,600 blocks, about 3 d"
    assert (shown["Consensus"], shown["Block"]) == (authority.contract.address, str(height + 1))
    assert authority.contract.read("owner()", "address") == NODE
    assert int(rollup.dapp.read("owner()", "address"), 16) == 0
    assert rollup.dapp.read("getTemplateHash()", "bytes32").hex() == MACHINE
    assert rollup.contracts.guardian() == AUDITOR
    assert (deploy(base, "--guardian", AUDITOR).text, chain.final_block(0)) == (text, height + 1)


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ((), 0, "the guardian is the sender"),
        (("--staging-blocks", 100), 0, "less than a day"),
        (("--guardian", "0x" + "00" * 20), 0, "nobody can stop a false claim"),
        (("--guardian", NODE), 2, "another address"),
        (("--authority", SENDER.address), 2, "another address"),
        (("--authority", "0x" + "00" * 20), 2, "zero address"),
        (("--authority", dev_account(9).address), 2, "everybody knows the key"),
        (("--machine-hash", "00" * 32), 2, "no machine has"),
        (("--machine-hash", "0xabc"), 2, "64 hex digits"),
    ],
)
def test_unsafe_terms_are_named_or_refused(base, options, status, words):
    done = deploy(base, "--dry-run", *options)
    assert (done.status, words in done.text) == (status, True), done.text


@pytest.mark.parametrize(("chain_id", "words"), [(42_161, "is Arbitrum"), (1, "lacks Cartesi's")])
def test_a_chain_that_cannot_serve_is_refused(chain_id, words):
    with running_anvil("--chain-id", str(chain_id)) as url:
        status, text = deploy(url)
    assert (status, words in text) == (2, True)
