"""One connection to a chain: calls, contracts and transactions, with failures in one line."""

import json
import re
import time
from collections.abc import Sequence
from functools import cache, cached_property
from importlib import resources
from typing import Any

from eth_account.signers.local import LocalAccount
from eth_typing import ChecksumAddress
from eth_utils.address import is_checksum_address, to_checksum_address
from web3 import Web3
from web3.contract import Contract
from web3.providers import BaseProvider

from busproof_client.node import is_http_url, public_name
from busproof_tools.chain.addresses import DEV_CHAIN_ID
from busproof_tools.chain.provider import ChainError, ChainUnreachable, Provider, Throttled
from busproof_tools.chain.recursion import restore_recursion_limit
from busproof_tools.errors import UnusableInput

__all__ = [
    "Chain",
    "ChainError",
    "ChainUnreachable",
    "Reverted",
    "Throttled",
    "artifact",
    "checked_address",
]

restore_recursion_limit()

_DEV_CHAIN_IDS = (DEV_CHAIN_ID, 1337)
_ARBITRUM_IDS = (42_161, 42_170, 421_614)
# Ethereum, OP and Base, each with its Sepolia. A development chain is taken for a layer 2.
_BLOCK_TIMES_S = dict.fromkeys((1, 11_155_111), 12)
_BLOCK_TIMES_S |= dict.fromkeys((10, 11_155_420, 8453, 84_532, *_DEV_CHAIN_IDS), 2)
_BLOCKS_TIMED = 10_000
_BATCH_CALLS_MAX = 100
_CONFIRMATIONS = 10
_NONCE_TRIES = 5
_NONCE_TAKEN = "nonce too low|underpriced|already (known|imported)"
_FEE_RAISES_MAX = 6
_FEE_RAISE_AFTER_S = 45


class Reverted(ChainError):
    """A contract refused a call. `data` is the error that it encoded, if any."""

    def __init__(self, message: str, data: bytes = b"") -> None:
        super().__init__(message)
        self.data = data


@cache
def artifact(name: str) -> dict[str, Any]:
    """A contract's `abi`, `bytecode` and `linkReferences`, as the build put them here."""
    path = resources.files(__package__).joinpath("artifacts", f"{name}.json")
    loaded: dict[str, Any] = json.loads(path.read_bytes())
    return loaded


def checked_address(text: str, what: str) -> ChecksumAddress:
    """The address, unless it is malformed or its mixed case shows a typing error."""
    if not re.fullmatch("0x[0-9a-fA-F]{40}", text):
        # Not echoed, as it may be a private key in the wrong place.
        raise UnusableInput(f"{what} is not an address (0x and 40 hex digits)")
    digits = text[2:]
    if digits not in (digits.lower(), digits.upper()) and not is_checksum_address(text):
        raise UnusableInput(f"{what} {text} fails its checksum; look for a typing error")
    return to_checksum_address(text)


