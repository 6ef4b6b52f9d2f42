"""A development chain on py-evm. Each transaction is mined at once, in a block of its own."""

import json
import sqlite3
import time
from collections.abc import Iterator
from typing import Any

from eth.db.atomic import AtomicDB
from eth.db.backends.base import BaseDB
from eth.db.trie import make_trie_root_and_nodes
from eth.exceptions import Revert
from eth.vm.chain_context import ChainContext
from eth.vm.forks.prague import PragueVM
from eth.vm.forks.prague.blocks import PragueBlockHeader
from eth.vm.spoof import SpoofTransaction
from eth_utils.exceptions import ValidationError

from busproof_tools.chain.addresses import DEV_CHAIN_ID
from busproof_tools.chain.recursion import restore_recursion_limit

restore_recursion_limit()

GAS_LIMIT = 30_000_000
BASE_FEE_WEI = 10**9

_Header: Any = PragueBlockHeader
_VM: Any = PragueVM
_BALANCE_WEI = 10_000 * 10**18
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    CREATE TABLE state (key BLOB PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE blocks (
        number INTEGER PRIMARY KEY, hash TEXT UNIQUE, block TEXT NOT NULL,
        transaction_hash TEXT UNIQUE, "transaction" TEXT, receipt TEXT);
"""


class Refused(Exception):
    """A request that the chain turns down, in geth's words where clients look for them."""

    def __init__(self, message: str, code: int = -32000, data: str | None = None) -> None:
        super().__init__(message)
        self.code, self.data = code, data


class Clock:
    """The chain's time: the computer's, shifted. A frozen clock moves only when it is set."""

    def __init__(self, start_time: int | None, frozen: bool) -> None:
        self._frozen = frozen
        self._offset_s = 0.0
        self.pinned: int | None = None  # The time of the next block, exactly.
        if start_time is not None or frozen:
            self.set(int(time.time()) if start_time is None else start_time)

    def now(self) -> int:
        return int(self._offset_s + (0 if self._frozen else time.time()))

    def set(self, now: int) -> None:
        self._offset_s = now - (0 if self._frozen else time.time())
        self.pinned = None


class _StateTable(BaseDB):
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def __getitem__(self, key: bytes) -> bytes:
        row = self._database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        if row is None:
            raise KeyError(key)
        return bytes(row[0])

    def __setitem__(self, key: bytes, value: bytes) -> None:
        self._database.execute("REPLACE INTO state VALUES (?, ?)", (key, value))

    def __delitem__(self, key: bytes) -> None:
        self._database.execute("DELETE FROM state WHERE key = ?", (key,))


class DevChain:
    """Not safe for threads. Blocks, transactions and receipts are in their JSON-RPC form.

    Blocks may share a second, as on anvil, so a burst of transactions does not push time ahead.
    """

    def __init__(self, funded: list[bytes], clock: Clock) -> None:
        # A nameless database spills to disk, and vanishes even when the process is killed.
        self._database = sqlite3.connect("", check_same_thread=False, isolation_level=None)
        self._database.executescript(_SCHEMA)
        self._trie = AtomicDB(_StateTable(self._database))
        self.clock = clock
        header = _header(0, clock.now())
        state = self._state(header)
        for address in funded:
            state.set_balance(address, _BALANCE_WEI)
        self._seal(header, state)

    def close(self) -> None:
        self._database.close()

    @property
    def height(self) -> int:
        return int(self._database.execute("SELECT max(number) FROM blocks").fetchone()[0])

    def find(self, part: str, key: str, value: int | str) -> Any:
        """The `block`, `transaction` or `receipt` with this number, hash or transaction_hash."""
        query = f'SELECT "{part}" FROM blocks WHERE {key} = ?'
        row = self._database.execute(query, (value,)).fetchone()
        return json.loads(row[0]) if row and row[0] else None

    def logs(self, first: int, last: int) -> Iterator[dict[str, Any]]:
        query = "SELECT receipt FROM blocks WHERE number BETWEEN ? AND ? AND receipt NOT NULL"
        for (receipt,) in self._database.execute(query, (first, last)):
            yield from json.loads(receipt)["logs"]

    def pending_block(self) -> dict[str, Any]:
        return _block_json(self._next_header(), [])

    def state_at(self, number: int | None) -> Any:
        """The state after that block; for None, the latest, as the next block will find it."""
        if number is None:
            return self._state(self._next_header())
        block = self.find("block", "number", number)
        if block is None:
            raise Refused("header not found")
        root = bytes.fromhex(block["stateRoot"][2:])
        return self._state(_header(number, int(block["timestamp"], 16), state_root=root))

    def mine(self, state: Any = None) -> None:
        """A block without a transaction; with `state_at(None)`, changed, it keeps the changes."""
        header = self._next_header()
        self._seal(header, state or self._state(header))

    def undo(self, height: int) -> None:
        self._database.execute("DELETE FROM blocks WHERE number > ?", (height,))

    def send(self, raw: bytes) -> str:
        """Mine a signed transaction and return its hash."""
        try:
            transaction = _VM.get_transaction_builder().decode(raw)
            transaction.validate()
            sender = transaction.sender
        except Exception as error:  # The decoders share no base class.
            raise Refused(f"invalid transaction: {error}", -32602) from error
        header = self._next_header()
        state = self._state(header)
        _admit(transaction, state.get_nonce(sender), state.get_balance(sender))
        computation = _apply(state, transaction)
        receipt = _VM.make_receipt(header, transaction, computation, state)
        header = header.copy(
            gas_used=receipt.gas_used,
            bloom=receipt.bloom,
            transaction_root=make_trie_root_and_nodes((transaction,))[0],
            receipt_root=make_trie_root_and_nodes((receipt,))[0],
        )
        self._seal(header, state, transaction, computation)
        return _hex(transaction.hash)

    def call(self, sender: bytes, number: int | None, **fields: Any) -> tuple[bytes, int]:
        """Run a message (`to`, `value`, `data`, `gas`) for its output and the gas that it needs."""
        state = self.state_at(number)
        state.delta_balance(sender, fields["gas"] * BASE_FEE_WEI)  # A call pays for no gas.
        unsigned = _VM.create_unsigned_transaction(
            nonce=state.get_nonce(sender), gas_price=BASE_FEE_WEI, **fields
        )
        computation = _apply(state, SpoofTransaction(unsigned, from_=sender))
        if computation.is_success:
            spent = fields["gas"] - computation.get_gas_remaining()
            return computation.output, spent + computation.data_floor_gas
        if isinstance(computation.error, Revert):
            raise Refused("execution reverted", 3, _hex(computation.output))
        raise Refused(f"execution failed: {computation.error}")

    def _next_header(self) -> Any:
        parent = self.find("block", "number", self.height)
        now = self.clock.now() if self.clock.pinned is None else self.clock.pinned
        return _header(
            int(parent["number"], 16) + 1,
            max(now, int(parent["timestamp"], 16)),
            parent_hash=bytes.fromhex(parent["hash"][2:]),
            state_root=bytes.fromhex(parent["stateRoot"][2:]),
        )

    def _state(self, header: Any) -> Any:
        earlier = range(header.block_number - 1, max(header.block_number - 257, -1), -1)
        hashes = (bytes.fromhex(self.find("block", "number", n)["hash"][2:]) for n in earlier)
        return _VM.build_state(self._trie, header, ChainContext(DEV_CHAIN_ID), hashes)

    def _seal(self, header: Any, state: Any, signed: Any = None, computation: Any = None) -> None:
        state.persist()
        header = header.copy(state_root=state.state_root)
        block = _block_json(header, [_hex(signed.hash)] if signed else [])
        row = [header.block_number, block["hash"], json.dumps(block), None, None, None]
        if signed:
            transaction = _transaction_json(signed, block)
            receipt = _receipt_json(transaction, computation, block)
            row[3:] = transaction["hash"], json.dumps(transaction), json.dumps(receipt)
        self._database.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?)", row)
        if self.clock.pinned is not None:
            self.clock.set(self.clock.pinned)


