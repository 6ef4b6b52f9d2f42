"""`busproof dashboard` as a user runs it: on an audit's folder, and on a node that goes away."""

import re
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from typer.testing import CliRunner

from busproof.wire import log, notices
from busproof_client.node import http_session
from busproof_tools.cli.main import app
from busproof_tools.errors import UnusableInput
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation
from tests.chain_fixtures import PATIENCE_S, free_port, running_stack, wait_for
from tests.frontend.rig import words

BUSPROOF = [sys.executable, "-m", "busproof_tools"]


@contextmanager
def running(*arguments):
    """Yields a function that fetches a path. Ctrl-C must end the command cleanly."""
    command = [*BUSPROOF, "dashboard", "--port", "0", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            url = re.search(r"http://127\.0\.0\.1:\d+", process.stdout.readline())[0]
            with http_session(url) as session:
                yield lambda path: session.get(url + path, timeout=PATIENCE_S)
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=PATIENCE_S)[1]
            assert process.returncode == 0
        finally:
            process.kill()


@pytest.fixture
def audit(city, tmp_path):
    folder = tmp_path / "the city's audit"
    folder.mkdir()
    inputs = log.header_line(city.simulation.scenario.genesis), *map(log.input_line, city.inputs)
    (folder / "inputs.jsonl").write_bytes(b"".join(inputs))
    lines = (notices.as_line(entry.payload) for entry in city.entries)
    (folder / "notices.jsonl").write_bytes(b"".join(lines))
    return folder


def test_an_audit_shows_in_the_same_pages_and_its_commands_work(city, audit):
    # As an editor on Windows would save it.
    saved = (
        b"\xef\xbb\xbf" + (audit / "notices.jsonl").read_bytes().replace(b"\n", b"\r\n") + b"\r\n"
    )
    (audit / "notices.jsonl").write_bytes(saved)
    entry = city.fines("late")[0]
    with running("--audit", audit) as get:
        wait_for(lambda: get("/api/fines").json()["total"] == len(city.fines()))
        wait_for(lambda: "Trust score" in get(f"/vehicle?id={entry.vehicle}").text)
        wait_for(lambda: '"role": "route"' in get(f"/fines/{entry.id}").text)
        page = words(get(f"/fines/{entry.id}").text)
    assert "Its fines are on no chain" in page
    assert "may appeal" not in page
    assert "left out" not in page and "not answering" not in page
    commands = re.findall("busproof ((?:explain|verify) .*?) Copy", page)
    assert len(commands) == 2
    for command in commands:
        done = subprocess.run([*BUSPROOF, *shlex.split(command)], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def test_it_follows_a_real_node_and_outlives_it(tmp_path):
    port, index = free_port(), tmp_path / "index.sqlite"
    with running("--graphql", f"http://127.0.0.1:{port}/graphql", "--index", index) as get:
        wait_for(lambda: "The node is not answering" in get("/").text)
        with running_stack(
            "anvil", start_time=1_772_300_000, port=port, claim_every_s=None
        ) as stack:
            city = stack.city.address
            scenario = Scenario(vehicles=20, minutes=25, genesis=stack.genesis, gateway=city)
            for item in Simulation(scenario).inputs():
                if item.timestamp > stack.chain.time():
                    stack.set_time(item.timestamp)
                stack.rollup.send_input(stack.city, item.payload)
            stack.node.sync()
            issued = [notices.decode(notice.payload) for notice in stack.client.notices()]
            ids = {entry.id for entry in issued if isinstance(entry, notices.Fine)}
            wait_for(lambda: {row["id"] for row in get("/api/fines").json()["fines"]} == ids)
            path = f"/fines/{get('/api/fines?kind=off_route').json()['fines'][0]['id']}"
            wait_for(lambda: '"role": "route"' in get(path).text)
            wait_for(lambda: "Not on chain yet" in get(path).text)
            stack.node.claim()
            wait_for(lambda: "Proof Published" in words(get(path).text))
        wait_for(lambda: "The node is not answering" in get(path).text)
        assert '"role": "route"' in get(path).text
        with running_stack("anvil", port=port):
            wait_for(lambda: get("/api/fines").json()["total"] == 0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--audit nowhere", "nowhere/inputs.jsonl is missing"),
        ("--audit out --index x", "takes no --graphql, --index"),
        ("--chain-id 1", "need --dapp"),
        ("--dapp 0x12", "--dapp is not an address"),
        ("--tiles https://tiles.example.org/{z}/{x}/{y}.png", "needs --tiles-attribution"),
        (
            "--tiles https://a.example;script-src/{z}/{x}/{y} --tiles-attribution A",
            "must look like",
        ),
        ("--tiles https://a.example/{z}/{x}/{y}?{key} --tiles-attribution A", "must look like"),
    ],
)
def test_bad_options_name_the_cause(arguments, cause):
    with pytest.raises(UnusableInput, match=cause):
        CliRunner().invoke(app, ["dashboard", *arguments.split()], catch_exceptions=False)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("notices.jsonl", lambda text: text[:100], "notices.jsonl: line 1: not a whole notice"),
        ("notices.jsonl", lambda text: text.decode().encode("utf-16"), "notice in UTF-8"),
        ("inputs.jsonl", lambda text: b"", "inputs.jsonl: line 1: not an input log's header"),
    ],
)
def test_a_damaged_audit_is_refused(audit, name, damage, cause):
    (audit / name).write_bytes(damage((audit / name).read_bytes()))
    with pytest.raises(UnusableInput, match=cause):
        CliRunner().invoke(app, ["dashboard", "--audit", str(audit)], catch_exceptions=False)
