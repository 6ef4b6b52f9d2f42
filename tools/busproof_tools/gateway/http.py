"""One HTTP exchange with a limit on its size and time, whose errors never quote the request."""

import time
from collections.abc import Mapping
from typing import Any

import requests
import urllib3
from requests.cookies import extract_cookies_to_jar

from busproof_client.node import is_http_url
from busproof_tools.errors import UnusableInput

_CHUNK_BYTES = 1 << 16


class Unreachable(Exception):
    """No whole reply came. The message holds neither the URL nor a header."""


def check_url(url: str, name: str) -> str:
    if not is_http_url(url):
        raise UnusableInput(f"{name}: expected an address that starts with http:// or https://")
    return url


def read_limited(
    session: requests.Session,
    url: str,
    *,
    body: bytes | None = None,
    headers: Mapping[str, str],
    bytes_max: int,
    timeout_s: float,
) -> tuple[requests.Response, bytes]:
    """GET, or POST if there is a body. A redirect is returned, not followed."""
    deadline = time.monotonic() + timeout_s
    content = bytearray()
    try:
        request = requests.Request("GET" if body is None else "POST", url, headers, data=body)
        prepared = session.prepare_request(request)
        options: Any = session.merge_environment_settings(url, {}, True, None, None)
        # Session.send would read the whole body of a redirect, however large.
        with session.get_adapter(url).send(prepared, timeout=timeout_s, **options) as response:
            extract_cookies_to_jar(session.cookies, prepared, response.raw)  # type: ignore[no-untyped-call]
            # read1 returns what has come, so a server that trickles cannot outlast the deadline.
            while chunk := response.raw.read1(_CHUNK_BYTES, decode_content=True):
                content += chunk
                if len(content) > bytes_max:
                    raise Unreachable(f"the reply is larger than {bytes_max:,} bytes")
                if time.monotonic() > deadline:
                    raise requests.Timeout
    except (requests.Timeout, urllib3.exceptions.TimeoutError):
        raise Unreachable(f"no whole reply within {timeout_s:g} s") from None
    except requests.exceptions.SSLError:
        raise Unreachable("the TLS handshake or certificate check failed") from None
    except (requests.RequestException, urllib3.exceptions.HTTPError, ValueError) as error:
        raise Unreachable(f"the connection failed ({type(error).__name__})") from None
    return response, bytes(content)