def _header(number: int, timestamp: int, **fields: bytes) -> Any:
    return _Header(
        0, number, GAS_LIMIT, timestamp, nonce=bytes(8), base_fee_per_gas=BASE_FEE_WEI, **fields
    )


def _admit(transaction: Any, nonce: int, balance_wei: int) -> None:
    cost_wei = transaction.gas * transaction.max_fee_per_gas + transaction.value
    for failed, message in (
        (transaction.chain_id not in (None, DEV_CHAIN_ID), "invalid chain id"),
        (transaction.nonce < nonce, "nonce too low"),
        (transaction.nonce > nonce, "nonce too high"),
        (transaction.gas > GAS_LIMIT, "exceeds block gas limit"),
        (transaction.max_fee_per_gas < BASE_FEE_WEI, "max fee per gas less than block base fee"),
        (cost_wei > balance_wei, "insufficient funds for gas * price + value"),
    ):
        if failed:
            raise Refused(message)


def _apply(state: Any, transaction: Any) -> Any:
    try:
        computation = state.apply_transaction(transaction)
    except ValidationError as error:
        poor = "balance" in str(error).lower() or "afford" in str(error)
        raise Refused(f"insufficient funds: {error}" if poor else str(error)) from error
    if computation.data_floor_gas > computation.get_gas_remaining() + computation.get_gas_refund():
        raise Refused("intrinsic gas too low")  # py-evm leaves the calldata floor unchecked.
    return computation


