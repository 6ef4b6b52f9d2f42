"""Download an agency's feed without giving its API key to anyone else."""

import os
import re
import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.parse import urljoin, urlsplit

from busproof import __version__
from busproof_client.node import http_session, is_http_url, public_name
from busproof_tools.errors import UnusableInput
from busproof_tools.gateway.http import Unreachable, check_url, read_limited
from busproof_tools.gateway.limits import is_header_safe

KEY_VARIABLE = "BUSPROOF_FEED_KEY"
FEED_BYTES_MAX = 64_000_000
_REDIRECTS_MAX = 5
_COOKIES_MAX = 50
_ACCEPT = "application/x-protobuf, application/octet-stream;q=0.9, */*;q=0.8"


class FeedError(Exception):
    def __init__(self, cause: str, retry_after_s: int = 0) -> None:
        super().__init__(cause)
        self.retry_after_s = retry_after_s


def read_secret(variable: str, environment: Mapping[str, str] = os.environ) -> str | None:
    secret = environment.get(variable, "").strip()
    if not is_header_safe(secret):
        raise UnusableInput(f"{variable} holds characters that a header cannot carry")
    return secret or None


class Feed:
    """`name` leaves out the URL's path and query, where some agencies put the key."""

    def __init__(self, url: str, key_header: str, key: str | None, timeout_s: float) -> None:
        self._url = check_url(url, "the feed")
        if not re.fullmatch(r"[A-Za-z0-9_-]+", key_header):
            raise UnusableInput(f"--key-header takes a header's name; {KEY_VARIABLE} is its value")
        self.name = public_name(url)
        self._key, self._key_header, self._timeout_s = key, key_header, timeout_s
        self._session = http_session(url)
        self._tagged: tuple[str, str] | None = None  # The address last read, and its ETag.

    def forget(self) -> None:
        """What came last was of no use, so the same must not pass for no news."""
        self._tagged = None

    def download(self) -> bytes | None:
        """None if the server has no news. Raises FeedError."""
        if len(self._session.cookies) > _COOKIES_MAX:
            self._session.cookies.clear()
        url, is_home = self._url, True
        for _ in range(_REDIRECTS_MAX + 1):
            is_home = is_home and _is_same_server(self._url, url)
            headers = {"User-Agent": f"busproof/{__version__}", "Accept": _ACCEPT}
            if self._tagged and self._tagged[0] == url:
                headers["If-None-Match"] = self._tagged[1]
            if self._key and is_home:
                headers[self._key_header] = self._key
            try:
                response, content = read_limited(
                    self._session,
                    url,
                    headers=headers,
                    bytes_max=FEED_BYTES_MAX,
                    timeout_s=self._timeout_s,
                )
            except Unreachable as error:
                raise FeedError(f"{self.name}: {error}") from None
            status = response.status_code
            if status == 204 or (status == 304 and "If-None-Match" in headers):
                return None
            if status == 200:
                tag = response.headers.get("ETag", "")
                self._tagged = (url, tag) if tag and is_header_safe(tag) else None
                return content
            if not response.is_redirect:
                hint = f"; check {KEY_VARIABLE} and --key-header" if status in (401, 403) else ""
                raise FeedError(f"{self.name}: HTTP {status}{hint}", _wait_s(response.headers))
            url = self._redirected(url, response.headers["Location"])
        raise FeedError(f"{self.name}: over {_REDIRECTS_MAX} redirects")

    def _redirected(self, url: str, location: str) -> str:
        try:
            target = urljoin(url, location)
        except ValueError:
            target = ""
        if not is_http_url(target):
            raise FeedError(f"{self.name}: a redirect leads to no web address")
        if (urlsplit(url).scheme, urlsplit(target).scheme) == ("https", "http"):
            raise FeedError(f"{self.name}: a redirect leads from https to plain http")
        return target

    def without_key(self, message: str) -> str:
        """A server may quote the request in a body, which a reader's error then quotes."""
        key = self._key or ""
        pieces = [key[at : at + 8] for at in range(max(len(key) - 7, 1))] if key else []
        if any(piece in message for piece in pieces):
            return f"{self.name}: the reply holds no positions, and quotes the API key"
        return message


def _wait_s(headers: Mapping[str, str]) -> int:
    """Retry-After is seconds or a date. A date is by the server's clock, which may not be ours."""
    wait = headers.get("Retry-After", "").strip()
    if wait.isdecimal():
        return int(wait[:9])
    until = _moment(wait)
    return max(round(until - (_moment(headers.get("Date", "")) or time.time())), 0) if until else 0


def _moment(text: str) -> float | None:
    try:
        moment = parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _is_same_server(home: str, other: str) -> bool:
    a, b = urlsplit(home), urlsplit(other)
    is_upgrade = (a.scheme, b.scheme, a.port, b.port) == ("http", "https", None, None)
    return a.hostname == b.hostname and (is_upgrade or (a.scheme, a.port) == (b.scheme, b.port))
