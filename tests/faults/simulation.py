"""A simulated fleet sent through the real gateway, chain, node and dashboard, under faults.

The seed fixes the fleet, each report's fate and each fault's minute. For a longer run:

    python -m tests.faults.simulation --minutes 120 --vehicles 60 --seed 2 --format 2
"""

import argparse
import os
import random
import signal
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import requests

from busproof.app import App
from busproof.wire import admin, batch, notices, replies, reports
from busproof.wire.envelope import Genesis, Kind, kind_of
from busproof_client.node import NodeClient, NodeError
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.keys import DEV_CITY, DEV_GATEWAY, dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.gateway.api import TRY_LATER, Unavailable
from busproof_tools.gateway.client import GatewayClient
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation
from tests.chain_fixtures import PATIENCE_S, VERSIONS, free_port, running_anvil, wait_for
from tests.tools.gateway.rig import call, command, linked, metrics

FAULTS = ("kill gateway", "kill node", "kill dashboard", "cut", "reorg", "outage")
_DEPTH = 2
_OUTAGE_MINUTES = 4
_MINUTES_PER_ROUND = 20  # Each round has every fault once.
_WRONG_CLOCKS_MINUTES = (10, -1, -10, -7168 * 1440)
_DOWN = (Unavailable, NodeError, requests.RequestException)