def _hex(data: bytes) -> str:
    return "0x" + data.hex()


def _block_json(header: Any, transactions: list[str]) -> dict[str, Any]:
    return {
        "number": hex(header.block_number),
        "hash": _hex(header.hash),
        "parentHash": _hex(header.parent_hash),
        "timestamp": hex(header.timestamp),
        "miner": _hex(header.coinbase),
        "nonce": _hex(header.nonce),
        "mixHash": _hex(header.mix_hash),
        "sha3Uncles": _hex(header.uncles_hash),
        "stateRoot": _hex(header.state_root),
        "transactionsRoot": _hex(header.transaction_root),
        "receiptsRoot": _hex(header.receipt_root),
        "logsBloom": _hex(header.bloom.to_bytes(256)),
        "difficulty": "0x0",
        "extraData": "0x",
        "gasLimit": hex(header.gas_limit),
        "gasUsed": hex(header.gas_used),
        "baseFeePerGas": hex(header.base_fee_per_gas),
        "transactions": transactions,
        "uncles": [],
    }


def _transaction_json(signed: Any, block: dict[str, Any]) -> dict[str, Any]:
    price_wei = min(signed.max_fee_per_gas, BASE_FEE_WEI + signed.max_priority_fee_per_gas)
    return {
        "hash": _hex(signed.hash),
        "blockHash": block["hash"],
        "blockNumber": block["number"],
        "transactionIndex": "0x0",
        "type": hex(signed.type_id or 0),
        "chainId": hex(DEV_CHAIN_ID),
        "from": _hex(signed.sender),
        "to": _hex(signed.to) if signed.to else None,
        "nonce": hex(signed.nonce),
        "value": hex(signed.value),
        "input": _hex(signed.data),
        "gas": hex(signed.gas),
        "gasPrice": hex(price_wei),
        "maxFeePerGas": hex(signed.max_fee_per_gas),
        "maxPriorityFeePerGas": hex(signed.max_priority_fee_per_gas),
        "accessList": [
            {"address": _hex(address), "storageKeys": [_hex(slot.to_bytes(32)) for slot in slots]}
            for address, slots in signed.access_list
        ],
        "v": hex(signed.y_parity if signed.type_id else signed.v),
        "r": hex(signed.r),
        "s": hex(signed.s),
    }


def _receipt_json(sent: dict[str, Any], computation: Any, block: dict[str, Any]) -> dict[str, Any]:
    place = {key: sent[key] for key in ("blockHash", "blockNumber", "transactionIndex")}
    place["transactionHash"] = sent["hash"]
    logs = [
        {
            "address": _hex(address),
            "topics": [_hex(topic.to_bytes(32)) for topic in topics],
            "data": _hex(data),
            "logIndex": hex(index),
            "removed": False,
            **place,
        }
        for index, (address, topics, data) in enumerate(computation.get_log_entries())
    ]
    return {
        **place,
        **{key: sent[key] for key in ("type", "from", "to")},
        "status": hex(computation.is_success),
        "contractAddress": None if sent["to"] else _hex(computation.msg.storage_address),
        "gasUsed": block["gasUsed"],
        "cumulativeGasUsed": block["gasUsed"],
        "effectiveGasPrice": sent["gasPrice"],
        "logs": logs,
        "logsBloom": block["logsBloom"],
    }
