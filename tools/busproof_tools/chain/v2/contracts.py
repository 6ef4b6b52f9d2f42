"""A 2.0 application's contracts."""

from collections.abc import Sequence
from functools import cached_property

from eth_abi.abi import decode
from eth_account.signers.local import LocalAccount
from eth_utils.address import to_checksum_address

from busproof.wire.envelope import Input
from busproof.wire.settlement import DAY_S
from busproof_client import calls
from busproof_client.api import Proof
from busproof_client.node import NodeClient
from busproof_client.v2 import OutputProof
from busproof_tools.chain import addresses
from busproof_tools.chain.abi import Deployed, address_topic, event_topic
from busproof_tools.chain.connection import Chain, ChainError, Reverted
from busproof_tools.chain.contracts import ClaimCheck, Guard
from busproof_tools.chain.logs import Events, Log
from busproof_tools.chain.v2.authority import Authority
from busproof_tools.chain.v2.checking import Forecloser, RootCheck
from busproof_tools.errors import UnusableInput

# An input waits out the tournament of the epoch before its own, and then its own, each of a week
# and an hour. Disputes are given as long again.
_PRT_DELAY_S = 4 * (7 * DAY_S + 3600)
_FORECLOSE_GAS = 100_000


def refuse_arbitrum(chain: Chain) -> None:
    if chain.is_arbitrum:
        raise ChainError(
            f"chain {chain.id} is Arbitrum, where Rollups 2.0's node and contracts count blocks"
            " differently, so that no claim would hold; use Ethereum, OP or Base"
        )


class V2Contracts:
    version = "2"
    input_topic = event_topic("InputAdded(address,uint256,bytes)")
    escrow = "OutputEscrow"

    def __init__(self, dapp: Deployed, input_box: str) -> None:
        """The application names its InputBox, so `input_box` must be that one, or the default."""
        refuse_arbitrum(dapp.chain)
        own = to_checksum_address(dapp.read("getInputBox()", "address"))
        if input_box not in (own, addresses.INPUT_BOX):
            raise ChainError(f"{dapp.address} reads the InputBox at {own}; leave --input-box out")
        self.dapp, self.input_box = dapp, Deployed(dapp.chain, own)
        self.input_events = Events(self.input_box, self.input_topic, address_topic(dapp.address))

    @cached_property
    def authority(self) -> Authority:
        return Authority(self.dapp)

    def first_block(self) -> int:
        return int(self.dapp.read("getDeploymentBlockNumber()", "uint256"))

    def decode_inputs(self, logs: Sequence[Log]) -> list[Input]:
        wrapped = (decode(["bytes"], bytes.fromhex(log["data"][2:]))[0] for log in logs)
        try:
            return list(map(calls.unwrap_input, wrapped))
        except ValueError as error:
            raise ChainError(f"{self.dapp.chain.name} gave an input that is {error}") from error

    def validate_notice(self, notice: bytes, proof: Proof) -> bool:
        if not isinstance(proof, OutputProof):
            return False
        call = "validateOutput(bytes,(uint64,bytes32[]))", ""
        try:
            self.dapp.read(*call, calls.wrap_notice(notice), proof.as_abi())
        except Reverted:
            return False
        return True

    def is_foreclosed(self) -> bool:
        return bool(self.dapp.read("isForeclosed()", "bool"))

    def guardian(self) -> str:
        return to_checksum_address(self.dapp.read("getGuardian()", "address"))

    def claim_delay_s(self) -> int:
        epoch, staging = self.authority.epoch_blocks, self.authority.staging_blocks
        block_time_s = self.dapp.chain.block_time_s()
        if epoch is None:
            return _PRT_DELAY_S + round(2 * staging * block_time_s)
        return round((epoch + staging) * block_time_s)

    def claim_check(self, node: NodeClient) -> ClaimCheck:
        return RootCheck(self.authority, self.first_block())

    def guard(self, account: LocalAccount, depth: int) -> Guard:
        chain, authority, guardian = self.dapp.chain, self.authority, self.guardian()
        if guardian == addresses.NOBODY:
            raise UnusableInput("this application was deployed without a guardian")
        if guardian != account.address:
            raise UnusableInput(f"the key is {account.address}'s; the guardian is {guardian}")
        if authority.epoch_blocks is None:
            raise UnusableInput("--guardian reads an Authority's claims; under PRT, run its node")
        if authority.staging_blocks <= depth + 1:
            raise UnusableInput(
                f"a claim is staged for {authority.staging_blocks} blocks, which leaves no time to"
                f" stop it after {depth} confirmations"
            )
        balance_wei = int(chain.rpc("eth_getBalance", guardian, "latest"), 16)
        if balance_wei <= _FORECLOSE_GAS * 2 * sum(chain.fees_wei()):
            raise UnusableInput(f"the guardian, {guardian}, has too little ether to foreclose")
        return Forecloser(authority, self.first_block(), self.dapp, account)
