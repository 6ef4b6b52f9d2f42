"""What the maps' scripts fetch. A browser keeps each answer until it changes."""

import gzip

from flask import Blueprint, Response, request

from busproof_web.network import Served
from busproof_web.site import visit

blueprint = Blueprint("maps", __name__)


@blueprint.get("/api/map/ground")
def ground() -> Response:
    return _answer(visit().network.ground)


@blueprint.get("/api/map/fleet")
def fleet() -> Response:
    return _answer(visit().fleet.served)


def _answer(served: Served) -> Response:
    if request.accept_encodings["gzip"]:
        response = Response(served.gzipped, headers={"Content-Encoding": "gzip"})
    else:
        response = Response(gzip.decompress(served.gzipped))
    response.mimetype = "application/json"
    response.vary.add("Accept-Encoding")
    response.set_etag(served.digest, weak=True)
    response.make_conditional(request)
    return response
