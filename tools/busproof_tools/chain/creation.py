"""Deploy the contracts that the build has put in `artifacts/`."""

from typing import Any

from eth_account.signers.local import LocalAccount
from eth_utils.address import to_checksum_address

from busproof_tools.chain.connection import Chain, artifact


def deploy_contract(
    chain: Chain,
    account: LocalAccount,
    name: str,
    *arguments: Any,
    libraries: dict[str, str] | None = None,
) -> str:
    """Deploy one of the built contracts on any chain, and return its address."""
    code = creation_code(chain, name, arguments, libraries or {})
    return to_checksum_address(chain.transact(account, None, code)["contractAddress"])


def creation_code(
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
