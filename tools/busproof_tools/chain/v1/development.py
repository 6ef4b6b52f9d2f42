"""Put Cartesi's contracts on a development chain, at the addresses that Cartesi's CLI uses."""

from busproof_tools.chain import addresses
from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.creation import creation_code, deploy_contract
from busproof_tools.chain.keys import DEV_AUTHORITY, dev_account
from busproof_tools.chain.v1.outputs import ZERO_HASH


def deploy_development(chain: Chain) -> None:
    # The DApp comes last, so a deployment that was cut short is done again.
    consensus = Deployed(chain, addresses.DEV_DAPP).find("getConsensus()", "address")
    if consensus and chain.has_code(consensus):
        return
    owner = dev_account(DEV_AUTHORITY)
    authority, history = addresses.DEV_AUTHORITY, addresses.DEV_HISTORY
    _install(chain, addresses.INPUT_BOX, creation_code(chain, "InputBox", (), {}))
    _install(chain, authority, creation_code(chain, "Authority", (owner.address,), {}))
    _install(chain, history, creation_code(chain, "History", (authority,), {}))
    set_history = chain.contract("Authority", authority).encode_abi("setHistory", (history,))
    chain.transact(owner, authority, set_history)
    libraries: dict[str, str] = {}
    for name in ("CartesiMathV2", "MerkleV2", "Bitmask"):
        libraries[name] = deploy_contract(chain, owner, name, libraries=libraries)
    arguments = (authority, owner.address, ZERO_HASH)
    _install(chain, addresses.DEV_DAPP, creation_code(chain, "CartesiDApp", arguments, libraries))
    chain.rpc("evm_mine")  # So that undoing a later block cannot take the code with it.


def _install(chain: Chain, address: str, constructor: str) -> None:
    """Run a constructor at a chosen address, then leave there the code that it returns."""
    owner = dev_account(DEV_AUTHORITY)
    chain.rpc("hardhat_setCode", address, constructor)  # anvil knows it by this name too.
    code = chain.rpc("eth_call", {"from": owner.address, "to": address}, "latest")
    chain.transact(owner, address, "0x")
    chain.rpc("hardhat_setCode", address, code)
