"""Preview a timetable, and hand its inputs to the official's wallet. No key passes through here."""

import tempfile
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

from flask import Blueprint, abort, render_template, request
from werkzeug.datastructures import FileStorage
from werkzeug.utils import secure_filename

from busproof.wire import admin
from busproof.wire.replies import Reply
from busproof.wire.timetable import TIME_S_MAX, Timetable, decode_chunk
from busproof_web import orders, scenes
from busproof_web.language import gettext as _
from busproof_web.settings import UPLOAD_BYTES_MAX, BadUpload, Draft, Upload
from busproof_web.site import visit

blueprint = Blueprint("timetable", __name__)

_WARNINGS_SHOWN_MAX = 50
_GAS_PER_INPUT = 75_000
_GAS_PER_BYTE = 40  # The price of data since the Prague upgrade.


@blueprint.get("/timetable")
def form() -> str:
    return _form()


@blueprint.post("/timetable")
def preview() -> str | tuple[str, int]:
    imports = visit().site.imports
    if not imports.acquire(blocking=False):
        return _form(_("Another timetable is being read. Try again in a minute.")), 429
    try:
        draft = _import(request.files.get("file"))
        return render_template("preview.html", **_describe(draft))
    except BadUpload as error:
        return _form(str(error), request.form), 422
    finally:
        imports.release()


def _form(error: str | None = None, entered: Mapping[str, str] | None = None) -> str:
    timetables, now = visit().reader.timetables(), visit().chain_time
    return render_template(
        "timetable.html",
        error=error,
        entered=entered or {},
        limit=UPLOAD_BYTES_MAX,
        timetables=timetables,
        in_force=next((entry.version for entry in timetables if entry.effective_from <= now), None),
    )


def _import(file: FileStorage | None) -> Draft:
    importer, fields = visit().site.settings.importer, request.form
    if importer is None:
        abort(404)
    if file is None or not file.filename:
        raise BadUpload(_("Choose a file first."))
    try:
        first, last = (_optional_day(fields.get(name)) for name in ("first_day", "last_day"))
        start = fields.get("effective_from")
        effective_from = datetime.fromisoformat(start) if start else None
    except ValueError as error:
        raise BadUpload(_("One of the dates cannot be read.")) from error
    with tempfile.TemporaryDirectory(prefix="busproof-upload-") as folder:
        path = Path(folder, secure_filename(file.filename)[-100:] or "timetable")
        file.save(path)
        zone = fields.get("timezone", "").strip() or None
        reader = visit().reader
        is_old = bool(reader.asked("faults")) and reader.reply("faults", Reply) is None
        return importer(Upload(str(path), first, last, zone, effective_from, is_old))


def _optional_day(text: str | None) -> date | None:
    return date.fromisoformat(text) if text else None


def _describe(draft: Draft) -> dict[str, Any]:
    """The preview is made from the inputs themselves, so it shows what would be sent."""
    *chunks, commit = draft.payloads
    timetable = Timetable([], [], [], [], [])
    for chunk in chunks:
        part = decode_chunk(chunk).part
        for table in Timetable.__struct_fields__:
            getattr(timetable, table).extend(getattr(part, table))
    size = sum(map(len, draft.payloads))
    return {
        "name": request.files["file"].filename,
        "timetable": timetable,
        "stops": len({stop.id for pattern in timetable.patterns for stop in pattern.stops}),
        "expired": all(day.start + TIME_S_MAX < visit().chain_time for day in timetable.days),
        "commit": admin.decode(commit),
        "inputs": len(draft.payloads),
        "size": size,
        "gas": len(draft.payloads) * _GAS_PER_INPUT + size * _GAS_PER_BYTE,
        "warnings": draft.warnings[:_WARNINGS_SHOWN_MAX],
        "warning_count": len(draft.warnings),
        "scene": scenes.of_timetable(timetable),
        "order": orders.order_of(draft.payloads, orders.city_account()),
    }
