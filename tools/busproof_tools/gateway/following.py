"""Follow the city when it moves to a new application."""

import logging

import msgspec

from busproof.wire.replies import Status
from busproof.wire.succession import SEALED
from busproof_client.node import NodeClient
from busproof_client.succession import Target, moved_to
from busproof_tools.chain.rollup import Rollup
from busproof_tools.gateway.store import Store

_log = logging.getLogger(__name__)


def target_in(store: Store) -> Target | None:
    saved = store.fact("moved")
    return msgspec.json.decode(saved, type=Target) if saved else None


class Following:
    """It points the gateway's own `rollup` and `node` at the successor, and remembers that."""

    def __init__(self, store: Store, rollup: Rollup, node: NodeClient) -> None:
        self._store, self._rollup, self._node = store, rollup, node
        self._next: Target | None = None
        self.is_sealed = False  # So that no gas is spent on what would be refused.
        if target := target_in(store):
            self._point_at(target)

    def look(self, status: Status) -> None:
        """Raises NodeError."""
        self.is_sealed = status.city == SEALED
        found = moved_to(self._node, status)
        self._next = found.target if found else None

    def is_due(self) -> bool:
        """What was signed for the old application is seen to its end there first."""
        sending = self._store.parcels("sending", 1)  # Those with a nonce come first.
        is_busy = any(parcel.nonce is not None for parcel in sending)
        return bool(self._next and not (is_busy or self._store.parcels("confirmed", 1)))

    def move(self) -> None:
        if target := self._next:
            with self._store.transaction():
                self._store.remember("moved", msgspec.json.encode(target))
                self._store.run("DELETE FROM seals")  # It knows no key chain: each starts signed.
            self._point_at(target)
            self._next, self.is_sealed = None, False
            _log.warning("The city has moved to %s, and the gateway with it.", target.dapp)

    def _point_at(self, target: Target) -> None:
        self._rollup.move_to(target.dapp)
        self._node.move_to(target.node, target.dapp)