class Service:
    """A `busproof` command that can be killed and started again on the same port and files."""

    def __init__(self, folder, name, *arguments, environment):
        port = free_port()
        self.url, self.log = f"http://127.0.0.1:{port}", folder / f"{name}.log"
        self._arguments, self._environment = (name, *arguments, "--port", port), environment
        self._processes = []
        self.start()

    def start(self):
        with self.log.open("ab") as log:
            options = {"stdout": log, "stderr": log, "start_new_session": True}
            self._processes.append(
                command(*self._arguments, environment=self._environment, **options)
            )

    def kill(self):
        assert self._processes[-1].poll() is None, self.log.read_text()
        self._processes[-1].kill()
        self._processes[-1].wait()

    def close(self):
        for process in self._processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class Trial:
    def __init__(self, stack, folder, seed, minutes, vehicles, rollups, format):
        self.chance, self.minutes = random.Random(seed), minutes
        self.city = dev_account(DEV_CITY)
        self.genesis = Genesis(self.city.address)
        self.fleet = Simulation(
            Scenario(
                vehicles=vehicles,
                minutes=minutes,
                seed=seed,
                genesis=self.genesis,
                gateway=dev_account(DEV_GATEWAY).address,
                trip_minutes=10,
                format=format,
            )
        )
        self.happened = Counter()
        self.acknowledged = set()  # (minute, device)
        self.excused = set()  # The minutes whose grace period an outage may have outlasted.
        self._arrivals = defaultdict(list)
        self._start(stack, folder, rollups)

    def _start(self, stack, folder, rollups):
        rpc_url = stack.enter_context(
            running_anvil("--timestamp", str(self.fleet.setup_time - 3600))
        )
        self.chain = Chain(rpc_url, PATIENCE_S)
        # A block takes a second, however long the host takes: a slow one makes nothing late.
        self.chain.rpc("anvil_setBlockTimestampInterval", 1)
        self.rollup, self.link = Rollup(self.chain), stack.enter_context(linked(rpc_url))
        environment = {"BUSPROOF_RPC": self.link.url, "BUSPROOF_CONFIRMATIONS": str(_DEPTH)}

        def service(*arguments):
            started = Service(folder, *arguments, environment=dict(environment))
            stack.callback(started.close)
            return started

        node = service("node", "--database", folder / "node.sqlite", "--rollups", rollups)
        environment["BUSPROOF_NODE"] = node.url
        dashboard = service("dashboard", "--index", folder / "index.sqlite")
        self.node = NodeClient(node.url, PATIENCE_S)
        wait_for(lambda: self.node.inspect("status", replies.Status), *_DOWN)
        environment["BUSPROOF_PRIVATE_KEY"] = dev_account(DEV_GATEWAY).key.hex()
        gateway = service("gateway", "--data", folder)
        self.services = {"node": node, "dashboard": dashboard, "gateway": gateway}
        self.gateway = GatewayClient(gateway.url)
        self._setup_block = self.chain.final_block(0) + 1
        for payload in self.fleet.setup():
            self.rollup.send_input(self.city, payload)
        self.chain.rpc("anvil_mine", _DEPTH)
        wait_for(lambda: call(f"{gateway.url}/v1/devices/{len(self._devices)}").ok, *_DOWN)

    @property
    def _devices(self):
        return self.fleet.enrolment.devices

    def _schedule(self):
        """A fault for some of the minutes. An outage fills several, and one calm one follows."""
        plan = []
        while len(plan) < self.minutes:
            calm = _MINUTES_PER_ROUND - len(FAULTS) - _OUTAGE_MINUTES - 2
            order = [*FAULTS, *[None] * calm]
            self.chance.shuffle(order)
            plan += [None]
            for fault in order:
                plan += [fault] * _OUTAGE_MINUTES + [None] if fault == "outage" else [fault]
            plan += [None]
        return plan[: self.minutes]

    def run(self):
        for fault in self._schedule():
            current = self.fleet.next_minute()
            self._scatter(current)
            self._play(current.minute, fault)
        self._play(current.minute + 1, None, tick=False)
        self._finish(current.minute)

    def _scatter(self, current):
        """Lose, delay, repeat and misdate the minute's reports."""
        fates = {"on time": 70, "delayed": 15, "repeated": 8, "lost": 3, "late": 2, "misdated": 2}
        uploads = map(batch.split, self.fleet.uploads(current))
        records = [frames.record(row) for frames in uploads for row in range(len(frames))]
        for report, record in zip(current.reports, records, strict=True):
            minute, sealed = current.minute, self.fleet.scenario.format == 2
            (fate,) = self.chance.choices(list(fates), list(fates.values()))
            self.happened[f"reports {fate}"] += 1
            if fate == "misdated":  # A device whose clock has jumped falls back on format 1.
                minute, sealed = minute + self.chance.choice(_WRONG_CLOCKS_MINUTES), False
                key, misdated = self.fleet.key(report.device), report._replace(minute=minute)
                record = reports.sign_report(misdated, self.genesis.deployment, key)
            (payload,) = reports.encode_batches(minute, [record], signed=True, sealed=sealed)
            delays = {"delayed": [1], "repeated": [0, 0, 1], "lost": [], "late": [3]}
            for delay in delays.get(fate, [0]):
                self._arrivals[current.minute + delay].append((minute, report.device, payload))
        self.chance.shuffle(self._arrivals[current.minute])

    def _play(self, minute, fault, tick=True):
        self.happened[fault or "calm"] += 1
        # Its own source, so that what depends on timing cannot shift the later minutes' faults.
        chance = random.Random(self.chance.random())
        self.link.cut = fault == "outage"
        if fault == "outage":
            self.excused |= {minute - 2, minute - 1, minute}
            self._post(minute, self._arrivals.pop(minute, []))
            return
        self.chain.rpc("evm_mine", max(minute * 60 + 61, self.chain.time()))
        arrivals = self._arrivals.pop(minute, [])
        half = chance.randint(0, len(arrivals))
        self._post(minute, arrivals[:half])
        if fault == "cut":
            self.link.cut = True
        elif fault and fault.startswith("kill"):
            time.sleep(chance.uniform(0, 1))
            self.services[fault.removeprefix("kill ")].kill()
            self.services[fault.removeprefix("kill ")].start()
        self._post(minute, arrivals[half:])
        if fault == "cut":
            time.sleep(1.5)
            self.chain.rpc("evm_mine", self.chain.time() + 20)
            self.link.cut = False
        self._await_minute(minute - 1)
        if fault == "reorg":
            self._reorg(minute)
        self._answer_challenges()
        if tick and minute * 60 + 61 - self.fleet.rules.grace_s >= self.fleet.start:
            self.rollup.send_input(self.city, admin.encode(admin.Tick()))

    def _post(self, minute, arrivals):
        """As devices do: again until the gateway answers, and later if it says so."""
        for dated, device, payload in arrivals:
            refused = wait_for(lambda p=payload: self.gateway.submit_reports(p), *_DOWN).refused
            if not refused:
                self.acknowledged.add((dated, device))
            elif refused[0].code == TRY_LATER:
                self._arrivals[minute + 1].append((dated, device, payload))
            else:
                self.happened[f"refused as {refused[0].code}"] += 1

    def _read_chain(self, first_block, kinds=batch.KINDS):
        """How often each (minute, device) stands on the chain from this block on."""
        first_index = self.rollup.input_count(first_block - 1)
        found = Counter()
        for part in self.rollup.input_ranges(first_block, self.chain.final_block(0), first_index):
            for item in part.inputs:
                if kind_of(item.payload) in kinds:
                    frames = batch.split(item.payload)
                    found.update((frames.minute, device) for device in frames.devices())
        return found

    def _await_minute(self, minute):
        """The chain's clock may not pass a deadline merely because the host is slow."""
        wanted = {entry for entry in self.acknowledged if entry[0] == minute}
        first_block = max(self.chain.final_block(0) - 80, self._setup_block)
        wait_for(lambda: wanted <= self._read_chain(first_block).keys())

    def _reorg(self, minute):
        before = self.rollup.input_count()
        self.chain.rpc("anvil_reorg", _DEPTH, [])
        self.happened["inputs undone by reorgs"] += before - self.rollup.input_count()
        self._await_minute(minute - 1)

    def _answer_challenges(self):
        with suppress(*_DOWN):
            listed = self.node.inspect("challenges", replies.ChallengesReply).challenges
            for answer in self.fleet.answers(listed):
                self.happened["answers"] += self.gateway.submit_answer(answer).stored

    def _finish(self, last_minute):
        def is_settled(stage=None):
            self.chain.rpc("anvil_mine", 1)
            time.sleep(0.5)
            shown = metrics(self.services["gateway"].url)
            return {name for name in shown if "_waiting" in name} <= {f"reports_waiting:{stage}"}

        def is_judged():
            self.chain.rpc("evm_mine", self.chain.time() + 60)  # Keys are awaited by the minute.
            self.rollup.send_input(self.city, admin.encode(admin.Tick()))
            self.chain.rpc("anvil_mine", _DEPTH)
            wait_for(lambda: self.node.processed_count() == self.rollup.input_count(), *_DOWN)
            epochs = self.node.inspect("epochs", replies.EpochsReply)
            return not (epochs.backlog or epochs.open)

        wait_for(lambda: is_settled("sealed"), *_DOWN)
        # The whole fleet has lost its power, so the last minutes' keys never come.
        self.chain.rpc("evm_mine", max(last_minute * 60 + 360, self.chain.time()))
        wait_for(is_settled, *_DOWN)
        self.chain.rpc("evm_mine", self.chain.time() + 3 * 86_400)
        wait_for(is_judged)

    def check(self):
        """Assert what must hold, and return the figures of the run."""
        shown, on_chain = metrics(self.services["gateway"].url), self._read_chain(self._setup_block)
        missing = self.acknowledged - on_chain.keys()
        expired, late = shown.get("reports_expired", 0), shown.get("reports_dropped:late", 0)
        assert shown["reports_stored"] == len(self.acknowledged)
        assert shown["reports_delivered"] + expired + late == len(self.acknowledged)
        # A sealed input that was mined too late is on the chain, and expires when it goes again.
        assert len(missing) == expired or (
            self.fleet.scenario.format == 2 and len(missing) < expired
        )
        assert {minute for minute, _ in missing} <= self.excused
        assert bool(missing) == ("Expired" in self.services["gateway"].log.read_text())
        sealed = self._read_chain(self._setup_block, [Kind.SEALED_BATCH])
        assert {*sealed.values(), *(on_chain - sealed).values()} == {1}

        published = [notice.payload for notice in self.node.notices()]
        app = App(self.genesis)
        replayed = [n for item in self.rollup.inputs(0) for n in app.advance(item).notices]
        assert replayed == published
        decoded = [notices.decode(payload) for payload in published]
        judged = sum(n.reports for n in decoded if isinstance(n, notices.EpochNotice))
        assert judged == shown["reports_delivered"]
        assert b"unauthenticated" not in b"".join(published)

        fines = [notice for notice in decoded if isinstance(notice, notices.Fine)]
        assert len({(f.kind, f.vehicle, f.line, f.trip, f.start) for f in fines}) == len(fines)
        assert len({fine.id for fine in fines}) == len(fines)
        assert [fine for fine in fines if not self.fleet.truth.explains(fine)] == []
        wait_for(lambda: self._listed_fines() == sorted(fine.id for fine in fines), *_DOWN)
        for service in self.services.values():
            assert "Traceback" not in service.log.read_text(), service.log.read_text()
        return dict(self.happened) | {
            "reports acknowledged": len(self.acknowledged),
            "reports delivered": int(shown["reports_delivered"]),
            "reports expired": int(expired),
            "reports dropped as late": int(late),
            "reports sent sealed": len(sealed),
            "signatures that followed": int(shown.get("signatures_sent", 0)),
            "notices": len(published),
            "offences staged": len(self.fleet.truth.offences),
            "fines": len(fines),
        }

    def _listed_fines(self):
        listed = call(f"{self.services['dashboard'].url}/api/fines?per_page=1000").json()
        return sorted(fine["id"] for fine in listed["fines"])


def simulate(folder, seed, minutes, vehicles, rollups, format):
    with ExitStack() as stack:
        trial = Trial(stack, folder, seed, minutes, vehicles, rollups, format)
        trial.run()
        return trial.check()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=int, default=120)
    parser.add_argument("--vehicles", type=int, default=60)
    parser.add_argument("--rollups", choices=VERSIONS, default="1.5")
    parser.add_argument("--format", type=int, choices=(1, 2), default=1)
    logs = Path(tempfile.mkdtemp(prefix="busproof-faults-"))
    print(f"The services' files and logs are in {logs}", flush=True)
    for name, figure in sorted(simulate(logs, **vars(parser.parse_args())).items()):
        print(f"{figure:8,}  {name}")
