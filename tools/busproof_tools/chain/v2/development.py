"""Put Cartesi's contracts on a development chain, where every other chain has them."""

from eth_abi.abi import encode
from eth_hash.auto import keccak

from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.keys import DEV_AUTHORITY, DEV_GUARDIAN, dev_account
from busproof_tools.chain.v2.bytecode import creation_codes
from busproof_tools.chain.v2.factory import Plan, deploy_application

_CREATOR = "0x4e59b44847b379578588920cA78FbF26c0B4956C"
# For a chain that lacks the usual one: CREATE2 of the call's data after its first word, with
# that word as the salt, and a revert if it fails.
_CREATOR_CODE = "0x602036038060205f375f35905f5ff515601457005b5f5ffd"
_SALT = bytes(32)
_ASSETS = ("ether", "erc20", "erc721", "erc1155_single", "erc1155_batch")
_PORTALS = [f"{asset}_portal" for asset in _ASSETS]
# Each contract, after those whose addresses its constructor takes.
_CONTRACTS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*_PORTALS, "safe_erc20_transfer", "input_box", "authority_factory"), ()),
    "refund_output_builder": (*_PORTALS, "safe_erc20_transfer"),
    "application_factory": ("refund_output_builder",),
    "self_hosted_application_factory": ("authority_factory", "application_factory"),
}


def deploy_development(chain: Chain) -> None:
    """An epoch is one block and nothing is staged, as blocks come only with transactions."""
    if not chain.has_code(addresses.DEV_DAPP_2):
        install_factories(chain)
        owner, guardian = dev_account(DEV_AUTHORITY), dev_account(DEV_GUARDIAN)
        deploy_application(chain, owner, Plan(bytes(32), owner.address, guardian.address, 1, 0))


def install_factories(chain: Chain) -> None:
    if chain.has_code(addresses.FACTORY_2):
        return
    codes, placed = creation_codes(_CONTRACTS), dict[str, str]()
    if not chain.has_code(_CREATOR):
        chain.rpc("hardhat_setCode", _CREATOR, _CREATOR_CODE)
    for name, needs in _CONTRACTS.items():
        code = codes[name] + encode(["address"] * len(needs), [placed[need] for need in needs])
        digest = keccak(b"\xff" + bytes.fromhex(_CREATOR[2:]) + _SALT + keccak(code))
        placed[name] = "0x" + digest[12:].hex()
        if not chain.has_code(placed[name]):
            chain.transact(dev_account(DEV_AUTHORITY), _CREATOR, "0x" + (_SALT + code).hex())
