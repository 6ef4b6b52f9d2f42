"""The gateway's copy of what the back-end knows: devices, rules and open challenges."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import msgspec
from msgspec import Struct

from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.epochs.admission import Epochs
from busproof.wire import admin, replies
from busproof.wire.contract_rules import LATE_REPORT_DAYS_MAX
from busproof.wire.late import late_days, late_deadline
from busproof.wire.notices import RulesNotice
from busproof.wire.position_notices import Challenge
from busproof_client.node import NodeClient, NodeError, QueryRefused
from busproof_client.succession import announced
from busproof_tools.gateway.api import Unavailable
from busproof_tools.gateway.store import Store

_log = logging.getLogger(__name__)
_RULES_READ_MAX = 16
_TURN_S = 0.5
_QUICK_READ_S = 1


class _Snapshot(Struct, frozen=True):
    deployment: str
    operators: list[admin.Operator]
    gateways: list[admin.Gateway]
    devices: list[replies.Enrolled]
    rules: list[RulesNotice]
    takes_remarks: bool = False
    rings: list[admin.Ring] = []


class _Progress(Struct, frozen=True):
    """How far the node had come when the snapshot was read."""

    inputs: int = 0
    block_time: int = 0


class Copy:
    """The back-end's own registry and rulebook, so that its own checks can run here."""

    def __init__(self, snapshot: _Snapshot, address: str) -> None:
        self.snapshot = snapshot
        self.address = address
        self.deployment = bytes.fromhex(snapshot.deployment)
        own = [entry for entry in snapshot.gateways if entry.address.lower() == address]
        self.is_enrolled = bool(own)
        self.vouches_for = frozenset(own[0].operators if own else ())
        # Anyone may relay signed reports, so here this gateway is always a known one.
        gateway = admin.Gateway(address, tuple(sorted(self.vouches_for)))
        devices = tuple(entry.device for entry in snapshot.devices)
        self.registry = Registry(address)
        self.registry.enrol(admin.Enrol(tuple(snapshot.operators), devices, (gateway,)))
        revoked = tuple(entry.device.id for entry in snapshot.devices if entry.revoked)
        self.registry.revoke(admin.Revoke(revoked))
        for ring in snapshot.rings:
            self.registry.enrol(admin.Enrol(ring=ring))
        self.numbers_by_key = {key.hex(): n for n, key in enumerate(self.registry.keys) if key}
        self.rulebook = Rulebook()
        for entry in snapshot.rules:
            self.rulebook.publish(entry.rules, entry.effective_from)
        self.epochs = Epochs(self.deployment, self.registry, self.rulebook)

    def grace_s(self, minute: int) -> int:
        return self.rulebook.at(minute * 60).rules.grace_s

    def closes_at(self, minute: int) -> int:
        return minute * 60 + 60 + self.grace_s(minute)

    def late_deadline(self, minute: int) -> int:
        return late_deadline(self.rulebook.at(minute * 60).rules, minute)

    def takes_late(self, minute: int, now: int) -> bool:
        """Whether the minute has closed, and this gateway may still send its reports as late."""
        return self.is_enrolled and self.closes_at(minute) <= now < self.late_deadline(minute)

    @property
    def has_late_reports(self) -> bool:
        return self.is_enrolled and any(late_days(entry.rules) for entry in self.snapshot.rules)


