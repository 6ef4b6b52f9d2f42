"""How far each device's key chain is known, and whether a disclosed key belongs to it."""

from dataclasses import dataclass

from busproof.city.registry import Registry
from busproof.wire.seals import NO_KEY, STEPS_MAX, earlier_key


@dataclass
class _Link:
    """The newest key known of a chain, and the enrolled key that signed for the chain."""

    minute: int
    key: bytes
    signer: bytes


class Chains:
    def __init__(self, deployment: bytes, registry: Registry) -> None:
        self._deployment, self._registry = deployment, registry
        self._links: dict[int, _Link] = {}

    def is_known(self, minute: int, device: int) -> bool:
        link = self._link(device)
        return link is not None and minute <= link.minute

    def trace(self, minute: int, device: int, key: bytes) -> list[bytes]:
        """The new keys that this one gives, from `minute` backwards; none if it is not genuine."""
        link = self._link(device)
        if link is None or not 0 < minute - link.minute <= STEPS_MAX:
            return []
        keys = [key]
        for later in range(minute, link.minute, -1):
            keys.append(earlier_key(self._deployment, later, device, keys[-1]))
        return keys if keys.pop() == link.key else []

    def learn(self, minute: int, device: int, key: bytes, *, signed: bool) -> list[bytes]:
        """As `trace`. A signed key that fits no known chain starts one, for later minutes only."""
        if keys := self.trace(minute, device, key):
            link = self._links[device]
            link.minute, link.key = minute, key
        elif signed and key != NO_KEY and not self.is_known(minute, device):
            self._links[device] = _Link(minute, key, self._registry.keys[device])
        return keys

    def _link(self, device: int) -> _Link | None:
        """A chain ends with the enrolled key that signed for it."""
        link = self._links.get(device)
        return link if link and link.signer == self._registry.keys[device] else None
