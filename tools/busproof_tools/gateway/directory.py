"""The gateway's copy of what the back-end knows: devices, rules and open challenges."""

import logging
import time
from contextlib import suppress

import msgspec
from msgspec import Struct

from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.epochs.admission import Epochs
from busproof.wire import admin, replies
from busproof.wire.notices import RulesNotice
from busproof.wire.position_notices import Challenge
from busproof_client.node import NodeClient, NodeError, QueryRefused
from busproof_tools.gateway.api import Unavailable
from busproof_tools.gateway.store import Store

_log = logging.getLogger(__name__)
_RULES_READ_MAX = 16


class _Snapshot(Struct, frozen=True):
    deployment: str
    operators: list[admin.Operator]
    gateways: list[admin.Gateway]
    devices: list[replies.Enrolled]
    rules: list[RulesNotice]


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
        self.numbers_by_key = {key.hex(): n for n, key in enumerate(self.registry.keys) if key}
        self.rulebook = Rulebook()
        for entry in snapshot.rules:
            self.rulebook.publish(entry.rules, entry.effective_from)
        self.epochs = Epochs(self.deployment, self.registry, self.rulebook)

    def grace_s(self, minute: int) -> int:
        return self.rulebook.at(minute * 60).rules.grace_s

    def closes_at(self, minute: int) -> int:
        return minute * 60 + 60 + self.grace_s(minute)


class Directory:
    """It is kept on disk, so that the gateway goes on, and restarts, while the node is down."""

    def __init__(self, store: Store, node: NodeClient, address: str, stale_s: float) -> None:
        self._store, self._node, self._stale_s = store, node, stale_s
        self._address = address.lower()
        self._copy: Copy | None = None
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

    def refresh(self) -> None:
        """Raises NodeError. The registry is read when it has grown or is stale."""
        status = self._node.inspect("status", replies.Status)
        if self._copy and self._copy.snapshot.deployment != status.deployment:
            raise NodeError(f"{self._node.name} runs another deployment than this data is for")
        marks, now = (status.devices, status.rules_version), time.monotonic()
        if not self._read or self._read[0] != marks or now > self._read[1]:
            self._adopt(self._read_snapshot(status))
            self._read = marks, now + self._stale_s
        challenges = self._node.inspect("challenges", replies.ChallengesReply).challenges
        if challenges != self.challenges:
            self._store.remember("challenges", msgspec.json.encode(challenges))
            self.challenges = challenges

    def _read_snapshot(self, status: replies.Status) -> _Snapshot:
        devices: list[replies.Enrolled] = []
        first: int | None = 1
        while first:
            page = self._node.inspect(f"devices/{first}", replies.DevicesReply)
            devices += page.devices
            first = page.next
        # After the devices, so that it holds the operator of each.
        registry = self._node.inspect("registry", replies.RegistryReply)
        # Minutes that are still open may go by the version before; later ones are yet to start.
        rules = []
        oldest = max(status.rules_version - 1, 1)
        with suppress(QueryRefused):
            for version in range(oldest, oldest + _RULES_READ_MAX):
                rules.append(self._node.inspect(f"rules/{version}", RulesNotice))
        return _Snapshot(status.deployment, registry.operators, registry.gateways, devices, rules)

    def _adopt(self, snapshot: _Snapshot) -> None:
        if self._copy and self._copy.snapshot == snapshot:
            return
        self._store.remember("directory", msgspec.json.encode(snapshot))
        self._copy = Copy(snapshot, self._address)
        _log.info("The node knows %d devices.", len(snapshot.devices))
