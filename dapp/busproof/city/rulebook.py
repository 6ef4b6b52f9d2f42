"""The versions of the rules, and which one is in force when."""

from collections import deque

from busproof.wire.codes import Code, Rejection
from busproof.wire.notices import RulesNotice
from busproof.wire.rules import Rules

_VERSIONS_MAX = 256


class Rulebook:
    """Version 0 is the defaults. Of the versions whose time has come, the newest is in force."""

    def __init__(self) -> None:
        self._defaults = RulesNotice(0, 0, Rules())
        self._published: deque[RulesNotice] = deque(maxlen=_VERSIONS_MAX)

    def at(self, time: int) -> RulesNotice:
        for entry in reversed(self._published):
            if entry.effective_from <= time:
                return entry
        return self._defaults

    def version(self, version: int) -> RulesNotice:
        for entry in (self._defaults, *self._published):
            if entry.version == version:
                return entry
        raise Rejection(Code.NOT_FOUND, f"rules version {version} is not kept")

    def publish(self, rules: Rules, effective_from: int, version: int = 0) -> RulesNotice:
        """Versions only rise, so a `version` that is taken gives the next."""
        version = max(version, self._published[-1].version + 1 if self._published else 1)
        self._published.append(RulesNotice(version, effective_from, rules))
        return self._published[-1]
