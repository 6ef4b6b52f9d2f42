"""However many visit the dashboard, the machine keeps its time for inputs."""

from contextlib import suppress

import pytest

from busproof_client.node import NodeUnreachable
from busproof_tools.dashboard.node_source import Allowance, NodeSource
from busproof_web.source import Unavailable


class Machine:
    """A node on which a query takes this long, though its caller gives up after 3 s."""

    def __init__(self, query_s):
        self.query_s, self.now, self.busy_s = query_s, 0, 0

    def inspect(self, query, reply):
        self.now += min(self.query_s, 3)
        self.busy_s += self.query_s
        if self.query_s > 3:
            raise NodeUnreachable("took over 3 s")
        return b"{}"


@pytest.mark.parametrize("query_s", [0.02, 0.5, 2.9, 10])
def test_a_crowd_gets_a_twentieth_of_the_machine_and_the_follower_still_its_answers(query_s):
    machine, source, answered = Machine(query_s), NodeSource("http://127.0.0.1:9"), 0
    source._stages[0] = source._stages[0]._replace(patient=machine, hurried=machine)
    source._allowance = Allowance(lambda: machine.now)
    while machine.now < 3600:
        machine.now += 0.1
        with suppress(Unavailable):
            answered += bool(source.inspect(f"vehicle/{machine.now}", hurried=True))
    assert 0.01 < machine.busy_s / machine.now < 0.055
    assert answered or query_s > 3
    machine.query_s = 1
    assert source.inspect("status") == b"{}"
