"""The JSON-RPC of a Rollups 2.0 node, over the store: its application, inputs, outputs, reports.

The store keeps no transaction's hash and no `prev_randao`, and there is no machine to hash, so
those read as zero or null. Epochs, withdrawals and tournaments are not served.
"""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec
from eth_hash.auto import keccak
from eth_utils.address import to_checksum_address
from msgspec import Meta, Struct, field

from busproof_client import calls
from busproof_client.v2 import NOT_FOUND, REPLY_TOO_LARGE, UNKNOWN_APPLICATION
from busproof_tools.chain import addresses
from busproof_tools.chain.rollup import Rollup
from busproof_tools.node.machine import Machine
from busproof_tools.node.store import OutputKind, Store
from busproof_tools.node.v2.claims import StagedClaims

NAME = "busproof"
NODE_VERSION = "2.0.0-alpha.14"
INSPECTS_MAX = 10

_LIMIT_USUAL, _LIMIT_MAX = 50, 10_000
_LOADED_BYTES_MAX = 5 << 20
_ZERO_HASH = "0x" + "00" * 32
_SCANS = ("epoch", "input", "output", "tournament", "foreclose")
_Index = Annotated[str, Meta(pattern="^0x[0-9a-fA-F]{1,15}$")] | None
_Count = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
_Item = dict[str, Any]


