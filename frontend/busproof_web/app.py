"""The application factory, and the thread that feeds its index."""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, current_app, jsonify, render_template, request
from jinja2 import StrictUndefined
from werkzeug.exceptions import HTTPException

from busproof import __version__
from busproof_web import display, language, selection, summary, wording
from busproof_web.attention import LAPSING_S
from busproof_web.follower import Follower
from busproof_web.index.store import Index
from busproof_web.live import HEALTHS
from busproof_web.settings import UPLOAD_BYTES_MAX, Settings, Tiles
from busproof_web.site import Site, end_visit, visit
from busproof_web.source import Source
from busproof_web.timekeeping import LATENESS
from busproof_web.views import (
    appeals,
    checkpoints,
    fines,
    live,
    maps,
    overview,
    parties,
    sending,
    statements,
    timetable,
    trips,
    waivers,
)

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; font-src 'self'; connect-src 'self';"
    " form-action 'self'; base-uri 'none'; frame-ancestors 'none'; img-src 'self'"
)
_VIEWS = overview, live, trips, statements, fines, appeals, waivers, parties, timetable, checkpoints
_SCRIPTS_VIEWS = maps, sending
_STATIC_MAX_AGE_S = 3600
_STOP_WAIT_S = 15

_log = logging.getLogger(__name__)


class _Application(Flask):
    def get_send_file_max_age(self, filename: str | None) -> int | None:
        return None if _is_module(filename or "") else _STATIC_MAX_AGE_S


@contextmanager
def dashboard(
    source: Source, index_path: Path, settings: Settings, *, rebuild: bool = False
) -> Iterator[Flask]:
    """The WSGI application, whose index follows the source meanwhile. Raises BadIndex."""
    with closing(Index(index_path, rebuild=rebuild)) as index:
        site, stop = Site(source, index, Follower(source, index), settings), threading.Event()
        thread = threading.Thread(target=_follow, args=(site, stop), name="index", daemon=True)
        thread.start()
        try:
            yield create_app(site)
        finally:
            stop.set()
            thread.join(_STOP_WAIT_S)


def create_app(site: Site) -> Flask:
    app = _Application(__package__)
    app.extensions["busproof"] = site
    app.config.update(MAX_CONTENT_LENGTH=UPLOAD_BYTES_MAX)
    app.jinja_options = {"undefined": StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    language.install(app)
    app.jinja_env.filters |= {show.__name__: show for show in display.FILTERS} | wording.LOOKUPS
    app.jinja_env.globals |= _template_globals(site.settings)
    for module in (*_VIEWS, *_SCRIPTS_VIEWS):
        app.register_blueprint(module.blueprint)
    app.url_defaults(_version_static_files)
    app.after_request(_protect)
    app.teardown_appcontext(end_visit)
    app.register_error_handler(HTTPException, _explain_error)
    return app


def _follow(site: Site, stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            site.prepare()
            busy = site.follower.step()
        except Exception:
            # A full disk, say. The pages go on, and say that they are not up to date.
            _log.exception("The index cannot be updated.")
            site.follower.reachable, busy = False, False
            stop.wait(10 * site.settings.poll_s)
        if not busy:
            stop.wait(site.settings.poll_s)


def _template_globals(settings: Settings) -> dict[str, Any]:
    return {
        "visit": visit,
        "settings": settings,
        "release": __version__,
        "language": language.current,
        "url_with": selection.url_with,
        "in_language": selection.in_language,
        "pairs": zip,
        "shortcuts": summary.shortcuts,
        "LANGUAGES": language.LANGUAGES,
        "HEALTHS": HEALTHS,
        "LAPSING_S": LAPSING_S,
        "LATENESS": LATENESS,
        "KINDS": selection.KINDS,
        "STATUSES": selection.STATUSES,
    }


def _version_static_files(endpoint: str, values: dict[str, Any]) -> None:
    if endpoint == "static" and not _is_module(values["filename"]):
        values["v"] = __version__


def _is_module(filename: str) -> bool:
    """These import one another by their bare names, so browsers must ask if they have changed."""
    return filename.endswith(".js") and not filename.startswith("vendor/")


def _protect(response: Response) -> Response:
    settings = current_app.extensions["busproof"].settings
    tiles = settings.tiles or settings.streets
    response.headers["Content-Security-Policy"] = _POLICY + _tile_sources(tiles)
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Referrer-Policy"] = "strict-origin-when-cross-origin"
    response.headers.setdefault("Cache-Control", "no-cache")
    return response


def _tile_sources(tiles: Tiles | None) -> str:
    if tiles is None:
        return ""
    url = urlsplit(tiles.url)
    # Leaflet cancels a tile by loading an empty data: image in its place.
    return f" data: {url.scheme}://{url.netloc.replace('{s}', '*')}"


def _explain_error(error: HTTPException) -> tuple[Response | str, int]:
    code = error.code or 500
    # Werkzeug's own descriptions are in English only.
    message = None if error.description == type(error).description else error.description
    if request.path.startswith("/api/"):
        return jsonify(error=message or error.name), code
    limit = UPLOAD_BYTES_MAX
    return render_template("error.html", code=code, message=message, limit=limit), code
