"""Use a contract through its functions' signatures, with no artifact."""

from dataclasses import dataclass
from typing import Any

from eth_abi.abi import decode, encode
from eth_abi.exceptions import DecodingError
from eth_abi.grammar import parse
from eth_account.signers.local import LocalAccount
from eth_hash.auto import keccak

from busproof_tools.chain.connection import Chain, Reverted


def selector(signature: str) -> bytes:
    return keccak(signature.encode())[:4]


def event_topic(signature: str) -> str:
    return "0x" + keccak(signature.encode()).hex()


def address_topic(address: str) -> str:
    return "0x" + address[2:].lower().rjust(64, "0")


def call_data(signature: str, *arguments: Any) -> str:
    listed = parse(signature[signature.index("(") :]).components if arguments else ()
    types = [component.to_type_str() for component in listed]
    return "0x" + (selector(signature) + encode(types, arguments)).hex()


@dataclass(frozen=True)
class Deployed:
    chain: Chain
    address: str

    def read(self, signature: str, returns: str, *arguments: Any, block: int = -1) -> Any:
        """`returns` lists types between commas. Raises Reverted, also if there is no such call."""
        request = {"to": self.address, "data": call_data(signature, *arguments)}
        answer = self.chain.rpc("eth_call", request, "latest" if block < 0 else hex(block))
        try:
            values = decode(returns.split(",") if returns else [], bytes.fromhex(answer[2:]))
        except DecodingError:
            cause = f"{self.chain.name} has no contract with {signature} at {self.address}"
            raise Reverted(cause) from None
        return values[0] if len(values) == 1 else values

    def find(self, signature: str, returns: str) -> Any:
        """None if the contract has no such function."""
        try:
            return self.read(signature, returns)
        except Reverted:
            return None

    def send(self, account: LocalAccount, signature: str, *arguments: Any) -> dict[str, Any]:
        return self.chain.transact(account, self.address, call_data(signature, *arguments))
