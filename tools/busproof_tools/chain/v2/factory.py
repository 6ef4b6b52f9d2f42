"""Deploy an application and its Authority through Cartesi's factory, on any chain."""

from dataclasses import dataclass
from typing import Any

from eth_account.signers.local import LocalAccount
from eth_hash.auto import keccak
from eth_utils.address import to_checksum_address

from busproof_tools.chain import addresses
from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.connection import Chain, ChainError
from busproof_tools.chain.v2.contracts import refuse_arbitrum

_PARAMETERS = (
    "(address,uint256,uint256,bytes32,address,(address,uint8,uint8,uint64,address),bytes32)"
)


@dataclass(frozen=True)
class Plan:
    """All that an application's address follows from. None of it can be changed later."""

    machine_hash: bytes
    authority_owner: str
    guardian: str
    epoch_blocks: int
    staging_blocks: int

    def as_abi(self) -> tuple[Any, ...]:
        periods = self.epoch_blocks, self.staging_blocks
        withdrawals = self.guardian, 0, 0, 0, addresses.NOBODY  # The machine holds no accounts.
        # Without it, two applications with the same authority and periods would collide.
        salt = keccak(self.machine_hash + bytes.fromhex(self.guardian[2:]))
        box = addresses.INPUT_BOX_2
        return self.authority_owner, *periods, self.machine_hash, box, withdrawals, salt


def address_of(chain: Chain, plan: Plan) -> str:
    refuse_arbitrum(chain)
    if not chain.has_code(addresses.FACTORY_2):
        raise ChainError(
            f"chain {chain.id} lacks Cartesi's contracts 3.0.0-alpha.10:"
            f" there is no factory at {addresses.FACTORY_2}"
        )
    call = f"calculateAddresses{_PARAMETERS}", "address,address"
    return to_checksum_address(Deployed(chain, addresses.FACTORY_2).read(*call, *plan.as_abi())[0])


def deploy_application(chain: Chain, account: LocalAccount, plan: Plan) -> str:
    """The application's address. If it is there already, nothing is sent."""
    address = address_of(chain, plan)
    if not chain.has_code(address):
        factory = Deployed(chain, addresses.FACTORY_2)
        factory.send(account, f"deployContracts{_PARAMETERS}", *plan.as_abi())
    return address
