"""The node's public HTTP endpoints: /graphql, /inspect and /healthz."""

from typing import Any

import msgspec
from flask import Flask, Response, request
from msgspec import Struct
from werkzeug.routing import PathConverter

from busproof.wire.envelope import Input
from busproof_tools.chain.rollup import Rollup
from busproof_tools.node.cors import allow_any_origin
from busproof_tools.node.machine import Machine, Unavailable
from busproof_tools.node.store import Store
from busproof_tools.node.v1.claims import Claims
from busproof_tools.node.v1.reader import run_query
from busproof_tools.node.version import Conduct

_INSPECT_BYTES_MAX = 1_048_576
_HINT = """POST a JSON body here, such as
{"query": "{ notices(last: 5) { edges { node { payload } } } }"}
"""


class _Query(Struct, rename="camel"):
    query: str
    variables: dict[str, Any] | None = None
    operation_name: str | None = None


class _AnyText(PathConverter):
    regex = "(?s:.*)"
    part_isolating = False


def conduct(_: Rollup) -> Conduct:
    def metadata(item: Input) -> dict[str, Any]:
        return {
            "msg_sender": item.sender,
            "epoch_index": 0,
            "input_index": item.index,
            "block_number": item.block_number,
            "timestamp": item.timestamp,
        }

    return Conduct(
        metadata,
        body_bytes_max=2_097_152,
        keeps_rejected_reports=True,
        survives_failure=True,
        takes_vouchers=True,
    )


class Front:
    label, path = "GraphQL", "/graphql"

    def __init__(self, store: Store, rollup: Rollup, machine: Machine) -> None:
        self.claims = Claims(store, rollup)
        self._store, self._machine = store, machine

    def application(self) -> Flask:
        return _application(self._store, self._machine, self.claims)


def _application(store: Store, machine: Machine, claims: Claims) -> Flask:
    application = allow_any_origin(Flask(__name__, static_folder=None))
    application.url_map.converters["text"] = _AnyText
    application.url_map.merge_slashes = False

    @application.get("/healthz")
    def health() -> Response:
        return _text("", 200)

    @application.get("/graphql")
    def hint() -> Response:
        return _text(_HINT, 200)

    @application.post("/graphql")
    def graphql() -> Response:
        if not request.is_json:
            return _text("Content type error", 400)
        try:
            asked = msgspec.json.decode(request.get_data(), type=_Query)
        except (ValueError, RecursionError) as error:
            return _text(f"Json deserialize error: {error}", 400)
        return _json(run_query(store, claims, asked.query, asked.variables, asked.operation_name))

    @application.get("/inspect/<text:payload>")
    def inspect_path(payload: str) -> Response:
        query = b"?" + request.query_string if request.query_string else b""
        return _inspect(machine, payload.encode() + query)

    @application.post("/inspect")
    def inspect_body() -> Response:
        if len(payload := request.get_data()) > _INSPECT_BYTES_MAX:
            return _text("payload reached size limit", 413)
        return _inspect(machine, payload)

    return application


def _inspect(machine: Machine, payload: bytes) -> Response:
    try:
        answer, processed = machine.inspect(payload)
    except Unavailable as error:
        return _text(f"Failed to connect to server manager: {error}", 502)
    exception = None if answer.exception is None else "0x" + answer.exception.hex()
    return _json(
        {
            "status": answer.status.title().replace("_", ""),
            "exception_payload": exception,
            "reports": [{"payload": "0x" + report.hex()} for report in answer.reports],
            "processed_input_count": processed,
        }
    )


def _json(body: dict[str, Any]) -> Response:
    return Response(msgspec.json.encode(body), mimetype="application/json")


def _text(text: str, status: int) -> Response:
    return Response(text, status, mimetype="text/plain")
