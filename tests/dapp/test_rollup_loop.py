"""The real `python -m busproof` against a server that answers as each kind of host does."""

import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from busproof.wire.envelope import Input
from tests.dapp.test_resilience import a_morning
from tests.harness import CITY, STRANGER

MACHINE = {"/notice": 201, "/report": 202}
HOST = {"/notice": 200, "/report": 200}


def advance(item, release):
    metadata = {
        "msg_sender": "0x" + item.sender[2:].upper(),
        "input_index": item.index,
        "block_number": item.block_number,
    }
    if release == "1.5":
        metadata |= {"epoch_index": 0, "timestamp": item.timestamp}
    else:
        metadata |= {"chain_id": 1, "app_contract": STRANGER, "prev_randao": "0x01"}
        metadata |= {"block_timestamp": item.timestamp}
    data = {"metadata": metadata, "payload": "0x" + item.payload.hex()}
    return {"request_type": "advance_state", "data": data}


def run_backend(**environment):
    command = [sys.executable, "-m", "busproof"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=300)


@pytest.mark.parametrize(("codes", "release"), [(MACHINE, "1.5"), (HOST, "1.5"), (MACHINE, "2.0")])
def test_the_loop_gives_the_same_notices_everywhere(codes, release):
    garbage = advance(Input(0, STRANGER, 0, 0, b"\xde\xad"), release)
    query = {"request_type": "inspect_state", "data": {"payload": "0x" + b"status".hex()}}
    idle = [None] * (codes is HOST)
    waiting = [garbage, *idle, *(advance(item, release) for item in a_morning().inputs), query]
    received = {"/finish": [], "/notice": [], "/report": []}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            received[self.path].append(body.get("status") or bytes.fromhex(body["payload"][2:]))
            code, answer = codes.get(self.path, 503), None
            if self.path == "/finish" and waiting:
                answer = waiting.pop(0)
                code = 200 if answer else 202
            self.send_response(code)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode() if answer else b"")

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        done = run_backend(BUSPROOF_CITY=CITY, ROLLUP_HTTP_SERVER_URL=url)
        server.shutdown()

    assert received["/notice"] == a_morning().payloads
    assert received["/finish"][: 3 + len(idle)] == [
        "accept",
        *["reject"] * (1 + len(idle)),
        "accept",
    ]
    assert json.loads(received["/report"][0])["code"] == "unsupported_version"
    assert json.loads(received["/report"][-1])["city"] == CITY
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1)


def test_it_does_not_start_without_a_city():
    done = run_backend(BUSPROOF_CITY="town hall")
    assert done.returncode == 2
    assert b"BUSPROOF_CITY" in done.stderr
