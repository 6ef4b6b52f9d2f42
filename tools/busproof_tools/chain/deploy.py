"""Put Cartesi's contracts on a development chain, at the addresses that Cartesi's CLI uses."""

from typing import Any

from eth_account.signers.local import LocalAccount
from eth_utils.address import to_checksum_address

from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain, ChainError, ChainUnreachable, artifact
from busproof_tools.chain.keys import DEV_AUTHORITY, dev_account
from busproof_tools.chain.outputs import ZERO_HASH
from busproof_tools.chain.rollup import Rollup


def deploy_contract(
    chain: Chain,
    account: LocalAccount,
    name: str,
    *arguments: Any,
    libraries: dict[str, str] | None = None,
) -> str:
    """Deploy one of the built contracts on any chain, and return its address."""
    code = _creation_code(chain, name, arguments, libraries or {})
    return to_checksum_address(chain.transact(account, None, code)["contractAddress"])


def deploy_development(chain: Chain) -> Rollup:
    """The development DApp, deployed now unless it is there already."""
    if not chain.is_development:
        raise ChainError(f"chain {chain.id} is not a development chain; give --dapp")
    rollup, owner = Rollup(chain), dev_account(DEV_AUTHORITY)
    if _is_deployed(rollup):
        return rollup
    authority, history = addresses.DEV_AUTHORITY, addresses.DEV_HISTORY
    _install(chain, addresses.INPUT_BOX, _creation_code(chain, "InputBox", (), {}))
    _install(chain, authority, _creation_code(chain, "Authority", (owner.address,), {}))
    _install(chain, history, _creation_code(chain, "History", (authority,), {}))
    set_history = chain.contract("Authority", authority).encode_abi("setHistory", (history,))
    chain.transact(owner, authority, set_history)
    libraries: dict[str, str] = {}
    for name in ("CartesiMathV2", "MerkleV2", "Bitmask"):
        libraries[name] = deploy_contract(chain, owner, name, libraries=libraries)
    arguments = (authority, owner.address, ZERO_HASH)
    _install(chain, addresses.DEV_DAPP, _creation_code(chain, "CartesiDApp", arguments, libraries))
    chain.rpc("evm_mine")  # So that undoing a later block cannot take the code with it.
    return rollup


def _is_deployed(rollup: Rollup) -> bool:
    """The DApp comes last, so a deployment that was cut short is done again."""
    try:
        return rollup.chain.has_code(rollup.chain.call(rollup.dapp, "getConsensus"))
    except ChainUnreachable:
        raise
    except ChainError:
        return False


def _install(chain: Chain, address: str, creation_code: str) -> None:
    """Run a constructor at a chosen address, then leave there the code that it returns."""
    owner = dev_account(DEV_AUTHORITY)
    chain.rpc("hardhat_setCode", address, creation_code)  # anvil knows it by this name too.
    code = chain.rpc("eth_call", {"from": owner.address, "to": address}, "latest")
    chain.transact(owner, address, "0x")
    chain.rpc("hardhat_setCode", address, code)


def _creation_code(
    chain: Chain, name: str, arguments: tuple[Any, ...], libraries: dict[str, str]
) -> str:
    built = artifact(name)
    code = built["bytecode"].removeprefix("0x")
    for source in built["linkReferences"].values():
        for library, places in source.items():
            for start in (2 * place["start"] for place in places):
                code = code[:start] + libraries[library][2:].lower() + code[start + 40 :]
    factory = chain.web3.eth.contract(abi=built["abi"], bytecode=code)
    return str(factory.constructor(*arguments).data_in_transaction)
