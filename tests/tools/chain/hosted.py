"""A proxy that treats its clients as a hosted provider's free plan does."""

import json
from collections import Counter
from contextlib import contextmanager
from itertools import cycle

from werkzeug import Request, Response

from busproof_client.node import http_session
from busproof_tools.serving import serving

RANGE_BLOCKS_MAX = 10
BATCH_CALLS_MAX = 8


class Hosted:
    """It counts requests instead of timing them, so a slow computer is refused just as often."""

    def __init__(self, target):
        self._target, self._session = target, http_session(target)
        self.turns = cycle([None, None, "http", None, None, "json", "http"])
        self.refused, self.served = Counter(), Counter()

    def __call__(self, environ, start_response):
        return self._reply(json.loads(Request(environ).get_data()))(environ, start_response)

    def _reply(self, body):
        match next(self.turns):
            case "http":
                self.refused["rate"] += 1
                return Response("slow down", 429, {"Retry-After": "0"})
            case "json":
                return self._refusal("rate", -32005, "project ID request rate exceeded")
            case "fault":
                self.refused["fault"] += 1
                return Response("bad gateway", 502)
        if isinstance(body, list):
            if len(body) > BATCH_CALLS_MAX:
                return self._refusal("batch", -32600, "batch too large")
            self.served["batches"] += 1
            return Response(json.dumps(self._forward(body)[::-1]))
        method, params = body["method"], body["params"]
        if method in ("eth_call", "eth_getCode") and params[1] != "latest":
            return self._refusal("state", -32000, "missing trie node")
        if method == "eth_getLogs":
            first, last = (int(params[0][end], 16) for end in ("fromBlock", "toBlock"))
            if last - first >= RANGE_BLOCKS_MAX:
                return self._refusal("range", -32005, "the block range is too wide", 400)
        self.served[method] += 1
        answer = self._forward(body)
        for log in answer["result"] if method == "eth_getLogs" else ():
            log.pop("blockTimestamp", None)
        return Response(json.dumps(answer))

    def _forward(self, body):
        return self._session.post(self._target, json=body).json()

    def _refusal(self, cause, code, message, status=200):
        self.refused[cause] += 1
        return Response(json.dumps({"id": 0, "error": {"code": code, "message": message}}), status)


@contextmanager
def hosted(target):
    provider = Hosted(target)
    with serving(provider, "127.0.0.1", 0, threads=1) as provider.url:
        yield provider
