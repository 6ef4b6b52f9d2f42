"""Admit private passengers' testimonies, and hold them until their minute is judged."""

from typing import NamedTuple

from busproof.city.registry import FIXED, VEHICLE, Registry
from busproof.wire import rings, testimony
from busproof.wire.codes import Code, Rejection
from busproof.wire.rules import Rules
from busproof.wire.seals import sealed_until
from busproof.wire.testimony import PERIOD_S, Testimony

# A link is remembered for longer than a period, or the longest challenge, can take testimonies.
_LINKS_KEPT_MINUTES = PERIOD_S // 60 + 6


class Heard(NamedTuple):
    """A testimony whose signature is good. Its tags can be checked only once keys are disclosed."""

    said: Testimony
    link: bytes
    keys: int  # The size of its ring, which is what checking it cost.


class Testimonies:
    def __init__(self) -> None:
        self._by_minute: dict[int, list[Heard]] = {}
        self._links: set[bytes] = set()

    def check(
        self, payload: bytes, now: int, deployment: bytes, registry: Registry, rules: Rules
    ) -> Heard:
        """Change nothing. The signature is costly, so it comes last."""
        if not (limits := rules.positions.passengers):
            raise Rejection(Code.UNAUTHORISED, "the rules do not provide for private passengers")
        said, signature = testimony.decode(payload)
        if (ring := registry.rings.get(said.ring)) is None:
            raise Rejection(Code.UNKNOWN_DEVICE, f"ring {said.ring} is not enrolled")
        _require(said.device, VEHICLE, "vehicle", registry)
        if said.anchor:
            _require(said.anchor, FIXED, "fixed witness", registry)
        if said.time > now + rules.clock_ahead_s:
            raise Rejection(Code.FUTURE, f"the testimony is dated {said.time - now} s ahead")
        if now >= sealed_until(said.time // 60):
            raise Rejection(Code.LATE, "the tags of that minute may be public by now")
        if (link := testimony.link_of(signature)) in self._links:
            raise Rejection(Code.DUPLICATE, "this passenger has had its voice on this vehicle")

        earlier = self.of_minute(said.time // 60)
        if sum(heard.keys for heard in earlier) + len(ring) > limits.keys_per_minute:
            raise Rejection(Code.LIMIT_REACHED, "that minute has all the testimonies that it may")
        # Nobody can tell which member floods, so its ring must leave room for the others.
        own_keys = sum(heard.keys for heard in earlier if heard.said.ring == said.ring)
        if len(registry.rings) > 1 and 2 * own_keys >= limits.keys_per_minute:
            raise Rejection(Code.LIMIT_REACHED, f"ring {said.ring} has had half of that minute")
        if not rings.is_signed(said.body(), said.event(deployment), ring, signature):
            raise Rejection(Code.BAD_SIGNATURE, f"no member of ring {said.ring} signed this")
        return Heard(said, link, len(ring))

    def admit(self, heard: Heard, now: int) -> None:
        for minute in [m for m in self._by_minute if m < now // 60 - _LINKS_KEPT_MINUTES]:
            self._links -= {old.link for old in self._by_minute.pop(minute)}
        self._by_minute.setdefault(heard.said.time // 60, []).append(heard)
        self._links.add(heard.link)

    def of_minute(self, minute: int) -> list[Heard]:
        return self._by_minute.get(minute, [])

    def nonces_since(self, time: int) -> list[str]:
        """The challenges that testimonies answer, in the minutes that start from this time."""
        later = (heard for minute, heard in self._by_minute.items() if minute * 60 >= time)
        return [heard.said.nonce.hex() for each in later for heard in each]


def _require(number: int, kind: int, name: str, registry: Registry) -> None:
    if not (0 < number < len(registry) and registry.kind[number] == kind):
        raise Rejection(Code.UNKNOWN_DEVICE, f"device {number} is no enrolled {name}")
    if not registry.active[number]:
        raise Rejection(Code.REVOKED, f"device {number} is revoked")
