"""The gateway's HTTP API."""

import math
import sqlite3
from contextlib import AbstractContextManager

import msgspec
from flask import Flask, Response, request
from werkzeug.exceptions import HTTPException, TooManyRequests

from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX
from busproof_tools.gateway import api
from busproof_tools.gateway.limits import RateLimit, Tokens
from busproof_tools.gateway.metrics import exposition
from busproof_tools.gateway.service import Gateway
from busproof_tools.serving import serving

_BYTES_PER_CHARGE = 200  # About one signature to check.
_RING_COST_TIMES = 40  # Each 32 bytes of a ring signature cost about six signature checks.
_STATUSES = {Code.UNAUTHORISED: 401, Code.UNKNOWN_DEVICE: 404, Code.OVERSIZED: 413}
_CODES = {404: "no_such_path", 413: Code.OVERSIZED, 429: "rate_limited"}


def serve_gateway(
    gateway: Gateway,
    tokens: Tokens | None = None,
    host: str = "127.0.0.1",
    port: int = 0,
    *,
    trusted_proxy: str | None = None,
) -> AbstractContextManager[str]:
    """A context that yields the URL. A `trusted_proxy` names its clients in X-Forwarded-For."""
    proxy = {"trusted_proxy": trusted_proxy, "trusted_proxy_headers": {"x-forwarded-for"}}
    return serving(
        _create_app(gateway, tokens or Tokens([])),
        host,
        port,
        threads=8,
        connection_limit=800,
        channel_timeout=20,
        cleanup_interval=5,
        max_request_header_size=16_384,
        # Up to here the application explains the limit; past it the body is not even read.
        max_request_body_size=2 * api.FIXES_BODY_BYTES_MAX,
        **proxy if trusted_proxy else {},
    )


def _create_app(gateway: Gateway, tokens: Tokens) -> Flask:
    app = Flask(__name__, static_folder=None)
    intake, limit = gateway.intake, RateLimit(gateway.settings.rate_per_minute)

    @app.before_request
    def admit() -> None:
        is_json = request.endpoint == "fixes"
        request.max_content_length = api.FIXES_BODY_BYTES_MAX if is_json else INPUT_BYTES_MAX
        size = 0 if is_json else min(request.content_length or 0, INPUT_BYTES_MAX)
        size *= _RING_COST_TIMES if request.endpoint == "testimony" else 1
        if wait_s := limit.charge(request.remote_addr or "", 1 + size // _BYTES_PER_CHARGE):
            raise TooManyRequests("this address sends too much", retry_after=math.ceil(wait_s))

    def operators() -> set[str]:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        return tokens.operators(token.strip()) if scheme.lower() == "bearer" else set()

    @app.post("/v1/reports")
    def reports() -> Response:
        return _receipt(intake.submit_reports(request.get_data()))

    @app.post("/v1/fixes")
    def fixes() -> Response:
        if not (allowed := operators()):
            raise Rejection(Code.UNAUTHORISED, "this needs an operator's token that is known here")
        return _receipt(intake.submit_fixes(request.get_data(), allowed))

    @app.post("/v1/answers")
    def answers() -> Response:
        return _receipt(intake.submit_answer(request.get_data(), operators()))

    @app.post("/v1/passengers")
    def testimony() -> Response:
        receipt = intake.passengers.submit(request.get_data())
        for entry in receipt.refused:
            intake.count_refusal("passengers", entry.code)
        return _receipt(receipt)

    @app.get("/v1/passengers")
    def rings() -> Response:
        return _json(intake.passengers.rings())

    @app.get("/v1/challenges/<int:device>")
    def challenges(device: int) -> Response:
        return _json(intake.challenges(device))

    @app.get("/v1/devices/<number_or_key>")
    def devices(number_or_key: str) -> Response:
        return _json(intake.device(number_or_key))

    @app.get("/healthz")
    def health() -> Response:
        # An outage is no reason to restart a gateway, or to route around it: it goes on storing.
        links = {loop.name: "down" if loop.trouble else "up" for loop in gateway.loops}
        state = {"v": 1, "ready": gateway.is_ready, **links, "waiting": gateway.waiting()}
        return _json(state, 200 if gateway.is_ready else 503)

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(exposition(gateway), content_type="text/plain; version=0.0.4")

    _answer_failures(app, gateway)
    return app


def _answer_failures(app: Flask, gateway: Gateway) -> None:
    def problem(status: int, code: str, detail: str, retry_after_s: object = None) -> Response:
        gateway.intake.count_refusal("requests", code)
        response = _json(api.Problem(code, detail), status)
        if retry_after_s:
            response.headers["Retry-After"] = str(retry_after_s)
        if status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response

    @app.errorhandler(Rejection)
    def rejected(error: Rejection) -> Response:
        return problem(_STATUSES.get(error.code, 400), error.code, error.detail)

    @app.errorhandler(api.Unavailable)
    @app.errorhandler(sqlite3.OperationalError)
    def unavailable(error: Exception) -> Response:
        return problem(503, api.TRY_LATER, str(error), 5)

    @app.errorhandler(HTTPException)
    def failed(error: HTTPException) -> Response:
        status, detail = error.code or 500, error.description or ""
        if status == 413:
            detail = f"the limit is {request.max_content_length} bytes"
        code = _CODES.get(status, Code.MALFORMED if status < 500 else Code.INTERNAL_FAULT)
        return problem(status, code, detail, getattr(error, "retry_after", None))


def _receipt(receipt: api.Receipt) -> Response:
    is_refused = receipt.refused and not (receipt.stored or receipt.repeated)
    return _json(receipt, 422 if is_refused else 200)


def _json(body: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(body), status, content_type="application/json")
