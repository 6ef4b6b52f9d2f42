"""The one key whose claims take effect at once."""

from dataclasses import dataclass

from eth_abi.abi import encode
from eth_account.signers.local import LocalAccount
from eth_utils.address import to_checksum_address

from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.connection import Reverted
from busproof_tools.chain.v1.outputs import claim_context


@dataclass(frozen=True)
class Claim:
    """The authority's word on the outputs of the inputs from `first` to `last`, inclusive."""

    number: int
    epoch_hash: bytes
    first: int
    last: int


class Authority:
    """The DApp's authority as of now."""

    def __init__(self, dapp: Deployed) -> None:
        self._dapp = dapp.address
        address = to_checksum_address(dapp.read("getConsensus()", "address"))
        self.contract = Deployed(dapp.chain, address)

    def claim(self, number: int) -> Claim | None:
        """Claims count from 0. None if there are not that many yet."""
        call = "getClaim(address,bytes)", "bytes32,uint256,uint256"
        try:
            return Claim(number, *self.contract.read(*call, self._dapp, claim_context(number)))
        except Reverted:
            return None

    def submit(self, owner: LocalAccount, epoch_hash: bytes, first: int, last: int) -> None:
        """`first` must follow the previous claim's `last`, or be 0."""
        fields = (self._dapp, epoch_hash, first, last)
        claim = encode(["address", "bytes32", "uint128", "uint128"], fields)
        self.contract.send(owner, "submitClaim(bytes)", claim)
