"""The rollup HTTP API: the only module that talks to the outside."""

import http.client
import json
from typing import Any
from urllib.parse import urlsplit

from busproof.app import App
from busproof.wire.envelope import Input, Outcome


class RollupError(Exception):
    """The rollup server cannot be reached, or broke its protocol."""


def serve(app: App, url: str) -> None:
    """Answer requests for as long as the server sends them."""
    status = "accept"
    while True:
        code, body = _post(url, "finish", {"status": status})
        if code == http.client.ACCEPTED:  # Host mode: nothing arrived in time, so ask again.
            continue
        outcome = _handle(app, json.loads(body))
        for path, payloads in (("notice", outcome.notices), ("report", outcome.reports)):
            for payload in payloads:
                _post(url, path, {"payload": "0x" + payload.hex()})
        status = "accept" if outcome.accepted else "reject"


def _handle(app: App, request: dict[str, Any]) -> Outcome:
    data = request["data"]
    payload = bytes.fromhex(data["payload"][2:])
    if request["request_type"] == "inspect_state":
        return app.inspect(payload)
    metadata = data["metadata"]
    # Rollups 2.0 renames the timestamp.
    timestamp = metadata["block_timestamp" if "block_timestamp" in metadata else "timestamp"]
    sender = metadata["msg_sender"].lower()
    return app.advance(
        Input(metadata["input_index"], sender, metadata["block_number"], timestamp, payload)
    )


def _post(url: str, path: str, body: dict[str, str]) -> tuple[int, bytes]:
    # One connection a call: the server drops idle ones, and a notice must never be sent twice.
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    try:
        connection.request(
            "POST",
            f"{parts.path.rstrip('/')}/{path}",
            json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        response = connection.getresponse()
        code, answer = response.status, response.read()
    except (OSError, http.client.HTTPException) as error:
        raise RollupError(f"the rollup server at {url} does not answer: {error}") from error
    finally:
        connection.close()
    if code // 100 != 2:
        raise RollupError(f"/{path} answered {code}: {answer[:200].decode(errors='replace')}")
    return code, answer
