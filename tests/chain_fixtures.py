"""Real chains and a running node for tests, on free loopback ports."""

import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from busproof.wire import admin
from busproof_client.node import NodeClient
from busproof_tools.chain.answers import await_result
from busproof_tools.chain.connection import Chain, ChainUnreachable
from busproof_tools.chain.keys import DEV_CITY, dev_account
from busproof_tools.node.embedded import NodeSettings, serve_node

CHAINS = ("embedded", "anvil")
VERSIONS = ("1.5", "2")
PATIENCE_S = 180  # Only a failing test waits this long.


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, *ignored):
    """The first true value of `condition()`, which may meanwhile raise the `ignored` errors."""
    deadline, last = time.monotonic() + PATIENCE_S, None
    while time.monotonic() < deadline:
        try:
            if last := condition():
                return last
        except ignored as error:
            last = error
        time.sleep(0.1)
    pytest.fail(f"still {last!r} after {PATIENCE_S} s")


def children_of(pid):
    """The ids of the running processes that this one started."""
    ids = [int(path.name) for path in Path("/proc").iterdir() if path.name.isdigit()]
    return [child for child in ids if _process_status(child)[1] == str(pid) and is_running(child)]


def is_running(pid):
    return _process_status(pid)[0] != "Z"


def _process_status(pid):
    """Its state and its parent. One that is gone counts as a zombie."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
    except OSError:
        return ["Z", ""]


@contextmanager
def running_anvil(*arguments, port=None):
    """Yields the URL."""
    program = shutil.which("anvil", path=Path(sys.executable).parent) or shutil.which("anvil")
    if program is None:
        pytest.skip("anvil is not installed; `make test` brings it")
    port = port or free_port()
    url = f"http://127.0.0.1:{port}"
    with subprocess.Popen([program, "--silent", "--port", str(port), *arguments]) as process:
        try:
            wait_for(lambda: Chain(url).id, ChainUnreachable)
            yield url
        finally:
            process.kill()


def running_chain(kind="embedded", start_time=None):
    """A context that yields the URL of a new chain of one of the CHAINS, with no contracts."""
    if kind == "anvil":
        return running_anvil(*(("--timestamp", str(start_time)) if start_time else ()))
    from busproof_tools.node.devchain import serve_dev_chain  # py-evm is slow to import.

    return serve_dev_chain(start_time=start_time)


class Stack:
    """A chain with Cartesi's contracts, and the embedded node following it."""

    def __init__(self, rpc_url, node):
        self.rpc_url, self.graphql_url = rpc_url, node.url
        self.node, self.rollup, self.chain = node, node.rollup, node.rollup.chain
        self.genesis = node.genesis
        self.client = NodeClient(node.url, PATIENCE_S)
        self.city = dev_account(DEV_CITY)
        # For commands in a child process.
        self.environment = {"BUSPROOF_RPC": rpc_url, "BUSPROOF_GRAPHQL": node.url}

    def send(self, payload, account=None):
        """Send a payload or a command, by default as the city, and return its Result."""
        payload = payload if isinstance(payload, bytes) else admin.encode(payload)
        index = self.rollup.send_input(account or self.city, payload)
        self.node.sync()
        return await_result(self.client, index, payload, PATIENCE_S)

    def set_time(self, timestamp):
        """Mine a block at this time. The chain's clock runs on from there."""
        self.chain.rpc("evm_mine", timestamp)


@contextmanager
def running_stack(kind="embedded", start_time=None, **settings):
    """The settings are those of NodeSettings."""
    with ExitStack() as stack:
        rpc_url = stack.enter_context(running_chain(kind, start_time))
        yield Stack(rpc_url, stack.enter_context(serve_node(rpc_url, NodeSettings(**settings))))