class Directory:
    """It is kept on disk, so that the gateway goes on, and restarts, while the node is down.

    `count_inputs` asks the chain how many inputs it has, or raises Unavailable.
    """

    def __init__(
        self,
        store: Store,
        node: NodeClient,
        address: str,
        stale_s: float,
        count_inputs: Callable[[], int],
    ) -> None:
        self._store, self._node, self._stale_s = store, node, stale_s
        self._count_inputs = count_inputs
        self._turn = threading.Lock()
        self._rests_until = 0.0
        self._progress = msgspec.json.decode(store.fact("progress") or b"{}", type=_Progress)
        self._address = address.lower()
        self._copy: Copy | None = None
        self._status: replies.Status | None = None
        self._read: tuple[tuple[int, int], float] | None = None
        if saved := store.fact("directory"):
            self._copy = Copy(msgspec.json.decode(saved, type=_Snapshot), self._address)
        saved = store.fact("challenges") or b"[]"
        self.challenges = msgspec.json.decode(saved, type=list[Challenge])

    @property
    def is_known(self) -> bool:
        return self._copy is not None

    @property
    def copy(self) -> Copy:
        if self._copy is None:
            raise Unavailable("the gateway has not reached the node yet")
        return self._copy

    @property
    def as_of(self) -> int:
        """The copy holds all that the city had done before this block time."""
        return self._progress.block_time

    def refresh(self) -> None:
        """Raises NodeError. The registry is read when it has grown or is stale."""
        with self._turn:
            self._refresh()

    def with_status(self, look: Callable[[replies.Status], None]) -> None:
        """Show the last status that was read, while the node is still the one that gave it."""
        with self._turn:
            if self._status:
                look(self._status)

    def start_afresh(self, move: Callable[[], None]) -> None:
        """The node becomes another, which counts its inputs from 0."""
        with self._turn:
            self._progress, self._read, self._status = _Progress(), None, None
            self._store.remember("progress", msgspec.json.encode(self._progress))
            move()

    def make_sure(self) -> bool:
        """Catch up with the chain before a refusal. False if the copy may still be stale.

        Anyone can cause this, so few wait for it, and a large registry is read again seldom.
        """
        if not self._turn.acquire(timeout=_TURN_S):
            return False
        started = time.monotonic()
        try:
            if started < self._rests_until:
                return False
            on_chain = self._count_inputs()
            if self._progress.inputs != on_chain and self._node.processed_count() >= on_chain:
                self._read = None
                self._refresh()
            return self._progress.inputs >= on_chain
        except (NodeError, Unavailable):
            return False
        finally:
            if (took_s := time.monotonic() - started) > _QUICK_READ_S:
                self._rests_until = started + 5 * took_s
            self._turn.release()

    def _refresh(self) -> None:
        processed = self._node.processed_count()
        status = self._node.inspect("status", replies.Status)
        if self._copy and self._copy.snapshot.deployment != status.deployment:
            raise NodeError(f"{self._node.name} runs another deployment than this data is for")
        self._refuse_replay(processed, status)
        marks, now = (status.devices, status.rules_version), time.monotonic()
        self._status = status
        is_stale = not self._read or self._read[0] != marks or now > self._read[1]
        # Sealing revokes every device, and one that is told so stops for good.
        if is_stale and not self._is_leaving(status):
            snapshot = self._read_snapshot(status)
            if self._node.processed_count() < processed:
                raise NodeError(f"{self._node.name} started again while it was being read")
            self._adopt(snapshot, _Progress(processed, status.block_time))
            self._read = marks, now + self._stale_s
        challenges = self._node.inspect("challenges", replies.ChallengesReply).challenges
        if challenges != self.challenges:
            self._store.remember("challenges", msgspec.json.encode(challenges))
            self.challenges = challenges

    def _is_leaving(self, status: replies.Status) -> bool:
        move = announced(self._node)
        return move is not None and move.at <= status.block_time

    def _refuse_replay(self, processed: int, status: replies.Status) -> None:
        """A node that knows less than the copy is replaying, unless the chain itself went back."""
        devices = len(self._copy.snapshot.devices) if self._copy else 0
        if processed < self._progress.inputs or status.devices < devices:
            with suppress(Unavailable):
                if processed >= self._count_inputs():
                    self._read = None
                    return
            raise NodeError(f"{self._node.name} is still replaying its inputs")

    def _read_snapshot(self, status: replies.Status) -> _Snapshot:
        devices: list[replies.Enrolled] = []
        first: int | None = 1
        while first:
            page = self._node.inspect(f"devices/{first}", replies.DevicesReply)
            devices += page.devices
            first = page.next
        # After the devices, so that it holds the operator of each.
        registry = self._node.inspect("registry", replies.RegistryReply)
        parties, rules = (registry.operators, registry.gateways), self._read_rules(status)
        later = takes_remarks(self._node), self._read_rings(rules)
        return _Snapshot(status.deployment, *parties, devices, rules, *later)

    def _read_rings(self, rules: list[RulesNotice]) -> list[admin.Ring]:
        rings: list[admin.Ring] = []
        first = 1 if any(entry.rules.positions.passengers for entry in rules) else None
        while first:
            page = self._node.inspect(f"rings/{first}", replies.RingsReply)
            rings += page.rings
            first = page.next
        return rings

    def _read_rules(self, status: replies.Status) -> list[RulesNotice]:
        """The versions yet to start, and those of every minute whose reports may still be taken."""
        rules: list[RulesNotice] = []
        current = max(status.rules_version, 1)
        with suppress(QueryRefused):
            for version in range(current, current + _RULES_READ_MAX):
                rules.append(self._node.inspect(f"rules/{version}", RulesNotice))
        since = status.block_time - LATE_REPORT_DAYS_MAX * 86_400 - 60
        with suppress(QueryRefused):
            for version in range(current - 1, max(current - _RULES_READ_MAX, 0), -1):
                if rules and rules[0].effective_from <= since:
                    break
                rules.insert(0, self._node.inspect(f"rules/{version}", RulesNotice))
        return rules

    def _adopt(self, snapshot: _Snapshot, progress: _Progress) -> None:
        is_new = not self._copy or self._copy.snapshot != snapshot
        with self._store.transaction():
            if is_new:
                self._store.remember("directory", msgspec.json.encode(snapshot))
            if progress != self._progress:
                self._store.remember("progress", msgspec.json.encode(progress))
        if is_new:
            self._copy = Copy(snapshot, self._address)
            _log.info("The node knows %d devices.", len(snapshot.devices))
        self._progress = progress


def takes_remarks(node: NodeClient) -> bool:
    """Whether the back-end is later than 0.1.0, which has neither this query nor remarks."""
    try:
        node.inspect("faults", replies.Reply)
    except QueryRefused:
        return False
    return True
