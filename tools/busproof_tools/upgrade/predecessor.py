"""An application that a city is leaving, read from its inputs and notices.

From these alone follow the inputs that seal it, and those that its successor must be given. The
city's command and a disputer's check both work them out here.
"""

from collections.abc import Iterator
from itertools import islice

from msgspec.structs import replace

from busproof.city.registry import Registry
from busproof.city.timetables import Timetables
from busproof.ledger.waivers import Waivers
from busproof.wire import admin, notices, settlement, timetable
from busproof.wire.envelope import Input, Kind, prefix
from busproof.wire.ledger_notices import WaiverNotice
from busproof.wire.replies import Status
from busproof.wire.succession import ANNOUNCEMENT_ID, SEALED
from busproof_client.node import NodeClient, NodeError
from busproof_client.succession import Announcement, announcement_in
from busproof_tools.chain.answers import is_answered, result_of
from busproof_tools.chain.rollup import Rollup
from busproof_tools.inputs import enrolment_payloads, in_parts
from busproof_tools.upgrade.debts import Debts
from busproof_tools.verify.chain_inputs import ChainInputs

_CHUNK = prefix(Kind.TIMETABLE_CHUNK)
_TICK = admin.encode(admin.Tick())
_RULES_MAX = 256  # As many as a back-end keeps.


def city_inputs(
    inputs: Iterator[Input], node: NodeClient, city: str
) -> Iterator[tuple[Input, admin.Command | None]]:
    """Those that the node accepted from the city, but for ticks. A chunk has no command."""
    for item in inputs:
        if (
            item.sender != city
            or item.payload == _TICK
            or not item.payload.startswith((b"{", _CHUNK))
        ):
            continue
        answered = node.input(item.index)
        if not (answered and is_answered(answered)):
            raise NodeError(f"{node.name} has not processed input {item.index}")
        if answered.payload != item.payload:
            raise NodeError(f"{node.name} has another input {item.index} than the chain")
        if result_of(answered).accepted:
            command = None if item.payload.startswith(_CHUNK) else admin.decode(item.payload)
            city = command.city.lower() if isinstance(command, admin.HandOver) else city
            yield item, command


def moved_in(rollup: Rollup, node: NodeClient, city: str) -> Iterator[Input]:
    """What a successor took from the city, up to its opening."""
    inputs = islice(ChainInputs(rollup, 0).new(), node.processed_count())
    for item, command in city_inputs(inputs, node, city):
        yield item
        if isinstance(command, admin.Open):
            return


def machine_hash(rollup: Rollup) -> str:
    return "0x" + bytes(rollup.dapp.read("getTemplateHash()", "bytes32")).hex()


