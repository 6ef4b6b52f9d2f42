"""A simulated run in which everything happens that the back-end can be asked to do."""

from collections.abc import Iterator
from dataclasses import replace

import msgspec

from busproof.app import App
from busproof.wire import admin, notices
from busproof.wire.envelope import Input
from busproof.wire.position_rules import PositionRules
from busproof.wire.replies import ChallengesReply
from busproof.wire.rules import Rules
from busproof_tools.inputs import Sequencer
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation

_PAPER_MINUTES = 4
_SETTLED_AFTER_S = 16 * 86_400


def tell(scenario: Scenario, operator_address: str) -> list[Input]:
    """The run with challenges, bad inputs, the paper's rules, appeals, a waiver and settlement.

    Answers and appeals depend on what the back-end says, so one is run alongside.
    """
    simulation = Simulation(replace(scenario, operator_addresses=(operator_address,) * 8))
    story = _Story(scenario)
    city, end = scenario.genesis.city, simulation.start + 60 * (scenario.minutes or 0)
    paper = admin.SetRules(
        Rules(positions=PositionRules("paper"), checkpoints=True), end - 60 * _PAPER_MINUTES
    )
    spoilt = False
    for item in simulation.inputs():
        story.send(item.sender, item.timestamp, item.payload)
        if item.sender != scenario.gateway.lower():
            continue
        for answer in simulation.answers(story.open_challenges().challenges):
            story.send(item.sender, item.timestamp, answer)
        if not spoilt:
            spoilt = True
            story.send(city, item.timestamp, admin.encode(paper))
            for payload in _spoilt(item.payload):
                story.send(item.sender, item.timestamp, payload)

    now, (upheld, cancelled, *_, waived) = story.inputs[-1].timestamp, story.fines
    for ruling in (
        admin.Ruling(upheld.id, "uphold", "A via estava livre"),
        admin.Ruling(cancelled.id, "cancel", "Interdição confirmada"),
    ):
        story.send(operator_address, now, admin.encode(admin.Appeal(ruling.fine, "Obras na via")))
        story.send(city, now, admin.encode(ruling))
    lines = (waived.line,) if waived.line else ()
    waiver = admin.Waive("flood", waived.start, waived.start + 60, "Alagamento", lines)
    story.send(city, now, admin.encode(waiver))
    for days in range(3):
        story.send(city, now + _SETTLED_AFTER_S + days * 86_400, admin.encode(admin.Tick()))
    return story.inputs


def _spoilt(batch: bytes) -> Iterator[bytes]:
    yield batch[:400]  # Repeats, and a report that is cut short.
    yield batch[:2] + bytes(4) + batch[6:400]  # Long overdue.
    yield b"\x01\x09"


class _Story:
    def __init__(self, scenario: Scenario) -> None:
        self.inputs: list[Input] = []
        self.fines: list[notices.Fine] = []
        self._app, self._sequencer = App(scenario.genesis), Sequencer(scenario.genesis)

    def send(self, sender: str, time: int, payload: bytes) -> None:
        self.inputs.append(self._sequencer.add(sender, time, payload))
        published = map(notices.decode, self._app.advance(self.inputs[-1]).notices)
        self.fines += [notice for notice in published if isinstance(notice, notices.Fine)]

    def open_challenges(self) -> ChallengesReply:
        (reply,) = self._app.inspect(b"challenges").reports
        return msgspec.json.decode(reply, type=ChallengesReply)
