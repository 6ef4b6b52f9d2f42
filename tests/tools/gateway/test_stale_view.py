"""A gateway refuses nothing for good while its node knows less than the chain."""

from contextlib import closing

import msgspec
import pytest

from busproof.app import App
from busproof.wire import admin, reports
from busproof.wire.codes import Rejection
from busproof.wire.envelope import Genesis
from busproof.wire.replies import Result
from busproof_client.node import NodeClient, NodeError, QueryRefused
from busproof_tools.gateway.api import Unavailable
from busproof_tools.gateway.clock import ChainClock
from busproof_tools.gateway.directory import Directory
from busproof_tools.gateway.intake import Intake
from busproof_tools.gateway.store import Store
from busproof_tools.inputs import Sequencer
from tests.harness import MIDNIGHT, key_for
from tests.tools.gateway.rig import keyed

CITY, GATEWAY = "0x" + "c1" * 20, "0x" + "6a" * 20
GENESIS = Genesis(CITY)
MINUTE = MIDNIGHT // 60 + 5


class Town(NodeClient):
    """The real back-end as a node that has read only so many of the chain's inputs."""

    name = "the node"

    def __init__(self):
        self.inputs, self.sequencer, self.now = [], Sequencer(GENESIS), MINUTE * 60 + 61
        self.send(admin.Enrol((admin.Operator("A"),), (keyed("s1"),)))
        self.replay(1)

    def send(self, command, time=MIDNIGHT):
        self.inputs.append(self.sequencer.add(CITY, time, admin.encode(command)))

    def replay(self, count):
        self.app, self.count = App(GENESIS), count
        for item in self.inputs[:count]:
            assert self.app.advance(item).accepted

    def processed_count(self):
        return self.count

    def inspect(self, query, reply):
        outcome = self.app.inspect(query.encode())
        if not outcome.accepted:
            raise QueryRefused(msgspec.json.decode(outcome.reports[0], type=Result))
        return msgspec.json.decode(outcome.reports[0], type=reply)

    def start_gateway(self, store):
        self.directory = Directory(store, self, GATEWAY, 0, lambda: len(self.inputs))
        self.clock = ChainClock(store, lambda: (self.now - 1, self.now))
        self.clock.read()
        self.intake = Intake(store, self.directory, self.clock)

    def post(self, number, signer):
        report = reports.Report(number, MINUTE, [reports.Fix(0, 1, 1)])
        record = reports.sign_report(report, GENESIS.deployment, key_for(signer))
        receipt = self.intake.submit_reports(*reports.encode_batches(MINUTE, [record], signed=True))
        return receipt.refused[0].code if receipt.refused else "stored"


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "gateway.sqlite")) as store:
        yield store


@pytest.fixture
def town(store):
    town = Town()
    town.start_gateway(store)
    town.directory.refresh()
    return town


@pytest.mark.parametrize("restarts", [False, True])
def test_a_replaying_nodes_old_registry_is_not_adopted(town, store, restarts):
    town.send(admin.Enrol(devices=(keyed("s2"),)))
    town.replay(2)
    town.directory.refresh()
    town.replay(1)
    if restarts:
        town.start_gateway(store)
    with pytest.raises(NodeError, match="still replaying"):
        town.directory.refresh()
    assert town.post(2, "s2") == "stored"


@pytest.mark.parametrize(
    ("number", "device"),
    [(2, keyed("new")), (1, msgspec.structs.replace(keyed("new"), id="s1"))],
)
def test_a_new_device_or_key_waits_for_the_node_and_then_passes(town, number, device):
    town.send(admin.Enrol(devices=(device,)))
    assert town.post(number, "new") == "try_later"
    with pytest.raises(Unavailable):
        town.intake.device(device.key)
    town.replay(2)
    assert town.post(number, "new") == "stored"


def test_a_current_view_refuses_at_once(town):
    assert (town.post(2, "s2"), town.post(1, "s2")) == ("unknown_device", "bad_signature")
    with pytest.raises(Rejection):
        town.intake.device("2")


def test_a_node_that_always_lags_refuses_once_it_has_passed_the_minutes_close(town):
    town.now += 200
    town.clock.read()
    town.send(admin.Tick(), town.now - 60)
    town.send(admin.Tick(), town.now)
    assert town.post(1, "s1") == "try_later"
    town.replay(2)
    town.directory.refresh()
    assert town.post(1, "s1") == "late"


def test_a_chain_that_went_back_is_followed(town):
    town.send(admin.Enrol(devices=(keyed("s2"),)))
    town.replay(2)
    town.directory.refresh()
    town.inputs.pop()
    town.replay(1)
    town.directory.refresh()
    assert town.post(2, "s2") == "unknown_device"
