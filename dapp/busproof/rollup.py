"""The rollup HTTP API: the only module that talks to the outside.

On Rollups 2.0 an exit ends the application for good. So whatever an input, a query or the server's
reply holds, the loop goes on. It ends only when no server is there any more.
"""

import http.client
import json
from time import sleep
from typing import Any
from urllib.parse import urlsplit

from busproof.app import App
from busproof.wire.envelope import Input

_REFUSED_CONNECTIONS_MAX = 3  # In a row, a second apart.
_FAILURES_WITHOUT_PAUSE = 100


class RollupError(Exception):
    """The rollup server is gone."""


def serve(app: App, url: str) -> None:
    """Answer requests for as long as there is a server."""
    status, failures = "accept", 0
    while True:
        code, body = _post(url, "finish", {"status": status})
        if code == http.client.OK:
            status, failures = "accept" if _answer(app, url, body) else "reject", 0
        elif code != http.client.ACCEPTED:  # Which is host mode's "nothing yet, ask again".
            failures += 1
            if failures > _FAILURES_WITHOUT_PAUSE:
                sleep(1)


def _answer(app: App, url: str, body: bytes) -> bool:
    """Whether the machine is to keep its state. A rejection takes it back to the one before."""
    try:
        request = json.loads(body)
        data = request["data"]
        payload = bytes.fromhex(data["payload"][2:])
        if request["request_type"] == "inspect_state":
            outcome = app.inspect(payload)
            keep = outcome.accepted
        else:
            outcome = app.advance(_input(data["metadata"], payload))
            # A 2.0 node drops a rejected input's reports, and with them the reason. A refusal
            # has changed nothing, so it can be accepted just as well.
            keep = outcome.accepted or _is_rollups_2(data["metadata"])
        # A fine that was not published must not stay in the ledger.
        if not all(_emit(url, "notice", notice) for notice in outcome.notices):
            return False
        for report in outcome.reports:
            _emit(url, "report", report)
    except Exception:
        return False
    return keep


def _is_rollups_2(metadata: dict[str, Any]) -> bool:
    return "block_timestamp" in metadata


def _input(metadata: dict[str, Any], payload: bytes) -> Input:
    timestamp = metadata["block_timestamp" if _is_rollups_2(metadata) else "timestamp"]
    index, block_number = metadata["input_index"], metadata["block_number"]
    if not all(type(n) is int and 0 <= n < 1 << 62 for n in (timestamp, index, block_number)):
        raise ValueError("the metadata is not a chain's")
    return Input(index, metadata["msg_sender"].lower(), block_number, timestamp, payload)


def _emit(url: str, path: str, payload: bytes) -> bool:
    return _post(url, path, {"payload": "0x" + payload.hex()})[0] // 100 == 2


def _post(url: str, path: str, body: dict[str, str]) -> tuple[int, bytes]:
    """The status is 0 if the reply cannot be read. A request is never sent twice."""
    connection = _connect(url)
    try:
        connection.request(
            "POST",
            f"{urlsplit(url).path.rstrip('/')}/{path}",
            json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        response = connection.getresponse()
        return response.status, response.read()
    except Exception:
        return 0, b""
    finally:
        connection.close()


def _connect(url: str) -> http.client.HTTPConnection:
    """One connection a call, as the server drops idle ones."""
    tries = _REFUSED_CONNECTIONS_MAX
    while True:
        try:
            connection = http.client.HTTPConnection(urlsplit(url).netloc)
            connection.connect()
            return connection
        except (OSError, http.client.HTTPException) as error:
            tries -= 1
            if not tries:
                raise RollupError(f"the rollup server at {url} does not answer: {error}") from error
            sleep(1)
