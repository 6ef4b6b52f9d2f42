"""Who may post, and how much."""

import hashlib
import hmac
import os
import threading
import time
from collections.abc import Mapping
from pathlib import Path

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds import text

TOKENS_VARIABLE = "BUSPROOF_TOKENS"
_TOKEN_LENGTH_MIN = 16
_CLIENTS_MAX = 50_000


class Tokens:
    """Each operator's tokens. One token may stand for several operators, as a city feed's does."""

    def __init__(self, entries: list[tuple[str, str]]) -> None:
        # Digests have one length, so the comparison does not give away a token's.
        self._entries = [(operator, _digest(token)) for operator, token in entries]

    def operators(self, token: str) -> set[str]:
        offered = _digest(token)
        return {name for name, known in self._entries if hmac.compare_digest(known, offered)}


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def read_tokens(path: Path | None, environment: Mapping[str, str] = os.environ) -> Tokens:
    """OPERATOR=TOKEN entries: one a line in the file, and between commas in the environment."""
    listed = environment.get(TOKENS_VARIABLE, "").split(",")
    lines = [(f"{TOKENS_VARIABLE}: entry {n}", line) for n, line in enumerate(listed, 1)]
    for source in text.sources(path) if path else ():
        rows = enumerate(source.read_text().splitlines(), 1)
        lines += [(f"{source.name}: line {n}", line) for n, line in rows]
    entries = []
    for place, line in lines:
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        operator, _, token = (part.strip() for part in line.partition("="))
        if not (operator and token):
            raise UnusableInput(f"{place}: expected OPERATOR=TOKEN")
        if len(token) < _TOKEN_LENGTH_MIN or not is_header_safe(token):
            raise UnusableInput(
                f"{place}: a token needs {_TOKEN_LENGTH_MIN} or more printable ASCII characters"
            )
        entries.append((operator, token))
    return Tokens(entries)


def is_header_safe(secret: str) -> bool:
    return secret.isascii() and secret.isprintable()


class RateLimit:
    """A bucket for each client, which holds one minute's allowance."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._buckets: dict[str, tuple[float, float]] = {}
        self._lock = threading.Lock()

    def charge(self, client: str, cost: int) -> float:
        """0 if the client may go on, or the seconds that it must wait.

        A bucket that is not empty may be overdrawn, so no request is too large ever to pass.
        """
        now = time.monotonic()
        with self._lock:
            level, then = self._buckets.pop(client, (self._per_minute, now))
            level = min(level + (now - then) * self._per_minute / 60, self._per_minute)
            if len(self._buckets) >= _CLIENTS_MAX:
                del self._buckets[next(iter(self._buckets))]
            self._buckets[client] = (level - cost if level >= 1 else level, now)
        return max(1 - level, 0) * 60 / self._per_minute