class Chain:
    """Safe to share between threads. Nothing is asked of the chain until it is used."""

    def __init__(self, rpc_url: str, timeout_s: float = 30, patience_s: float = 120) -> None:
        """`timeout_s` is for one request, and `patience_s` for waiting out a rate limit."""
        if not is_http_url(rpc_url):
            raise UnusableInput("the chain's URL must look like http://127.0.0.1:8545")
        self.name = f"the chain at {public_name(rpc_url)}"
        self._provider = Provider(rpc_url, self.name, timeout_s, patience_s)
        self._batch_calls = _BATCH_CALLS_MAX
        self.web3 = Web3(BaseProvider(), middleware=[])  # Only to encode and decode.

    def rpc(self, method: str, *params: Any) -> Any:
        """The result as the chain sent it, with numbers in hex."""
        answer = self._provider.ask(method, params)
        error: Any = answer.get("error")
        if error is None:
            return answer.get("result")
        details = error if isinstance(error, dict) else {"message": error}
        message, data = str(details.get("message"))[:300], details.get("data")
        if "revert" in message.lower():
            encoded = isinstance(data, str) and re.fullmatch("0x([0-9a-fA-F]{2})*", data)
            raise Reverted(message, bytes.fromhex(encoded[0][2:]) if encoded else b"")
        raise ChainError(f"{self.name} refused {method}: {message}")

    @cached_property
    def id(self) -> int:
        return int(self.rpc("eth_chainId"), 16)

    @property
    def is_development(self) -> bool:
        return self.id in _DEV_CHAIN_IDS

    @property
    def is_arbitrum(self) -> bool:
        """There, a contract's `block.number` is layer 1's, and a log's is not."""
        return self.id in _ARBITRUM_IDS

    def depth(self, confirmations: int | None) -> int:
        """None picks a depth to suit the chain."""
        if confirmations is None:
            return 0 if self.is_development else _CONFIRMATIONS
        return confirmations

    def final_block(self, confirmations: int | None = None) -> int:
        """The newest block that this many follow, or -1."""
        return max(int(self.rpc("eth_blockNumber"), 16) - self.depth(confirmations), -1)

    def block_time_s(self) -> float:
        """The usual time between blocks."""
        if self.id in _BLOCK_TIMES_S:
            return _BLOCK_TIMES_S[self.id]
        last = self.final_block(0)
        first = max(last - _BLOCKS_TIMED, 0)
        start, end = (self.rpc("eth_getBlockByNumber", hex(n), False) for n in (first, last))
        span_s = int(end["timestamp"], 16) - int(start["timestamp"], 16)
        if span_s <= 0:
            raise ChainError(f"{self.name} has too few blocks to tell their pace")
        return span_s / (last - first)

    def blocks(self, hashes: Sequence[str]) -> list[dict[str, Any] | None]:
        """Their headers, in batches as large as the endpoint takes."""
        found: list[dict[str, Any] | None] = []
        while calls := [(key, False) for key in hashes[len(found) :][: self._batch_calls]]:
            if len(calls) == 1:
                found.append(self.rpc("eth_getBlockByHash", *calls[0]))
            elif answers := self._provider.ask_batch("eth_getBlockByHash", calls):
                found += answers
            else:
                self._batch_calls = len(calls) // 2
        return found

    def block_hash(self, number: int) -> str | None:
        block = self.rpc("eth_getBlockByNumber", hex(number), False)
        return str(block["hash"]) if block else None

    def time(self) -> int:
        """About the time that the next block will carry."""
        block = self.rpc("eth_getBlockByNumber", "pending", False)
        return int((block or self.rpc("eth_getBlockByNumber", "latest", False))["timestamp"], 16)

    def has_code(self, address: str) -> bool:
        return self.rpc("eth_getCode", address, "latest") not in ("0x", None)

    def contract(self, name: str, address: str) -> Contract:
        abi = artifact(name)["abi"]
        return self.web3.eth.contract(to_checksum_address(address), abi=abi)

    def call(self, contract: Contract, function: str, *arguments: Any, block: int = -1) -> Any:
        """Read a contract at the latest block, or at `block`. Raises Reverted."""
        request = {"to": contract.address, "data": contract.encode_abi(function, arguments)}
        encoded = bytes.fromhex(
            self.rpc("eth_call", request, "latest" if block < 0 else hex(block))[2:]
        )
        if not encoded:
            raise ChainError(f"{self.name} has no contract with {function} at {contract.address}")
        outputs = contract.get_function_by_name(function).abi["outputs"]
        values = self.web3.codec.decode([output["type"] for output in outputs], encoded)
        return values[0] if len(values) == 1 else values

    def estimate_gas(self, sender: str, to: str | None, data: str, value_wei: int = 0) -> int:
        request = {"from": sender, "data": data, "value": hex(value_wei)}
        return int(self.rpc("eth_estimateGas", request | ({"to": to} if to else {})), 16)

    def fees_wei(self) -> tuple[int, int]:
        """The base fee and the tip for each unit of gas."""
        latest = self.rpc("eth_getBlockByNumber", "latest", False)
        tip = int(self.rpc("eth_maxPriorityFeePerGas"), 16)
        return int(latest.get("baseFeePerGas") or "0x0", 16), tip

    def transact(
        self, account: LocalAccount, to: str | None, data: str, value_wei: int = 0
    ) -> dict[str, Any]:
        """Send a transaction (`to` None deploys), and return its receipt in hex. Raises Reverted.

        One that is not mined is sent again with a higher fee, for about five minutes.
        """
        gas = self.estimate_gas(account.address, to, data, value_wei)
        transaction: dict[str, Any] = {
            "chainId": self.id,
            "data": data,
            "value": value_wei,
            "gas": gas + min(gas // 5, 100_000),
        } | ({"to": to_checksum_address(to)} if to else {})
        hashes = [self._send_first(account, transaction)]
        for raises in range(_FEE_RAISES_MAX + 1):
            if raises:
                hashes += self._send_again(account, transaction)
            if receipt := self._await_receipt(hashes):
                if int(receipt["status"], 16) != 1:
                    raise Reverted(f"transaction {receipt['transactionHash']} was reverted")
                return receipt
        raise ChainError(f"transaction {hashes[-1]} is not mined yet; it still may be")

    def _send_first(self, account: LocalAccount, transaction: dict[str, Any]) -> str:
        tries = _NONCE_TRIES
        while True:
            nonce = self.rpc("eth_getTransactionCount", account.address, "pending")
            transaction["nonce"] = int(nonce, 16)
            try:
                return self._sign_and_send(account, transaction)
            except ChainError as error:
                tries -= 1
                if "insufficient funds" in str(error).lower():
                    raise ChainError(f"{account.address} has too little ether for gas") from error
                # Another process with the same key took this nonce first.
                if not tries or not re.search(_NONCE_TAKEN, str(error)):
                    raise

    def _send_again(self, account: LocalAccount, transaction: dict[str, Any]) -> list[str]:
        try:
            return [self._sign_and_send(account, transaction)]
        except ChainError:
            return []  # The earlier one may have been mined just now.

    def _sign_and_send(self, account: LocalAccount, transaction: dict[str, Any]) -> str:
        base, tip = self.fees_wei()
        for fee, market in (("maxPriorityFeePerGas", tip), ("maxFeePerGas", 2 * base + tip)):
            # A replacement must offer a tenth more than what it replaces.
            transaction[fee] = max(market, transaction.get(fee, 0) * 9 // 8 + 1)
        signed = account.sign_transaction(transaction)
        return str(self.rpc("eth_sendRawTransaction", signed.raw_transaction.to_0x_hex()))

    def _await_receipt(self, hashes: list[str]) -> dict[str, Any] | None:
        deadline, pause_s = time.monotonic() + _FEE_RAISE_AFTER_S, 0.01
        while time.monotonic() < deadline:
            for sent in hashes:
                try:
                    receipt: dict[str, Any] | None = self.rpc("eth_getTransactionReceipt", sent)
                except ChainError:
                    receipt = None  # It is on its way, so an outage now is no failure to send.
                if receipt:
                    return receipt
            time.sleep(pause_s)
            pause_s = min(pause_s * 2, 2)
        return None
