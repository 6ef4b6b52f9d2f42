"""The real `python -m busproof` against a server that answers as each kind of host does."""

import json
import os
import random
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from busproof import rollup
from busproof.app import App
from busproof.wire.envelope import Input
from tests.dapp.test_resilience import a_morning
from tests.fuzz.mutation import mutate_json
from tests.harness import CITY, GATEWAY, GENESIS, STRANGER

MACHINE = {"/notice": 201, "/report": 202}
HOST = {"/notice": 200, "/report": 200}


def advance(item, release="2.0"):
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
    return reply(200, json.dumps({"request_type": "advance_state", "data": data}).encode())


def inspect(query):
    request = {"request_type": "inspect_state", "data": {"payload": "0x" + query.hex()}}
    return reply(200, json.dumps(request).encode())


def reply(code, body=b""):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%s" % (code, len(body), body)


def run_backend(**environment):
    command = [sys.executable, "-m", "busproof"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=300)


def converse(finishes, others=lambda path: reply(MACHINE[path]), run=None):
    """Answer each /finish with the next of these raw replies, and then stop listening.

    Returns what came to each path. The back-end must have lasted until the server was gone.
    """
    waiting, received = list(finishes), {"/finish": [], "/notice": [], "/report": []}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            received[self.path].append(body.get("status") or bytes.fromhex(body["payload"][2:]))
            if self.path != "/finish":
                self.wfile.write(others(self.path))
            elif waiting:
                self.wfile.write(waiting.pop(0))
            else:
                server.server_close()

    def serve():
        while server.socket.fileno() >= 0:
            server.handle_request()

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=serve, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    if run:
        run(url)
    else:
        done = run_backend(BUSPROOF_CITY=CITY, ROLLUP_HTTP_SERVER_URL=url)
        assert (done.returncode, done.stderr.count(b"\n")) == (1, 1), done.stderr
        assert b"does not answer" in done.stderr
    assert len(received["/finish"]) == len(finishes) + 1
    return received


@pytest.mark.parametrize(
    ("codes", "release", "refusal"),
    [(MACHINE, "1.5", "reject"), (HOST, "1.5", "reject"), (MACHINE, "2.0", "accept")],
)
def test_the_loop_gives_the_same_notices_everywhere(codes, release, refusal):
    garbage = advance(Input(0, STRANGER, 0, 0, b"\xde\xad"), release)
    idle = [reply(202)] * (codes is HOST)
    morning = [advance(item, release) for item in a_morning().inputs]
    received = converse([garbage, *idle, *morning, inspect(b"status")], lambda p: reply(codes[p]))
    assert received["/notice"] == a_morning().payloads
    statuses = ["accept", *[refusal] * (1 + len(idle)), "accept"]
    assert received["/finish"][: len(statuses)] == statuses
    assert json.loads(received["/report"][0])["code"] == "unsupported_version"
    assert json.loads(received["/report"][-1])["city"] == CITY


BROKEN_REPLIES = [
    b"",
    b"\x00\xff not HTTP\r\n\r\n",
    b"HTTP/1.1 200 X\r\nContent-Length: 999\r\n\r\n{",
    b"HTTP/1.1 200 X\r\nContent-Length: 99999999999999999999\r\n\r\n",
    b"HTTP/1.1 200 X\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
    b"HTTP/1.1 200 X\r\n" + b"A: b\r\n" * 200 + b"\r\n",
    *(reply(code, b"\xff no") for code in (204, 302, 400, 404, 413, 500, 503)),
]
NO_REQUESTS = [b"", b"null", b"[]", b"{}", b"\xff", b"[" * 200_000, b"9" * 5000, b'{"data":7}']


def test_no_reply_of_the_server_ends_it_or_changes_a_later_notice():
    hostile = [*BROKEN_REPLIES, *(reply(200, body) for body in NO_REQUESTS)]
    for time in (-1, 1.5, "1", None, True, 1 << 63, 1 << 256):
        hostile.append(advance(Input(0, CITY, 0, time, b'{"type":"tick"}')))
    morning = [advance(item) for item in a_morning().inputs]
    reports = iter(BROKEN_REPLIES)

    def others(path):
        return next(reports, reply(202)) if path == "/report" else reply(201)

    received = converse([*hostile, *morning[:9], *hostile, *morning[9:]], others)
    assert received["/notice"] == a_morning().payloads
    assert set(received["/finish"][-len(morning[9:]) :]) == {"accept"}


def test_an_input_whose_notice_was_not_taken_is_rejected_so_that_the_machine_undoes_it():
    rules = advance(Input(0, CITY, 1, 1_772_409_600, b'{"type":"rules","rules":{}}'))
    replies = iter([*BROKEN_REPLIES[:2], *BROKEN_REPLIES[-5:], reply(201)])
    received = converse([rules] * 8, lambda path: next(replies, reply(202)))
    assert received["/finish"][1:] == ["reject"] * 7 + ["accept"]
    assert len(received["/notice"]) == 8  # None was sent twice.


def test_no_input_or_query_ends_it():
    chance, inputs, requests = random.Random(0), a_morning().inputs, []
    extremes = [b"", b"{", b"{" * 65_216, b'{"a":' + b"[" * 59_000, b"\1\3" + bytes(65_000)]
    extremes += [b'{"type":"tick","x":' + b"9" * 59_000 + b"}", b"\xff" * 65_216]
    for item in inputs[:150]:
        damaged = bytearray(item.payload)
        damaged[chance.randrange(len(damaged))] = chance.randrange(256)
        changed = mutate_json(item.payload, chance) or bytes(damaged[: chance.randint(1, 999)])
        for payload in (bytes(damaged), changed, item.payload, *extremes[:1]):
            sender = chance.choice([item.sender] * 4 + [CITY, GATEWAY, STRANGER])
            requests.append(advance(Input(len(requests), sender, 1, item.timestamp, payload)))
        extremes = extremes[1:]
    for time in (0, 1 << 32, 1 << 40, (1 << 62) - 1):
        requests.append(advance(Input(len(requests), CITY, 1, time, b'{"type":"tick"}')))
    names = b"status rules registry devices vehicle lines shape epochs challenges waivers fine"
    arguments = b"", b"/", b"/0", b"/1/1", b"/-1", b"/" + b"9" * 999, b"/%ed%a0%80", b"/\xff\x00"
    requests += [inspect(name + argument) for name in names.split() for argument in arguments]
    received = converse([*requests, inspect(bytes(2 << 20)), inspect(b"registry")])
    assert "operators" in json.loads(received["/report"][-1])


@pytest.mark.parametrize("fault", [MemoryError, RecursionError, OverflowError])
def test_a_fault_that_escapes_the_state_machine_rejects_its_input(fault, monkeypatch):
    class Faulty(App):
        def advance(self, item):
            raise fault

    def run(url):
        with pytest.raises(rollup.RollupError):
            rollup.serve(Faulty(GENESIS), url)

    monkeypatch.setattr(rollup, "sleep", lambda _: None)
    received = converse([advance(a_morning().inputs[0]), inspect(b"status")], run=run)
    assert received["/finish"] == ["accept", "reject", "accept"]


def test_it_does_not_start_without_a_city():
    done = run_backend(BUSPROOF_CITY="town hall")
    assert done.returncode == 2
    assert b"BUSPROOF_CITY" in done.stderr
