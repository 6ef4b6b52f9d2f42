"""The embedded chain's JSON-RPC: what web3 clients and wallets use, and anvil's time controls."""

import json
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import count
from typing import Any

from eth_utils.address import to_checksum_address
from flask import Flask, Response, request

from busproof import __version__
from busproof_tools.chain.addresses import DEV_CHAIN_ID
from busproof_tools.chain.keys import DEV_ACCOUNTS, dev_account
from busproof_tools.node.cors import allow_any_origin
from busproof_tools.node.evm import BASE_FEE_WEI, GAS_LIMIT, Clock, DevChain, Refused
from busproof_tools.serving import serving

_BODY_BYTES_MAX = 8 << 20
_BATCH_MAX = 1000
_LOGS_MAX = 10_000
_FILTERS_MAX = 1000
_BLOCKS_AT_ONCE_MAX = 10_000
_TIME_MAX = 1 << 36
_TIP_WEI = 10**9
_log = logging.getLogger(__name__)


@contextmanager
def serve_dev_chain(
    port: int = 0, host: str = "127.0.0.1", *, start_time: int | None = None, frozen: bool = False
) -> Iterator[str]:
    """Serve an empty chain and yield its URL. A frozen one's time moves only by evm_* calls."""
    funded = [bytes.fromhex(dev_account(number).address[2:]) for number in range(DEV_ACCOUNTS)]
    with closing(DevChain(funded, Clock(start_time, frozen))) as chain:
        application = _application(_Methods(chain))
        with serving(application, host, port, max_request_body_size=_BODY_BYTES_MAX) as url:
            yield url


def _application(methods: "_Methods") -> Flask:
    application = allow_any_origin(Flask(__name__))

    @application.post("/")
    def rpc() -> Response:
        answer: Any
        try:
            body = json.loads(request.get_data())
        except (ValueError, RecursionError):
            answer = _failure(None, Refused("parse error", -32700))
        else:
            is_batch = isinstance(body, list) and 0 < len(body) <= _BATCH_MAX
            answer = [methods.answer(call) for call in body] if is_batch else methods.answer(body)
        return Response(json.dumps(answer), mimetype="application/json")

    return application


def _failure(call_id: Any, refusal: Refused) -> dict[str, Any]:
    error = {"code": refusal.code, "message": str(refusal)}
    data = {} if refusal.data is None else {"data": refusal.data}
    return {"jsonrpc": "2.0", "id": call_id, "error": error | data}


def _number(value: int | str, below: int = 1 << 256) -> int:
    number = value if isinstance(value, int) else int(value, 0)
    if not 0 <= number < below:
        raise ValueError(f"{number} is out of range")
    return number


def _bytes(text: str) -> bytes:
    return bytes.fromhex(text.removeprefix("0x"))


def _address(text: str) -> bytes:
    if len(address := _bytes(text)) != 20:
        raise ValueError("an address has 20 bytes")
    return address


def _matches(wanted: str | list[str] | None, value: str | None) -> bool:
    choices = [wanted] if isinstance(wanted, str) else wanted
    return not choices or value in [choice.lower() for choice in choices]