class RpcError(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


class _Parameters(Struct, forbid_unknown_fields=True):
    """A filter that is not served is refused, as to ignore it would give a wrong answer."""

    application: str = ""
    input_index: _Index = None
    output_index: _Index = None
    report_index: _Index = None
    output_type: str | None = None
    first: _Index = field(default=None, name="from")
    to: _Index = None
    limit: _Count = 0
    offset: _Count = 0
    descending: bool = False


class Reader:
    def __init__(self, store: Store, rollup: Rollup, machine: Machine, claims: StagedClaims):
        self._store, self._machine, self._claims = store, machine, claims
        self._chain_id, self._dapp = rollup.chain.id, rollup.dapp.address
        self._fixed = _fixed_fields(rollup, claims)
        self._methods: dict[str, Callable[[_Parameters], _Item]] = {
            "getApplication": lambda _: {"data": self._application()},
            "getProcessedInputCount": lambda _: {"data": hex(store.processed_count())},
            "getLastAcceptedEpochIndex": self._last_accepted_epoch,
            "getInput": lambda p: _one(p.input_index, self._inputs(), self._input),
            "getOutput": lambda p: _one(p.output_index, store.positions("notice"), self._output),
            "getReport": lambda p: _one(p.report_index, store.positions("report"), self._report),
            "listInputs": lambda p: _page(p, self._inputs(), self._input),
            "listOutputs": lambda p: _page(p, self._positions("notice", p), self._output),
            "listReports": lambda p: _page(p, self._positions("report", p), self._report),
        }

    def runs(self, application: str) -> bool:
        return application.lower() in (NAME, self._dapp.lower())

    def call(self, method: str, given: Any) -> _Item:
        """The result. Raises RpcError."""
        name = method.removeprefix("cartesi_") if method.startswith("cartesi_") else ""
        if name == "getNodeInfo":
            info = {"chain_id": hex(self._chain_id), "version": NODE_VERSION}
            return {"data": info | {"default_block": "LATEST"}}
        if name not in (*self._methods, "listApplications"):
            raise RpcError(-32601, "Method not found")
        try:
            parameters = msgspec.convert(given or {}, _Parameters)
        except msgspec.ValidationError as error:
            raise RpcError(-32602, f"Invalid parameters: {error}") from None
        with self._store.unchanging():
            if name == "listApplications":
                return _page(parameters, range(1), lambda _: self._application())
            if not re.fullmatch("[a-z0-9_-]+|0x[0-9a-fA-F]{40}", parameters.application):
                raise RpcError(-32602, "Invalid application identifier")
            if not self.runs(parameters.application):
                raise RpcError(UNKNOWN_APPLICATION, "Application not found")
            return self._methods[name](parameters)

    def status(self) -> tuple[str, str | None]:
        """The application's, and the reason for it."""
        if self._store.last_failure():
            return "GUEST_EXCEPTION", f"input {self._store.processed_count() - 1} ended the machine"
        return ("FAILED", self._machine.overrun) if self._machine.overrun else ("OK", None)

    def _application(self) -> _Item:
        read, (status, reason) = self._store.last_checkpoint(), self.status()
        scanned = hex(read.block_number if read else 0)
        return self._fixed | {
            "status": status,
            "reason": reason,
            **{f"last_{scan}_check_block": scanned for scan in _SCANS},
            "processed_inputs": hex(self._store.processed_count()),
            "foreclose_block": hex(self._claims.foreclosed_in),
        }

    def _last_accepted_epoch(self, _: _Parameters) -> _Item:
        if (epoch := self._claims.accepted_epoch()) is None:
            raise RpcError(NOT_FOUND, "Epoch not found")
        return {"data": hex(epoch)}

    def _inputs(self) -> range:
        return range(self._store.input_count())

    def _positions(self, kind: OutputKind, asked: _Parameters) -> range:
        if asked.output_type not in (None, _hex(calls.NOTICE)):
            return range(0)
        return self._store.positions(
            kind, int(asked.input_index, 16) if asked.input_index else None
        )

    def _input(self, index: int) -> _Item:
        item, status = self._store.input(index), self._store.status(index)
        if item is None:
            raise RpcError(NOT_FOUND, "Input not found")
        decoded = {
            "chain_id": hex(self._chain_id),
            "application_contract": self._dapp,
            "sender": to_checksum_address(item.sender),
            "block_number": hex(item.block_number),
            "block_timestamp": hex(item.timestamp),
            "prev_randao": "0x0",
            "index": hex(index),
            "payload": _hex(item.payload),
        }
        return self._origin(index) | {
            "index": hex(index),
            "block_number": hex(item.block_number),
            "raw_data": _hex(calls.wrap_input(item, self._chain_id, self._dapp)),
            "decoded_data": decoded,
            "status": "NONE" if status == "UNPROCESSED" else status,
            "exception_data": "0x" if status == "EXCEPTION" else None,
            "machine_hash": None,
            "tx_buffer_data_block": None,
            "transaction_hash": _ZERO_HASH,
            "log_index": "0x0",
        }

    def _output(self, position: int) -> _Item:
        (output,) = self._store.outputs("notice", range(position, position + 1))
        wrapped = calls.wrap_notice(output.payload)
        siblings = self._claims.siblings(position, self._store.block_of(output.input))
        return self._origin(output.input) | {
            "input_index": hex(output.input),
            "index": hex(position),
            "raw_data": _hex(wrapped),
            "decoded_data": {"type": "Notice", "payload": _hex(output.payload)},
            "hash": _hex(keccak(wrapped)) if siblings else None,
            "output_hashes_siblings": list(map(_hex, siblings)) if siblings else None,
            "execution_transaction_hash": None,
        }

    def _report(self, position: int) -> _Item:
        (report,) = self._store.outputs("report", range(position, position + 1))
        place = {"input_index": hex(report.input), "index": hex(position)}
        return self._origin(report.input) | place | {"raw_data": _hex(report.payload)}

    def _origin(self, input_index: int) -> _Item:
        epoch = self._claims.epoch_of(self._store.block_of(input_index))
        return {"epoch_index": hex(epoch)} | _times(self._store.time_of(input_index))


def _one(index: str | None, rows: range, load: Callable[[int], _Item]) -> _Item:
    if index is None:
        raise RpcError(-32602, "Invalid parameters: the index is missing")
    if int(index, 16) not in rows:
        raise RpcError(NOT_FOUND, "Not found")
    return {"data": load(int(index, 16))}


def _page(asked: _Parameters, rows: range, load: Callable[[int], _Item]) -> _Item:
    first = max(rows.start, int(asked.first or "0x0", 16))
    rows = range(first, min(rows.stop, int(asked.to, 16) + 1) if asked.to else rows.stop)
    limit, items, loaded_bytes = min(asked.limit or _LIMIT_USUAL, _LIMIT_MAX), [], 0
    for row in rows[:: -1 if asked.descending else 1][asked.offset :][:limit]:
        items.append(item := load(row))
        loaded_bytes += len(item.get("raw_data", "")) // 2
        if loaded_bytes > _LOADED_BYTES_MAX:
            raise RpcError(REPLY_TOO_LARGE, "Response size limit exceeded")
    pagination = {"total_count": len(rows), "limit": limit, "offset": asked.offset}
    return {"data": items, "pagination": pagination}


def _fixed_fields(rollup: Rollup, claims: StagedClaims) -> _Item:
    dapp, authority, times = rollup.dapp, claims.authority, _times(0)
    sizes = "log2_leaves_per_account", "log2_max_num_of_accounts", "accounts_drive_start_index"
    withdrawals = {
        "guardian": dapp.read("getGuardian()", "address"),
        **dict.fromkeys(sizes, "0x0"),
        "withdrawal_output_builder": addresses.NOBODY,
    }
    limits = [
        f"{request}_{bound}_{unit}"
        for request in ("advance", "inspect")
        for bound in ("inc", "max")
        for unit in ("cycles", "deadline")
    ]
    execution = dict.fromkeys((*limits, "load_deadline", "store_deadline", "fast_deadline"), "0x0")
    return times | {
        "name": NAME,
        "iapplication_address": dapp.address.lower(),
        "iconsensus_address": authority.contract.address.lower(),
        "iinputbox_address": rollup.input_box.address.lower(),
        "iinputbox_block": hex(claims.first_block),
        "template_hash": _hex(dapp.read("getTemplateHash()", "bytes32")),
        "epoch_length": hex(authority.epoch_blocks or 0),
        "claim_staging_period": hex(authority.staging_blocks),
        "withdrawal_config": withdrawals,
        "consensus_type": "AUTHORITY" if authority.epoch_blocks else "PRT",
        "enabled": True,
        "last_accounts_drive_proved_check_block": "0x0",
        "last_withdrawal_check_block": "0x0",
        "foreclose_transaction": _ZERO_HASH,
        "accounts_drive_proved_block": "0x0",
        "accounts_drive_proved_transaction": _ZERO_HASH,
        "accounts_drive_merkle_root": _ZERO_HASH,
        "execution_parameters": times
        | execution
        | {"snapshot_policy": "NONE", "max_concurrent_inspects": INSPECTS_MAX},
    }


def _times(timestamp: int) -> _Item:
    text = f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%dT%H:%M:%SZ}"
    return {"created_at": text, "updated_at": text}


def _hex(data: bytes) -> str:
    return "0x" + data.hex()
