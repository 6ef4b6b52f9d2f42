"""`busproof node` as a process, with the real back-end."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import requests

from busproof.wire import admin, replies
from busproof.wire.rules import Rules
from busproof_client.node import NodeClient, QueryRefused
from busproof_tools.chain.answers import await_result
from busproof_tools.chain.keys import dev_account
from busproof_tools.chain.rollup import connect
from busproof_tools.errors import UnusableInput
from busproof_tools.node.embedded import NodeSettings, serve_node
from tests.chain_fixtures import PATIENCE_S, children_of, is_running, running_anvil, wait_for

NODE = [sys.executable, "-m", "busproof_tools", "node"]
RULES = admin.encode(admin.SetRules(Rules()))


@contextmanager
def node_process(*arguments):
    """Yields the process, and what it printed by label."""
    command = [*NODE, "--port", "0", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, dict(process.stdout.readline().split()[:2] for _ in range(5))
        finally:
            process.kill()


def _command_line(pid):
    return Path(f"/proc/{pid}/cmdline").read_bytes()


def test_on_its_own_chain_it_answers_claims_and_stops_on_sigterm():
    with node_process("--rpc-port", 0, "--start-time", "2026-03-02T00:00Z") as (process, shown):
        rollup, client = connect(shown["Chain"]), NodeClient(shown["GraphQL"])
        index = rollup.send_input(dev_account(0), RULES)
        assert await_result(client, index, RULES, PATIENCE_S).data == {"version": 1}
        assert 0 <= client.inspect("status", replies.Status).block_time - 1_772_409_600 < 3600
        with pytest.raises(QueryRefused, match="not_found"):
            client.inspect("vehicle/nobody", replies.VehicleReply)
        nested = b'{"variables": {"x": ' + b"[" * 500_000
        for url, status in ((shown["Chain"], 200), (shown["GraphQL"], 400)):
            reply = requests.post(url, nested, headers={"Content-Type": "application/json"})
            assert reply.status_code == status
        proof = wait_for(lambda: client.notice(0, 0).proof)
        payload = client.notice(0, 0).payload
        assert rollup.validate_notice(payload, proof)
        assert not rollup.validate_notice(payload.replace(b"USD", b"BRL"), proof)
        children = children_of(process.pid)
        process.terminate()
        assert process.wait(PATIENCE_S) == 0
        assert children and not any(map(is_running, children))


def test_it_resumes_after_a_kill_and_leaves_no_child(tmp_path):
    database = tmp_path / "node.sqlite"
    with running_anvil() as url:
        with node_process("--rpc", url, "--database", database) as (process, shown):
            rollup, client = connect(url), NodeClient(shown["GraphQL"])
            rollup.send_input(dev_account(0), RULES)
            wait_for(lambda: client.notice(0, 0))
            before, children = list(client.notices()), children_of(process.pid)
            rollup.send_input(dev_account(0), RULES)
            (backend,) = (pid for pid in children if b"busproof\0" in _command_line(pid))
            os.kill(backend, signal.SIGSTOP)  # As if it were busy for ever.
            process.kill()
            wait_for(lambda: not any(map(is_running, children)))
        rollup.send_input(dev_account(0), RULES)

        with serve_node(url, NodeSettings(database=database)) as node:
            client = NodeClient(node.url)
            assert await_result(client, 2, RULES, PATIENCE_S).data == {"version": 3}
            node.claim()
            assert list(client.notices())[:1] == before
            served = list(client.notices(proofs=True))
            assert [rollup.validate_notice(n.payload, n.proof) for n in served] == [True] * 3

        with serve_node(url, NodeSettings(database=database, city="0x" + "c1" * 20)) as node:
            client = NodeClient(node.url)
            assert client.notice_page().total == 0  # Another city's outputs are not served.
            assert await_result(client, 2, RULES, PATIENCE_S).code == "unauthorised"

        other = NodeSettings(database=database, dapp="0x" + "11" * 20)
        with pytest.raises(UnusableInput, match="follows 0xab75"), serve_node(url, other):
            pass


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = subprocess.run([*NODE, "--port", str(port)], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith(f"busproof: port {port} is in use")
