"""One DApp's contracts: send inputs, read them back, and read, make and use claims."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eth_abi.abi import decode, encode
from eth_account.signers.local import LocalAccount
from eth_hash.auto import keccak
from web3.contract import Contract

from busproof.wire.envelope import Input
from busproof_client.node import Proof
from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain, ChainError, Reverted, checked_address
from busproof_tools.chain.outputs import claim_context

_INPUT_ADDED = "0x" + keccak(b"InputAdded(address,uint256,address,bytes)").hex()
_RANGE_BLOCKS_FIRST = 128
_RANGE_BLOCKS_MAX = 1 << 20
_RANGE_INPUTS_WANTED = 200
_SEARCH_FROM_BLOCKS = 10_000  # On a shorter chain, reading from the start is as quick.


class InputGap(ChainError):
    """The inputs do not follow those read before: the provider left some out, now or earlier."""


@dataclass(frozen=True)
class InputRange:
    """The inputs of some blocks. While `last_hash` stays on the chain, so do they."""

    last_block: int
    last_hash: str
    inputs: list[Input]


@dataclass(frozen=True)
class Claim:
    """The authority's word on the outputs of the inputs from `first` to `last`, inclusive."""

    number: int
    epoch_hash: bytes
    first: int
    last: int


def connect(
    rpc_url: str = addresses.RPC_URL,
    dapp: str = addresses.DEV_DAPP,
    input_box: str = addresses.INPUT_BOX,
    timeout_s: float = 30,
) -> "Rollup":
    """The DApp on that chain, once both contracts are seen to be there."""
    rollup = Rollup(Chain(rpc_url, timeout_s), dapp, input_box)
    rollup.require_contracts()
    return rollup


