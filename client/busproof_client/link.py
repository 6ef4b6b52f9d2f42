"""HTTP to a node, with failures in one line."""

import threading
import time
from typing import Any, TypeVar
from urllib.parse import urlsplit

import msgspec
import requests

_BUSY_TRIES = 5
_T = TypeVar("_T")


class NodeError(OSError):
    """The node gave no usable answer. The message names the node and the cause."""


class NodeUnreachable(NodeError):
    """The node gave no answer at all."""


class NoSuchPage(NodeError):
    """The node serves nothing at that path."""


class Hex(bytes):
    """Bytes that came as 0x and hex digits."""


class HexNumber(int):
    pass


def public_name(url: str) -> str:
    """The URL without its path and credentials, where providers put access keys."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "an invalid URL"
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}" if parts.netloc else "a bare name"


def http_session(url: str) -> requests.Session:
    """A session for this URL. One for this machine ignores the environment's proxy."""
    session = requests.Session()
    session.trust_env = urlsplit(url).hostname not in ("127.0.0.1", "localhost", "::1")
    return session


def is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def retry_after_s(response: requests.Response) -> int:
    """The pause that a busy server asks for, or 0."""
    text = response.headers.get("Retry-After", "")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 9 else 0


class Link:
    """Safe to share between threads."""

    def __init__(self, url: str, timeout_s: float) -> None:
        self.name = f"the node at {public_name(url)}"
        self._timeout_s = timeout_s
        self._local = threading.local()

    def post(self, url: str, **body: Any) -> requests.Response:
        """A node that is only busy is asked again, within the timeout."""
        deadline = time.monotonic() + self._timeout_s
        for attempt in range(_BUSY_TRIES - 1):
            response = self.post_once(url, **body)
            pause_s = max(0.1 * 2**attempt, retry_after_s(response))
            if not _is_busy(response) or time.monotonic() + pause_s > deadline:
                return response
            time.sleep(pause_s)
        return self.post_once(url, **body)

    def post_once(self, url: str, **body: Any) -> requests.Response:
        if not hasattr(self._local, "session"):
            self._local.session = http_session(url)
        session: requests.Session = self._local.session
        try:
            return session.post(url, timeout=self._timeout_s, **body)
        except requests.Timeout:
            raise NodeUnreachable(f"{self.name} took over {self._timeout_s:g} s") from None
        except requests.RequestException:
            raise NodeUnreachable(f"{self.name} cannot be reached") from None

    def json(self, response: requests.Response) -> dict[str, Any]:
        if response.status_code in (404, 405):
            raise NoSuchPage(f"{self.name} answered HTTP {response.status_code}")
        if response.status_code != 200:
            failure = NodeUnreachable if response.status_code >= 500 else NodeError
            raise failure(f"{self.name} answered HTTP {response.status_code}")
        try:
            return msgspec.json.decode(response.content, type=dict[str, Any])
        except (ValueError, RecursionError):
            raise NodeError(f"{self.name} did not answer in JSON; is it a Cartesi node?") from None

    def convert(self, value: Any, shape: type[_T]) -> _T:
        try:
            # Not strict, because a 1.5 node sends its BigInts as strings.
            return msgspec.convert(value, shape, strict=False, dec_hook=_decode_hex)
        except msgspec.ValidationError as error:
            raise NodeError(f"{self.name} does not answer as a Cartesi node: {error}") from error


def _is_busy(response: requests.Response) -> bool:
    # A 1.5 node refuses an inspect that collides with an input.
    collided = response.status_code == 400 and "concurrent call" in response.text
    return collided or response.status_code in (429, 503)


def _decode_hex(kind: type, text: Any) -> Hex | HexNumber:
    digits = str(text).removeprefix("0x")
    return HexNumber(digits, 16) if kind is HexNumber else Hex.fromhex(digits)
