"""Call a gateway over HTTP."""

from collections.abc import Sequence
from typing import TypeVar

import msgspec

from busproof.wire.codes import Code, Rejection
from busproof_client.node import http_session
from busproof_tools.gateway import api
from busproof_tools.gateway.fixes import PostedFix
from busproof_tools.gateway.http import Unreachable, check_url, read_limited

_Reply = TypeVar("_Reply")
_REPLY_BYTES_MAX = 2_000_000
_TIMEOUT_S = 20


class GatewayClient:
    """Only the gateway's own refusal is a Rejection. A proxy's error page is Unavailable."""

    def __init__(self, url: str, token: str | None = None) -> None:
        self._url = check_url(url, "--gateway").rstrip("/") + "/v1/"
        self._session = http_session(url)
        self._headers = {"Connection": "close"}  # A fleet's idle connections would fill a gateway.
        if token:
            self._headers["Authorization"] = f"Bearer {token}"

    def device(self, number_or_key: str) -> api.DeviceReply:
        return self._call(f"devices/{number_or_key}", None, api.DeviceReply)

    def challenges(self, device: int) -> api.ChallengesReply:
        return self._call(f"challenges/{device}", None, api.ChallengesReply)

    def submit_reports(self, payload: bytes) -> api.Receipt:
        return self._call("reports", payload, api.Receipt)

    def submit_answer(self, payload: bytes) -> api.Receipt:
        return self._call("answers", payload, api.Receipt)

    def passengers(self) -> api.PassengersReply:
        return self._call("passengers", None, api.PassengersReply)

    def submit_testimony(self, payload: bytes) -> api.Receipt:
        return self._call("passengers", payload, api.Receipt)

    def submit_fixes(self, fixes: Sequence[PostedFix]) -> api.Receipt:
        return self._call("fixes", msgspec.json.encode(fixes), api.Receipt)

    def _call(self, path: str, body: bytes | None, reply_type: type[_Reply]) -> _Reply:
        kind = "application/json" if path == "fixes" else "application/octet-stream"
        try:
            response, content = read_limited(
                self._session,
                self._url + path,
                body=body,
                headers=self._headers | ({} if body is None else {"Content-Type": kind}),
                bytes_max=_REPLY_BYTES_MAX,
                timeout_s=_TIMEOUT_S,
            )
        except Unreachable as error:
            raise api.Unavailable(f"gateway: {error}") from error
        status = response.status_code
        try:
            # 422 is a receipt in which every row was refused.
            if status in (200, 422):
                return msgspec.json.decode(content, type=reply_type)
            problem = msgspec.json.decode(content, type=api.Problem)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise api.Unavailable(f"gateway: HTTP {status}, and not a gateway's reply") from error
        if status in (400, 401, 404, 413) and problem.code in tuple(Code):
            raise Rejection(Code(problem.code), problem.detail)
        raise api.Unavailable(f"gateway: HTTP {status}: {problem.detail}")
