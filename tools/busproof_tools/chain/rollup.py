"""One DApp, of either version of Rollups: send it inputs, and read them back."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from eth_account.signers.local import LocalAccount

from busproof.wire.envelope import Input
from busproof_client.api import Proof
from busproof_tools.chain import addresses
from busproof_tools.chain.abi import Deployed, call_data, selector
from busproof_tools.chain.connection import Chain, ChainError, Reverted, checked_address
from busproof_tools.chain.contracts import Contracts
from busproof_tools.chain.logs import input_index_of
from busproof_tools.chain.v1.contracts import V1Contracts
from busproof_tools.chain.v2.contracts import V2Contracts

_FORECLOSED = selector("ApplicationForeclosed(address)")


class InputGap(ChainError):
    """The inputs do not follow those read before: the provider left some out, now or earlier."""


@dataclass(frozen=True)
class InputRange:
    """The inputs of some blocks. While `last_hash` stays on the chain, so do they."""

    last_block: int
    last_hash: str
    inputs: list[Input]


def connect(
    rpc_url: str = addresses.RPC_URL,
    dapp: str = addresses.DEV_DAPP,
    input_box: str = addresses.INPUT_BOX,
    from_block: int | None = None,
) -> "Rollup":
    """The DApp on that chain, once its contracts are seen to be there."""
    rollup = Rollup(Chain(rpc_url), dapp, input_box, from_block)
    rollup.require_contracts()
    return rollup


def meant_dapp(chain: Chain, option: str) -> str:
    """The default of --dapp stands for whichever development DApp the chain has."""
    if addresses.chosen_dapp(option):
        return option
    return next(filter(chain.has_code, addresses.DEV_DAPPS.values()), option)


class Rollup:
    """Nothing is asked of the chain until it is used. Every method may raise ChainError."""

    def __init__(
        self,
        chain: Chain,
        dapp: str = addresses.DEV_DAPP,
        input_box: str = addresses.INPUT_BOX,
        from_block: int | None = None,
    ) -> None:
        self.chain = chain
        self.given_dapp = checked_address(dapp, "--dapp")
        self.given_input_box = checked_address(input_box, "--input-box")
        self._from_block, self._has_moved = from_block, False
        self._contracts: Contracts | None = None

    @property
    def contracts(self) -> Contracts:
        if self._contracts is None:
            self._contracts = self._find_contracts()
        return self._contracts

    @property
    def dapp(self) -> Deployed:
        return self.contracts.dapp

    @property
    def input_box(self) -> Deployed:
        return self.contracts.input_box

    def successor(self, dapp: str) -> "Rollup":
        """Another DApp on this chain, which may be of the other version."""
        other = Rollup(self.chain, self.given_dapp, self.given_input_box, self._from_block)
        other.move_to(dapp)
        return other

    def move_to(self, dapp: str) -> None:
        """From now on this stands for the successor, to all who hold it."""
        self.given_dapp, self._has_moved = checked_address(dapp, "the successor"), True
        self._contracts = None

    def _find_contracts(self) -> Contracts:
        moved, given = self._has_moved, self.given_dapp
        dapp = Deployed(self.chain, given if moved else meant_dapp(self.chain, given))
        self._require_code(dapp, "--dapp")
        if dapp.find("getConsensus()", "address"):
            return V1Contracts(dapp, self.given_input_box)
        if dapp.find("getInputBox()", "address"):
            return V2Contracts(dapp, addresses.INPUT_BOX if moved else self.given_input_box)
        raise ChainError(
            f"{dapp.address} is no DApp of Rollups 1.5, or of 2.0 with contracts 3.0.0-alpha.10;"
            " check --dapp"
        )

    def require_contracts(self) -> None:
        """A 1.5 InputBox takes inputs for any address, so a wrong one would only waste gas."""
        self._require_code(self.dapp, "--dapp")
        self._require_code(self.input_box, "--input-box")

    def _require_code(self, contract: Deployed, option: str) -> None:
        if not self.chain.has_code(contract.address):
            raise ChainError(
                f"{self.chain.name} has no contract at {contract.address}; check {option}"
            )

    def input_call(self, payload: bytes) -> str:
        """The data of the transaction to the InputBox that adds this input."""
        return call_data("addInput(address,bytes)", self.dapp.address, payload)

    def input_gas(self, sender: str, payload: bytes) -> int:
        try:
            return self.chain.estimate_gas(sender, self.input_box.address, self.input_call(payload))
        except Reverted as reverted:
            raise _explained(reverted) from None

    def send_input(self, account: LocalAccount, payload: bytes) -> int:
        """Add an input, wait until it is in a block, and return its index."""
        try:
            receipt = self.chain.transact(account, self.input_box.address, self.input_call(payload))
        except Reverted as reverted:
            raise _explained(reverted) from None
        return self.input_index(receipt)

    def input_index(self, receipt: dict[str, Any]) -> int:
        """The index of the input that a transaction added, from its receipt in hex."""
        for log in receipt["logs"]:
            if log["topics"][:1] == [self.contracts.input_topic]:
                return input_index_of(log)
        raise ChainError(f"{self.input_box.address} added no input; check --input-box")

    def input_count(self, block: int = -1) -> int:
        """At the latest block, or at `block`, which only an archive node can be sure to know."""
        call = "getNumberOfInputs(address)", "uint256"
        return int(self.input_box.read(*call, self.dapp.address, block=block))

    def holds(self, item: Input) -> bool:
        """Whether this input is on the chain, just so."""
        if item.index >= self.input_count():
            return False
        logs = self.contracts.input_events.between(item.block_number, item.block_number)
        return item in self.contracts.decode_inputs(list(logs))

    def validate_notice(self, notice: bytes, proof: Proof) -> bool:
        """Whether the DApp contract accepts this notice as one that a claim covers."""
        return self.contracts.validate_notice(notice, proof)

    def first_block(self) -> int:
        """A block that no input lies before."""
        return self.contracts.first_block() if self._from_block is None else self._from_block

    def inputs(self, confirmations: int | None = None) -> Iterator[Input]:
        """Every input so far."""
        last_block = self.chain.final_block(confirmations)
        for found in self.input_ranges(self.first_block(), last_block, 0):
            yield from found.inputs

    def input_ranges(self, first_block: int, last_block: int, index: int) -> Iterator[InputRange]:
        """The inputs of these blocks, of which the first must have this index."""
        for found in self.contracts.input_events.ranges(first_block, last_block):
            for due, log in enumerate(found.logs, index):
                if (given := input_index_of(log)) != due:
                    hint = "; is --from-block too late?" if self._from_block and not due else ""
                    raise InputGap(
                        f"{self.chain.name} gave input {given} where {due} was due{hint}"
                    )
            inputs = self.contracts.decode_inputs(found.logs)
            yield InputRange(found.last_block, found.last_hash, inputs)
            index += len(inputs)


def _explained(reverted: Reverted) -> Reverted:
    if reverted.data.startswith(_FORECLOSED):
        return Reverted("the application is foreclosed, and takes no more inputs", reverted.data)
    return reverted
