"""What publish.js asks of the server: the fate of an input, and in the demo, to send one."""

from typing import Any
from urllib.parse import urlsplit

import msgspec
from flask import Blueprint, abort, request

from busproof.wire import admin
from busproof.wire.codes import Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX
from busproof.wire.types import Address
from busproof_web.language import gettext as _
from busproof_web.settings import CannotSend
from busproof_web.site import visit
from busproof_web.source import Unavailable

blueprint = Blueprint("sending", __name__)

_OWN_NAMES = ("127.0.0.1", "localhost", "::1")
_PLAYABLE = (admin.Appeal, admin.Ruling, admin.Waive)


class _Errand(msgspec.Struct):
    signer: Address
    command: str


@blueprint.get("/api/inputs/<int(max=2147483647):index>")
def input_result(index: int) -> dict[str, Any]:
    """`shown` says that the pages have caught up with the notices of that input."""
    current = visit()
    try:
        result = current.site.source.result(index)
    except Unavailable:
        result = None
    shown = current.reader.fact("input_index", -1) >= index and not current.site.follower.behind
    return {"result": msgspec.to_builtins(result), "shown": shown}


@blueprint.post("/api/demo/inputs")
def stand_in() -> dict[str, int]:
    send = visit().site.settings.stand_in
    if send is None:
        abort(404)
    # The origin stops another site's page. The host stops a name of theirs that points here.
    is_own = request.origin == request.host_url.rstrip("/")
    if not (is_own and urlsplit(request.host_url).hostname in _OWN_NAMES and request.is_json):
        abort(403, _("Only the demo's own pages, on its own computer, can do this."))
    request.max_content_length = 4 * INPUT_BYTES_MAX
    try:
        errand = msgspec.json.decode(request.get_data(), type=_Errand)
        payload = errand.command.encode()
        if not isinstance(admin.decode(payload), _PLAYABLE):
            abort(400, _("The demo sends only appeals, rulings and waivers."))
        return {"input": send(errand.signer, payload)}
    except (msgspec.MsgspecError, UnicodeError, Rejection, CannotSend) as error:
        abort(400, str(error))
