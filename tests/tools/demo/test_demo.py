"""`busproof demo`, as a process and as a scenario."""

import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
import requests

from busproof.wire import notices
from busproof_client.node import NodeClient
from busproof_tools.demo import show
from busproof_tools.demo.system import running_system
from busproof_tools.sim.simulation import Simulation
from tests.chain_fixtures import PATIENCE_S, children_of, free_port, is_running, wait_for
from tests.harness import MIDNIGHT

DEMO = [sys.executable, "-m", "busproof_tools", "demo", "--no-browser", "--port"]
KINDS = {"off_route", "late", "false_position", "impossible_move"}


@contextmanager
def demo_process(port, folder):
    """Yields the process and its GraphQL URL. Its temporary files go to the folder."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {"TMPDIR": str(folder)}
    with subprocess.Popen([*DEMO, str(port)], cwd=folder, env=environment, **pipes) as process:
        try:
            line = next(line for line in process.stdout if "BUSPROOF_GRAPHQL=" in line)
            yield process, line.rpartition("=")[2].strip()
        finally:
            process.kill()


def assert_stops_everything(process, number, port, folder):
    children = children_of(process.pid)
    process.send_signal(number)
    assert (process.communicate(timeout=PATIENCE_S)[1], process.returncode) == ("", 0)
    assert children and not any(map(is_running, children))
    assert not list(folder.iterdir())
    socket.create_server(("127.0.0.1", port)).close()


def test_the_dashboard_shows_fines_of_offenders_alone_and_more_keep_coming(tmp_path):
    port = free_port()

    def shown():
        return requests.get(f"http://127.0.0.1:{port}/api/fines?per_page=1000").json()["fines"]

    with demo_process(port, tmp_path) as (process, graphql_url):
        for kind in sorted(KINDS):
            wait_for(lambda kind=kind: any(fine["kind"] == kind for fine in shown()))
        so_far = len(shown())
        wait_for(lambda: len(shown()) > so_far)
        ids = {fine["id"] for fine in shown()}
        published = [notices.decode(n.payload) for n in NodeClient(graphql_url).notices()]
        assert_stops_everything(process, signal.SIGINT, port, tmp_path)

    fines = [notice for notice in published if isinstance(notice, notices.Fine)]
    start = min(n.time for n in published if isinstance(n, notices.EpochNotice) and n.reports)
    twin = Simulation(show.demo_scenario(start))
    while twin.truth.until < fines[-1].issued:
        twin.next_minute()
    assert twin.start == start and fines[-1].issued < time.time()
    assert ids <= {fine.id for fine in fines}
    assert [fine for fine in fines if not twin.truth.explains(fine)] == []


def test_sigterm_stops_everything(tmp_path):
    port = free_port()
    with demo_process(port, tmp_path) as (process, _):
        assert_stops_everything(process, signal.SIGTERM, port, tmp_path)


def fines_at_exit(*options):
    done = subprocess.run([*DEMO, "0", "--exit", *options], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    counts = dict(re.findall(r"^  (\w+) +(\d+)$", done.stdout, re.MULTILINE))
    assert f"{sum(map(int, counts.values()))} are for scripted offences, and 0 are" in done.stdout
    assert re.search(r"signed ([\d,]+) reports .* accepted \1\.", done.stdout)
    statements = re.findall(r"([\d.]+) km of ([\d.]+) km proven, ([\d.]+) USD", done.stdout)
    assert statements and all(
        float(proven) > float(planned) / 2 for proven, planned, _ in statements
    )
    assert any(float(deducted) for *_, deducted in statements)
    return counts, re.search("read back over (.*):", done.stdout)[1]


def test_exit_prints_the_same_fines_on_both_versions():
    counts, protocol = fines_at_exit()
    assert (counts.keys() >= KINDS, protocol) == (True, "GraphQL")
    assert fines_at_exit("--rollups", "2") == (counts, "JSON-RPC")


def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = subprocess.run([*DEMO, str(port)], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"busproof: port {port} is in use")


def test_a_stalled_computer_loses_no_report(monkeypatch):
    """The computer's clock, as the gateway sees it, leaps an hour just before a post."""
    from busproof_tools.gateway import client, clock

    stalled_s, submit, real = [0], client.GatewayClient.submit_reports, clock.time
    posts = iter(range(100))

    def stall_and_submit(uplink, payload):
        stalled_s[0] += 3600 * (next(posts) == 1)
        return submit(uplink, payload)

    class Time:
        monotonic = staticmethod(real.monotonic)
        time = staticmethod(lambda: real.time() + stalled_s[0])

    monkeypatch.setattr(clock, "time", Time)
    monkeypatch.setattr(client.GatewayClient, "submit_reports", stall_and_submit)
    with running_system(Simulation(show.demo_scenario(MIDNIGHT)), 0, "1.5") as system:
        for _ in range(3):
            system.play_minute()
        assert stalled_s == [3600]
        assert system.reports_delivered() == system.reports_sent > 0


def test_once_it_has_caught_up_it_waits_for_the_present(monkeypatch):
    start, pauses_s = MIDNIGHT + 11 * 3600, []
    scenario = replace(show.demo_scenario(start), vehicles=12)

    def sleep(seconds):
        pauses_s.append(seconds)
        if seconds:
            raise KeyboardInterrupt

    clock = SimpleNamespace(time=lambda: start + 200, monotonic=time.monotonic, sleep=sleep)
    monkeypatch.setattr(show, "time", clock)
    monkeypatch.setattr(show, "demo_scenario", lambda _: scenario)
    with pytest.raises(KeyboardInterrupt):
        show.run_for_ever(0, "1.5", browser=False)
    assert pauses_s == [0, 0, 45]  # Reports go out at 65, 125, 185 and 245 s.
