"""JSON-RPC over HTTP to a chain's endpoint, which may be a hosted one that limits its clients."""

import json
import random
import re
import threading
import time
from collections.abc import Sequence
from itertools import count
from typing import Any

import requests

from busproof_client.link import http_session, retry_after_s
from busproof_tools.errors import UnusableInput

_PAUSE_S_FIRST = 0.25
_PAUSE_S_MAX = 16
_FAULT_RETRIES = 2
# Providers share no code for this, and -32005 also stands for a range that is too long.
_RATE_LIMIT = re.compile(r"rate.?limit|too many requests|request (rate|limit)|per second", re.I)


class ChainError(UnusableInput):
    """The chain refused a request, or answered with something that cannot be used."""


class ChainUnreachable(ChainError):
    """The chain gave no answer."""


class Throttled(ChainUnreachable):
    """The endpoint went on refusing requests as too many."""


class Provider:
    """Unlike web3's own, it keeps the URL's access key out of its errors.

    While the endpoint limits the rate, a request is repeated for up to `patience_s`.
    """

    def __init__(self, url: str, name: str, timeout_s: float, patience_s: float) -> None:
        self._url, self._name = url, name
        self._timeout_s, self._patience_s = timeout_s, patience_s
        self._local = threading.local()

    def ask(self, method: str, params: Sequence[Any]) -> dict[str, Any]:
        """The reply, with its `result` or its `error`."""
        # After a server's fault, a transaction may have gone through. Its sender must decide.
        retries = 0 if method.startswith("eth_send") else _FAULT_RETRIES
        status, answer = self._exchange(_request(0, method, params), retries)
        if not isinstance(answer, dict) or not ("result" in answer or "error" in answer):
            raise ChainUnreachable(f"{self._name} did not answer in JSON-RPC (HTTP {status})")
        return answer

    def ask_batch(self, method: str, calls: Sequence[Sequence[Any]]) -> list[Any] | None:
        """The results of some reading calls, or None unless the endpoint gives them all at once."""
        batch = [_request(number, method, params) for number, params in enumerate(calls)]
        try:
            answers = self._exchange(batch, _FAULT_RETRIES, gives_way=True)[1]
            results = {answer["id"]: answer["result"] for answer in answers}
            return [results[number] for number in range(len(calls))]
        except (KeyError, TypeError, Throttled):
            return None

    def _exchange(self, body: Any, retries: int, gives_way: bool = False) -> tuple[int, Any]:
        # A batch can exceed a rate limit by itself, however long it waits.
        waited_s, patience_s = 0.0, self._patience_s / 16 if gives_way else self._patience_s
        for attempt in count():
            response = self._post(json.dumps(body))
            try:
                answer = response.json()
            except (ValueError, RecursionError):
                answer = None
            throttled = response.status_code == 429 or _is_throttling(answer)
            if not throttled and (response.status_code < 500 or attempt >= retries):
                break
            backoff_s = min(_PAUSE_S_FIRST * 2**attempt, _PAUSE_S_MAX) * random.uniform(0.5, 1)
            pause_s = max(backoff_s, retry_after_s(response))
            if (waited_s := waited_s + pause_s) > patience_s:
                if throttled:
                    raise Throttled(f"{self._name} keeps refusing requests as too many")
                break
            time.sleep(pause_s)
        return response.status_code, answer

    def _post(self, body: str) -> requests.Response:
        if not hasattr(self._local, "session"):
            self._local.session = http_session(self._url)
        session: requests.Session = self._local.session
        headers = {"Content-Type": "application/json"}
        try:
            return session.post(self._url, data=body, headers=headers, timeout=self._timeout_s)
        except requests.Timeout:
            raise ChainUnreachable(f"{self._name} took over {self._timeout_s:g} s") from None
        except requests.RequestException:
            raise ChainUnreachable(f"{self._name} cannot be reached") from None


def _request(number: int, method: str, params: Sequence[Any]) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "id": number, "method": method, "params": list(params)}


def _is_throttling(answer: Any) -> bool:
    if isinstance(answer, list):
        return any(isinstance(part, dict) and _is_throttling(part) for part in answer)
    error = answer.get("error") if isinstance(answer, dict) else None
    details = error if isinstance(error, dict) else {"message": error}
    return details.get("code") == 429 or bool(_RATE_LIMIT.search(str(details.get("message"))))