class Rollup:
    """Every method may raise ChainError."""

    def __init__(
        self, chain: Chain, dapp: str = addresses.DEV_DAPP, input_box: str = addresses.INPUT_BOX
    ) -> None:
        self.chain = chain
        self.dapp = chain.contract("CartesiDApp", checked_address(dapp, "--dapp"))
        self.input_box = chain.contract("InputBox", checked_address(input_box, "--input-box"))

    def require_contracts(self) -> None:
        """The InputBox takes inputs for any address, so a wrong one would only waste gas."""
        for contract, option in ((self.dapp, "--dapp"), (self.input_box, "--input-box")):
            if not self.chain.has_code(contract.address):
                raise ChainError(
                    f"{self.chain.name} has no contract at {contract.address}; check {option}"
                )

    def input_call(self, payload: bytes) -> str:
        """The data of the transaction to the InputBox that adds this input."""
        return str(self.input_box.encode_abi("addInput", (self.dapp.address, payload)))

    def input_gas(self, sender: str, payload: bytes) -> int:
        return self.chain.estimate_gas(sender, self.input_box.address, self.input_call(payload))

    def send_input(self, account: LocalAccount, payload: bytes) -> int:
        """Add an input, wait until it is in a block, and return its index."""
        receipt = self.chain.transact(account, self.input_box.address, self.input_call(payload))
        return self.input_index(receipt)

    def input_index(self, receipt: dict[str, Any]) -> int:
        """The index of the input that a transaction added, from its receipt in hex."""
        for log in receipt["logs"]:
            if log["topics"][:1] == [_INPUT_ADDED]:
                return int(log["topics"][2], 16)
        raise ChainError(f"{self.input_box.address} added no input; check --input-box")

    def input_count(self, block: int = -1) -> int:
        """At the latest block, or at `block`."""
        dapp = self.dapp.address
        return int(self.chain.call(self.input_box, "getNumberOfInputs", dapp, block=block))

    def input_hash(self, index: int) -> bytes:
        return bytes(self.chain.call(self.input_box, "getInputHash", self.dapp.address, index))

    def first_block(self) -> int:
        """A block that no input lies before: the last that the chain can show to have none."""
        low, high = 0, self.chain.final_block(0)
        if high < _SEARCH_FROM_BLOCKS:
            return 0
        if self.input_box.address == addresses.INPUT_BOX:
            low = addresses.INPUT_BOX_BLOCKS.get(self.chain.id, 0)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                exists = self.chain.rpc("eth_getCode", self.input_box.address, hex(middle)) != "0x"
                has_inputs = exists and self.input_count(middle) > 0
            except ChainError:  # Only an archive node keeps old state.
                break
            low, high = (low, middle) if has_inputs else (middle, high)
        return low

    def inputs(self, confirmations: int | None = None) -> Iterator[Input]:
        """Every input so far."""
        last_block = self.chain.final_block(confirmations)
        for found in self.input_ranges(self.first_block(), last_block, 0):
            yield from found.inputs

    def input_ranges(self, first_block: int, last_block: int, index: int) -> Iterator[InputRange]:
        """The inputs of these blocks, of which the first must have this index.

        A range grows while it holds few inputs, and shrinks when the provider refuses it.
        """
        blocks, blocks_max = _RANGE_BLOCKS_FIRST, _RANGE_BLOCKS_MAX
        while first_block <= last_block:
            end = min(first_block + blocks - 1, last_block)
            end_hash = self.chain.block_hash(end)
            try:
                logs = self._logs(first_block, end)
            except ChainError:
                if end == first_block:
                    raise
                blocks = blocks_max = (end - first_block + 1) // 2
                continue
            inputs = self._decode(logs, index)
            if end_hash is None or self.chain.block_hash(end) != end_hash:
                raise ChainError(f"{self.chain.name} changed block {end} while it was being read")
            yield InputRange(end, end_hash, inputs)
            first_block, index = end + 1, index + len(inputs)
            if len(inputs) > _RANGE_INPUTS_WANTED:
                blocks = max(blocks // 2, 1)
            else:
                # The ceiling creeps up again, as a refusal may have been a passing fault.
                blocks_max = min(blocks_max + blocks_max // 16 + 1, _RANGE_BLOCKS_MAX)
                blocks = min(blocks * 2, blocks_max)

    def _logs(self, first_block: int, last_block: int) -> list[dict[str, Any]]:
        wanted = {
            "address": self.input_box.address,
            "fromBlock": hex(first_block),
            "toBlock": hex(last_block),
            "topics": [_INPUT_ADDED, "0x" + self.dapp.address[2:].lower().rjust(64, "0")],
        }
        logs = [log for log in self.chain.rpc("eth_getLogs", wanted) if not log.get("removed")]
        return sorted(logs, key=lambda log: int(log["topics"][2], 16))

    def _decode(self, logs: list[dict[str, Any]], first_index: int) -> list[Input]:
        inputs: list[Input] = []
        times: dict[str, int] = {}
        for index, log in enumerate(logs, first_index):
            if (found := int(log["topics"][2], 16)) != index:
                raise InputGap(f"{self.chain.name} gave input {found} where {index} was due")
            if (block_hash := log["blockHash"]) not in times:
                block = self.chain.rpc("eth_getBlockByHash", block_hash, False)
                if not block:
                    raise ChainError(f"{self.chain.name} dropped the block of input {index}")
                times[block_hash] = int(block["timestamp"], 16)
            sender, payload = decode(["address", "bytes"], bytes.fromhex(log["data"][2:]))
            block_number = int(log["blockNumber"], 16)
            inputs.append(Input(index, sender.lower(), block_number, times[block_hash], payload))
        return inputs

    @cached_property
    def authority(self) -> Contract:
        return self.chain.contract("Authority", self.chain.call(self.dapp, "getConsensus"))

    def claim(self, number: int) -> Claim | None:
        """Claims count from 0. None if there are not that many yet."""
        context = claim_context(number)
        try:
            return Claim(
                number, *self.chain.call(self.authority, "getClaim", self.dapp.address, context)
            )
        except Reverted:
            return None

    def submit_claim(self, owner: LocalAccount, epoch_hash: bytes, first: int, last: int) -> None:
        """`first` must follow the previous claim's `last`, or be 0."""
        fields = (self.dapp.address, epoch_hash, first, last)
        claim = encode(["address", "bytes32", "uint128", "uint128"], fields)
        call = self.authority.encode_abi("submitClaim", (claim,))
        self.chain.transact(owner, self.authority.address, call)

    def validate_notice(self, notice: bytes, proof: Proof) -> bool:
        """Whether the DApp contract accepts this notice as one that a claim covers."""
        try:
            return bool(self.chain.call(self.dapp, "validateNotice", notice, proof.as_abi()))
        except Reverted:
            return False
