"""The node's public HTTP endpoints: /rpc, /inspect/APPLICATION, /livez and /readyz.

They share one port, as they do behind the proxy of `cartesi run`.
"""

import threading
from typing import Any

import msgspec
from flask import Flask, Response, request

from busproof.wire.envelope import Input
from busproof_client.v2 import REPLY_TOO_LARGE
from busproof_tools.chain.rollup import Rollup
from busproof_tools.node.machine import Machine, Unavailable
from busproof_tools.node.store import Store
from busproof_tools.node.v2.claims import StagedClaims
from busproof_tools.node.v2.reader import INSPECTS_MAX, Reader, RpcError
from busproof_tools.node.version import Conduct

_REQUEST_BYTES_MAX = 1 << 20
_REPLY_BYTES_MAX = 10 << 20
_BATCH_CALLS_MAX = 100
_INSPECT_STATUSES = {"ACCEPTED": "Accepted", "REJECTED": "Rejected", "EXCEPTION": "Exception"}


def conduct(rollup: Rollup) -> Conduct:
    chain_id, dapp = rollup.chain.id, rollup.dapp.address.lower()

    def metadata(item: Input) -> dict[str, Any]:
        return {
            "chain_id": chain_id,
            "app_contract": dapp,
            "msg_sender": item.sender,
            "block_number": item.block_number,
            "block_timestamp": item.timestamp,
            "prev_randao": "0x" + "00" * 32,
            "input_index": item.index,
        }

    return Conduct(
        metadata,
        body_bytes_max=2 * 2_097_056 + len('{"payload": "0x"}'),  # The largest notice, in hex.
        keeps_rejected_reports=False,
        survives_failure=False,
        takes_vouchers=False,  # The real one does, but busproof makes none.
    )


class Front:
    label, path = "JSON-RPC", "/rpc"

    def __init__(self, store: Store, rollup: Rollup, machine: Machine) -> None:
        self.claims = StagedClaims(store, rollup)
        self._machine = machine
        self._reader = Reader(store, rollup, machine, self.claims)
        self._inspects = threading.Semaphore(INSPECTS_MAX)

    def application(self) -> Flask:
        application = Flask(__name__, static_folder=None)
        for path in ("/livez", "/readyz"):
            application.add_url_rule(path, path, lambda: _text("", 200))
        application.add_url_rule("/rpc", view_func=self._rpc, methods=["POST"])
        application.add_url_rule("/inspect/<name>", view_func=self._inspect, methods=["POST"])
        return application

    def _rpc(self) -> Response:
        if len(data := request.get_data()) > _REQUEST_BYTES_MAX:
            return _text("Payload too large", 413)
        try:
            body = msgspec.json.decode(data)
        except (ValueError, RecursionError):
            return _json(_failure(None, RpcError(-32700, "Parse error")))
        if not isinstance(body, list):
            return _json(self._answer(body, _REPLY_BYTES_MAX))
        if not 0 < len(body) <= _BATCH_CALLS_MAX:
            return _json(_failure(None, RpcError(-32040, "Invalid batch size")))
        answers: list[bytes] = []
        for call in body:
            answers.append(self._answer(call, _REPLY_BYTES_MAX - sum(map(len, answers))))
        return _json(b"[" + b",".join(answers) + b"]")

    def _answer(self, call: Any, bytes_max: int) -> bytes:
        if not isinstance(call, dict) or not isinstance(call.get("method"), str):
            return _failure(None, RpcError(-32600, "Invalid request"))
        try:
            result = self._reader.call(call["method"], call.get("params"))
            answer = msgspec.json.encode({"jsonrpc": "2.0", "id": call.get("id"), "result": result})
            if len(answer) > bytes_max:
                raise RpcError(REPLY_TOO_LARGE, "Response size limit exceeded")
        except RpcError as error:
            return _failure(call.get("id"), error)
        return answer

    def _inspect(self, name: str) -> Response:
        if not self._reader.runs(name):
            return _text("Application not found", 404)
        if self.claims.foreclosed_in or self._reader.status()[0] != "OK":
            return _text("Machine not ready", 503)
        if not self._inspects.acquire(blocking=False):
            return _text("Application inspect at capacity", 503)
        try:
            answer, processed = self._machine.inspect(request.get_data())
        except Unavailable:
            return _text("Machine not ready", 503)
        finally:
            self._inspects.release()
        reply = {
            "status": _INSPECT_STATUSES.get(answer.status, "Failed"),
            "reports": [{"payload": "0x" + report.hex()} for report in answer.reports],
            "processed_input_count": processed,
        }
        return _json(msgspec.json.encode(reply))


def _failure(call_id: Any, error: RpcError) -> bytes:
    details = {"code": error.code, "message": str(error)}
    return msgspec.json.encode({"jsonrpc": "2.0", "id": call_id, "error": details})


def _json(body: bytes) -> Response:
    return Response(body, mimetype="application/json")


def _text(text: str, status: int) -> Response:
    return Response(text, status, mimetype="text/plain")