class _Methods:
    def __init__(self, chain: DevChain) -> None:
        self._chain = chain
        self._lock = threading.Lock()
        self._filters: dict[str, tuple[dict[str, Any] | None, int]] = {}
        self._filter_numbers = count(1)
        self._table = self._reading() | self._sending() | self._controls()

    def answer(self, call: Any) -> dict[str, Any]:
        if not isinstance(call, dict) or not isinstance(call.get("method"), str):
            return _failure(None, Refused("invalid request", -32600))
        call_id, method = call.get("id"), self._table.get(call["method"])
        if method is None:
            return _failure(call_id, Refused(f"no such method: {call['method'][:80]}", -32601))
        try:
            with self._lock:
                result = method(*call.get("params") or ())
        except Refused as refusal:
            return _failure(call_id, refusal)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            return _failure(call_id, Refused(f"invalid params: {error}", -32602))
        except Exception as error:
            _log.exception("%s failed", call["method"])
            return _failure(call_id, Refused(f"internal error: {error}", -32603))
        return {"jsonrpc": "2.0", "id": call_id, "result": result}

    def _reading(self) -> dict[str, Callable[..., Any]]:
        find, state = self._chain.find, self._state
        return {
            "web3_clientVersion": lambda: f"busproof/{__version__}",
            "net_version": lambda: str(DEV_CHAIN_ID),
            "net_listening": lambda: True,
            "eth_chainId": lambda: hex(DEV_CHAIN_ID),
            "eth_syncing": lambda: False,
            "eth_blockNumber": lambda: hex(self._chain.height),
            "eth_getBlockByNumber": self._block_by_number,
            "eth_getBlockByHash": lambda key, full=False: self._block("hash", key.lower(), full),
            "eth_getTransactionByHash": lambda key: find(
                "transaction", "transaction_hash", key.lower()
            ),
            "eth_getTransactionReceipt": lambda key: find(
                "receipt", "transaction_hash", key.lower()
            ),
            "eth_getBalance": lambda who, at=None: hex(state(at).get_balance(_address(who))),
            "eth_getTransactionCount": lambda who, at=None: hex(state(at).get_nonce(_address(who))),
            "eth_getCode": lambda who, at=None: "0x" + state(at).get_code(_address(who)).hex(),
            "eth_getStorageAt": lambda who, slot, at=None: (
                f"0x{state(at).get_storage(_address(who), _number(slot)):064x}"
            ),
            "eth_call": lambda message, at=None: "0x" + self._call(message, at)[0].hex(),
            "eth_getLogs": self._logs,
            "eth_newFilter": self._new_filter,
            "eth_newBlockFilter": lambda: self._new_filter(None),
            "eth_getFilterChanges": self._filter_changes,
            "eth_getFilterLogs": lambda key: self._logs(self._filter(key)[0] or {}),
            "eth_uninstallFilter": lambda key: self._filters.pop(key, None) is not None,
        }

    def _sending(self) -> dict[str, Callable[..., Any]]:
        return {
            "eth_accounts": lambda: [dev_account(n).address for n in range(DEV_ACCOUNTS)],
            "eth_gasPrice": lambda: hex(BASE_FEE_WEI + _TIP_WEI),
            "eth_maxPriorityFeePerGas": lambda: hex(_TIP_WEI),
            "eth_feeHistory": self._fee_history,
            "eth_estimateGas": lambda message, at=None: hex(self._estimate(message, at)),
            "eth_sendRawTransaction": lambda raw: self._chain.send(_bytes(raw)),
            "eth_sendTransaction": self._sign_and_send,
        }

    def _controls(self) -> dict[str, Callable[..., Any]]:
        table: dict[str, Callable[..., Any]] = {
            "evm_mine": self._mine_at,
            "evm_increaseTime": self._increase_time,
            "evm_setTime": lambda when: self._chain.clock.set(self._not_past(when)),
            "evm_setNextBlockTimestamp": self._pin_time,
            "evm_snapshot": lambda: hex(self._chain.height),
            "evm_revert": self._revert,
        }
        for prefix in ("anvil", "hardhat"):
            table[f"{prefix}_mine"] = self._mine_many
            table[f"{prefix}_setCode"] = lambda who, code: self._set("code", who, _bytes(code))
            table[f"{prefix}_setBalance"] = lambda who, wei: self._set("balance", who, _number(wei))
        return table

    def _height(self, tag: Any) -> int:
        if tag in (None, "latest", "pending", "safe", "finalized"):
            return self._chain.height
        return 0 if tag == "earliest" else _number(tag, 1 << 63)

    def _state(self, tag: Any) -> Any:
        return self._chain.state_at(self._height(tag))

    def _block_by_number(self, tag: Any, full: bool = False) -> Any:
        if tag == "pending":
            return self._chain.pending_block()
        return self._block("number", self._height(tag), full)

    def _block(self, key: str, value: int | str, full: bool) -> Any:
        block = self._chain.find("block", key, value)
        if block and full and block["transactions"]:
            block["transactions"] = [self._chain.find("transaction", key, value)]
        return block

    def _call(self, message: dict[str, Any], tag: Any) -> tuple[bytes, int]:
        return self._chain.call(
            _address(message.get("from") or "00" * 20),
            None if tag in (None, "latest", "pending") else self._height(tag),
            to=_address(message["to"]) if message.get("to") else b"",
            value=_number(message.get("value") or 0),
            data=_bytes(message.get("data") or message.get("input") or ""),
            gas=min(_number(message.get("gas") or GAS_LIMIT), GAS_LIMIT),
        )

    def _estimate(self, message: dict[str, Any], tag: Any = None) -> int:
        """What the message spends, raised until it runs: inner calls must leave gas unspent."""
        gas = self._call(message | {"gas": GAS_LIMIT}, tag)[1]
        while gas < GAS_LIMIT:
            try:
                self._call(message | {"gas": gas}, tag)
                break
            except Refused:
                gas += gas // 8
        return min(gas, GAS_LIMIT)

    def _sign_and_send(self, message: dict[str, Any]) -> str:
        sender = to_checksum_address(message["from"])
        accounts = (dev_account(number) for number in range(DEV_ACCOUNTS))
        account = next((account for account in accounts if account.address == sender), None)
        if account is None:
            raise Refused("unknown account")
        transaction: dict[str, Any] = {
            "chainId": DEV_CHAIN_ID,
            "nonce": _number(message.get("nonce", self._state(None).get_nonce(_address(sender)))),
            "gas": _number(message.get("gas") or self._estimate(message)),
            "gasPrice": BASE_FEE_WEI + _TIP_WEI,
            "value": _number(message.get("value") or 0),
            "data": message.get("data") or message.get("input") or "0x",
        } | ({"to": to_checksum_address(message["to"])} if message.get("to") else {})
        return self._chain.send(bytes(account.sign_transaction(transaction).raw_transaction))

    def _fee_history(self, blocks: Any, newest: Any, percentiles: Any = None) -> dict[str, Any]:
        last = min(self._height(newest), self._chain.height)
        numbers = range(max(last - min(_number(blocks), 1024) + 1, 0), last + 1)
        used = [int(self._chain.find("block", "number", n)["gasUsed"], 16) for n in numbers]
        return {
            "oldestBlock": hex(numbers.start),
            "baseFeePerGas": [hex(BASE_FEE_WEI)] * (len(numbers) + 1),
            "gasUsedRatio": [gas / GAS_LIMIT for gas in used],
            "reward": [[hex(_TIP_WEI)] * len((percentiles or [])[:100])] * len(numbers),
        }

    def _logs(self, wanted: dict[str, Any]) -> list[dict[str, Any]]:
        first, last = self._height(wanted.get("fromBlock")), self._height(wanted.get("toBlock"))
        if wanted.get("blockHash"):
            block = self._chain.find("block", "hash", wanted["blockHash"].lower())
            if block is None:
                raise Refused("unknown block")
            first = last = int(block["number"], 16)
        found = []
        for log in self._chain.logs(first, last):
            topics = zip(wanted.get("topics") or (), [*log["topics"], *[None] * 4], strict=False)
            if all(_matches(*pair) for pair in [(wanted.get("address"), log["address"]), *topics]):
                found.append(log)
            if len(found) > _LOGS_MAX:
                raise Refused(f"query returned more than {_LOGS_MAX} results", -32005)
        return found

    def _new_filter(self, wanted: dict[str, Any] | None) -> str:
        if len(self._filters) >= _FILTERS_MAX:
            del self._filters[next(iter(self._filters))]
        key = hex(next(self._filter_numbers))
        self._filters[key] = wanted, self._chain.height
        return key

    def _filter(self, key: str) -> tuple[dict[str, Any] | None, int]:
        if key not in self._filters:
            raise Refused("filter not found")
        return self._filters[key]

    def _filter_changes(self, key: str) -> list[Any]:
        (wanted, seen), height = self._filter(key), self._chain.height
        self._filters[key] = wanted, height
        if wanted is not None:
            return self._logs(wanted | {"fromBlock": seen + 1})
        return [self._block("number", n, False)["hash"] for n in range(seen + 1, height + 1)]

    def _not_past(self, when: Any) -> int:
        wanted = _number(when, _TIME_MAX)
        latest = int(self._block_by_number("latest")["timestamp"], 16)
        if wanted < latest:
            raise Refused(f"timestamp {wanted} is before the latest block's, {latest}")
        return wanted

    def _pin_time(self, when: Any) -> None:
        self._chain.clock.pinned = self._not_past(when)

    def _increase_time(self, seconds: Any) -> int:
        now = int(self._chain.pending_block()["timestamp"], 16)
        self._chain.clock.set(self._not_past(now + _number(seconds)))
        return _number(seconds)

    def _mine_at(self, when: Any = None) -> str:
        if when := when.get("timestamp") if isinstance(when, dict) else when:
            self._pin_time(when)
        self._chain.mine()
        return "0x0"

    def _mine_many(self, blocks: Any = 1, interval_s: Any = None) -> None:
        for _ in range(_number(blocks, _BLOCKS_AT_ONCE_MAX + 1)):
            if interval_s:
                self._increase_time(interval_s)
            self._chain.mine()

    def _revert(self, snapshot: Any) -> bool:
        exists = _number(snapshot, 1 << 63) <= self._chain.height
        self._chain.undo(_number(snapshot))
        return exists

    def _set(self, field: str, address: str, value: bytes | int) -> None:
        state = self._chain.state_at(None)
        getattr(state, f"set_{field}")(_address(address), value)
        self._chain.mine(state)