class Predecessor:
    """The registry, rules and timetables are carried as they stood at the announced time."""

    def __init__(self, rollup: Rollup, node: NodeClient, announcement: Announcement) -> None:
        self.rollup, self.node, self.announcement = rollup, node, announcement
        self.announced_at: int | None = None
        self.debts = Debts()
        self._status = node.inspect("status", Status)
        self._inputs = ChainInputs(rollup, 0)
        self._registry = Registry(self._status.genesis_city)  # As it is now.
        self._carried = Registry(self._status.genesis_city)
        self._chunks: list[bytes] = []
        self._timetable_chunks: dict[str, list[bytes]] = {}  # By id.
        self._timetables: list[notices.TimetableNotice] = []
        self._rules: list[notices.RulesNotice] = []
        self._waivers = Waivers(Timetables())
        self._notices_read = 0

    def read(self) -> None:
        """Catch up with the node. Call it again for what is new, but not after an error."""
        node, at = self.node, self.announcement.at
        wanted = islice(self._inputs.new(), max(node.processed_count() - self._inputs.count, 0))
        for item, command in city_inputs(wanted, node, self._registry.city):
            if command is None:
                self._chunks[timetable.decode_chunk(item.payload).index :] = [item.payload]
            elif isinstance(command, admin.CommitTimetable) and item.timestamp < at:
                self._timetable_chunks[command.id] = list(self._chunks)
            else:
                for registry in (self._registry, self._carried)[: 1 + (item.timestamp < at)]:
                    _apply(command, registry)
        for published in node.notices(self._notices_read):
            try:
                self._add(published.payload, published.timestamp)
            except (ValueError, KeyError) as error:
                place = f"notice {published.index} of input {published.input_index}"
                raise NodeError(f"{node.name}: {place} makes no sense; run verify") from error
            self._notices_read += 1

    def _add(self, payload: bytes, time: int) -> None:
        is_carried = time < self.announcement.at
        match notice := notices.decode(payload):
            case None:
                self.debts.settle(settlement.decode(payload))
                return
            case notices.RulesNotice() if is_carried:
                self._rules.append(notice)
            case notices.TimetableNotice() if is_carried:
                earlier = (t for t in self._timetables if t.effective_from < notice.effective_from)
                self._timetables = [*earlier, notice]
            case WaiverNotice(waiver=waiver):
                self._waivers.publish(waiver, time)
                if announcement_in(waiver) == self.announcement:
                    self.announced_at = time
        self.debts.add(notice)

    def sealing(self) -> Iterator[bytes]:
        """What is left to send, so that it never accepts an input again. Nothing, once it is so.

        Any accepted input would move its clock, and so settle what the successor settles too.
        """
        registry = self._registry
        if registry.tickers or registry.gateways:
            roles = admin.Revoke(gateways=tuple(registry.gateways), tickers=tuple(registry.tickers))
            yield admin.encode(roles)
        active = [device.id for n, device in enumerate(registry.devices) if registry.active[n]]
        for devices in in_parts(active):
            yield admin.encode(admin.Revoke(devices))
        operators = (replace(o, address=None) for o in registry.operators.values() if o.address)
        yield from enrolment_payloads(admin.Enrol(tuple(operators)))
        if registry.city != SEALED:
            yield admin.encode(admin.HandOver(SEALED))

    def hand_over(self) -> Iterator[bytes]:
        """All that the city is to send to the successor, in order."""
        at, registry = self.announcement.at, self._carried
        dapp = self.rollup.dapp.address.lower()
        yield admin.encode(admin.Succeed(dapp, self._status.deployment, at))
        for entry in self._rules[-_RULES_MAX:]:
            yield admin.encode(admin.SetRules(entry.rules, entry.effective_from, entry.version))
        yield from enrolment_payloads(
            admin.Enrol(
                operators=tuple(registry.operators.values()),
                devices=tuple(registry.devices[1:]),
                gateways=tuple(registry.gateways.values()),
                zones=tuple(registry.zones.entries.values()),
                tickers=tuple(registry.tickers),
            )
        )
        for number, keys in registry.rings.items():
            yield admin.encode(admin.Enrol(ring=admin.Ring(number, tuple(map(bytes.hex, keys)))))
        revoked = [each.id for n, each in enumerate(registry.devices) if not registry.active[n]]
        for devices in in_parts(revoked[1:]):
            yield admin.encode(admin.Revoke(devices))
        begun = sum(each.effective_from <= at for each in self._timetables)
        for table in self._timetables[max(begun - 1, 0) :]:
            yield from (chunks := self._timetable_chunks[table.id])
            facts = table.timezone, table.effective_from, table.version
            yield admin.encode(admin.CommitTimetable(table.id, len(chunks), *facts))
        for waiver in self._waivers.commands():
            if waiver.id != ANNOUNCEMENT_ID:
                yield admin.encode(waiver)
        for charges in in_parts(self.debts.charges()):
            yield admin.encode(admin.Carry(charges))
        for periods in in_parts(self.debts.periods or []):
            yield admin.encode(admin.Carry(periods=periods))
        yield admin.encode(admin.Open())


def _apply(command: admin.Command, registry: Registry) -> None:
    match command:
        case admin.Enrol():
            registry.enrol(command)
        case admin.Revoke():
            registry.revoke(command)
        case admin.HandOver():
            registry.hand_over(command.city)
