"""A 1.5 DApp's contracts."""

from collections.abc import Sequence

from eth_abi.abi import decode
from eth_account.signers.local import LocalAccount

from busproof.wire.envelope import Input
from busproof_client.api import Proof
from busproof_client.node import NodeClient
from busproof_client.v1 import EpochProof
from busproof_tools.chain import addresses
from busproof_tools.chain.abi import Deployed, address_topic, event_topic
from busproof_tools.chain.connection import ChainError, ChainUnreachable, Reverted
from busproof_tools.chain.contracts import ClaimCheck, Guard
from busproof_tools.chain.logs import Events, Log, block_of, input_index_of
from busproof_tools.chain.v1.checking import EpochCheck
from busproof_tools.errors import UnusableInput

_VALIDATE = (
    "validateNotice(bytes,((uint64,uint64,bytes32,bytes32,bytes32,bytes32,bytes32[],bytes32[]),"
    "bytes))"
)
_SEARCH_FROM_BLOCKS = 10_000  # On a shorter chain, reading from the start is as quick.


class V1Contracts:
    version = "1.5"
    input_topic = event_topic("InputAdded(address,uint256,address,bytes)")
    escrow = "Escrow"

    def __init__(self, dapp: Deployed, input_box: str) -> None:
        self._chain = dapp.chain
        self._first_input_block: int | None = None
        self.dapp, self.input_box = dapp, Deployed(dapp.chain, input_box)
        self.input_events = Events(self.input_box, self.input_topic, address_topic(dapp.address))

    def first_block(self) -> int:
        """The DApp does not know its own, so this is the last that can be shown to have none."""
        if self._first_input_block is not None:
            return self._first_input_block
        low, high = 0, self._chain.final_block(0)
        if high < _SEARCH_FROM_BLOCKS:
            return 0
        if not self._input_count():
            return high - _SEARCH_FROM_BLOCKS  # Deeper than any reorganisation.
        if self.input_box.address == addresses.INPUT_BOX:
            low = addresses.INPUT_BOX_BLOCKS.get(self._chain.id, 0)
        while high - low > 1:
            middle = (low + high) // 2
            try:
                code = self._chain.rpc("eth_getCode", self.input_box.address, hex(middle))
                has_inputs = code != "0x" and self._input_count(middle) > 0
            except ChainUnreachable:
                raise
            except ChainError:
                # Only an archive node keeps old state. Going back reads the inputs twice, but
                # not the years of blocks before them.
                logs = self.input_events.backwards(low, high)
                firsts = (block_of(log) for log in logs if not input_index_of(log))
                self._first_input_block = next(firsts, low)
                return self._first_input_block
            low, high = (low, middle) if has_inputs else (middle, high)
        return low

    def decode_inputs(self, logs: Sequence[Log]) -> list[Input]:
        # Newer endpoints put the block's time in the log.
        times = {log["blockHash"]: int(log.get("blockTimestamp") or "0x0", 16) for log in logs}
        unknown = [key for key, time in times.items() if not time]
        for key, block in zip(unknown, self._chain.blocks(unknown), strict=True):
            if not block:
                raise ChainError(f"{self._chain.name} dropped block {key}, which had an input")
            times[key] = int(block["timestamp"], 16)
        inputs = []
        for log in logs:
            sender, payload = decode(["address", "bytes"], bytes.fromhex(log["data"][2:]))
            block_time = block_of(log), times[log["blockHash"]]
            inputs.append(Input(input_index_of(log), sender.lower(), *block_time, payload))
        return inputs

    def validate_notice(self, notice: bytes, proof: Proof) -> bool:
        try:
            fits = isinstance(proof, EpochProof)
            return fits and bool(self.dapp.read(_VALIDATE, "bool", notice, proof.as_abi()))
        except Reverted:
            return False

    def is_foreclosed(self) -> bool:
        return False

    def claim_delay_s(self) -> int:
        return 0  # The node alone decides how long an epoch is.

    def claim_check(self, node: NodeClient) -> ClaimCheck:
        return EpochCheck(self.dapp, self._input_count, node)

    def guard(self, account: LocalAccount, depth: int) -> Guard:
        raise UnusableInput("--guardian needs Rollups 2.0: on 1.5 a claim takes effect at once")

    def _input_count(self, block: int = -1) -> int:
        call = "getNumberOfInputs(address)", "uint256"
        return int(self.input_box.read(*call, self.dapp.address, block=block))
