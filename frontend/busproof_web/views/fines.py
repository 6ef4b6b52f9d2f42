"""The list of fines, as a page, as CSV and as JSON, and the page of one fine."""

import csv
import io
import shlex
from collections.abc import Iterator
from contextlib import closing
from datetime import date, datetime, tzinfo
from typing import Any

from flask import Blueprint, Response, abort, render_template

from busproof.wire.notices import Fine
from busproof.wire.position_notices import FalsePosition
from busproof_web import display, scenes, selection, story
from busproof_web.index.columns import Ints
from busproof_web.index.reader import FineRow, StoredFine
from busproof_web.index.store import Index
from busproof_web.language import gettext as _
from busproof_web.line_day import line_day
from busproof_web.site import visit
from busproof_web.source import Unavailable
from busproof_web.spreadsheet import safe_cell

blueprint = Blueprint("fines", __name__)

API_ROWS = 100
API_ROWS_MAX = 1000
_CSV_ROWS_PER_READ = 2000
_CSV_HEADER = (
    "id,kind,operator,vehicle_id,route_id,trip_id,service_date,start,end,amount,currency,status"
)


@blueprint.get("/fines")
def listing() -> str:
    current, fines = visit(), selection.selected()
    paging = selection.paging(len(fines))
    return render_template(
        "fines.html",
        labels=selection.labels(),
        period=selection.period(),
        order=selection.sort(),
        paging=paging,
        total=fines.total(),
        fines=current.reader.fine_rows(selection.in_order(fines)[paging.rows].tolist()),
        choices=selection.choices(),
    )


@blueprint.get("/api/fines")
def as_json() -> dict[str, Any]:
    current, fines = visit(), selection.selected()
    size = selection.whole_number("per_page", API_ROWS, API_ROWS_MAX)
    paging = selection.paging(len(fines), size)
    positions = selection.in_order(fines)[paging.rows]
    rows = [_json_row(row, current.zone) for row in current.reader.fine_rows(positions.tolist())]
    return {"fines": rows, "total": paging.total, "page": paging.page, "pages": paging.pages}


@blueprint.get("/fines.csv")
def as_csv() -> Response:
    current = visit()
    positions, (generation, _fines) = selection.in_order(selection.selected()), current.indexed
    if not current.site.exports.acquire(blocking=False):
        abort(429, _("Other downloads are under way. Try again in a minute."))
    response = Response(
        _csv_parts(current.site.index, generation, positions, current.zone),
        mimetype="text/csv",
        headers={"Content-Disposition": "attachment; filename=fines.csv"},
    )
    response.call_on_close(current.site.exports.release)
    return response


@blueprint.get("/fines/<fine_id>")
def detail(fine_id: str) -> str:
    reader = visit().reader
    stored = reader.fine(fine_id)
    if stored is None:
        abort(404, _("No fine has this number."))
    fine, evidence = stored.fine, stored.fine.evidence
    votes = evidence.votes if isinstance(evidence, FalsePosition) else []
    return render_template(
        "fine.html",
        fine=fine,
        stored=stored,
        row=reader.fine_rows([stored.position])[0],
        trip_is_known=_has_trip_page(fine),
        story=story.tell(fine),
        scene=scenes.of_fine(fine),
        votes=[(vote, scenes.role_of(vote), scenes.testimony(vote)) for vote in votes],
        track=getattr(evidence, "track", ()),
        history=reader.history(fine.id),
        proven=_is_proven(stored),
        commands=commands(fine.id, fine.issued),
    )


def _has_trip_page(fine: Fine) -> bool:
    try:
        day = date.fromisoformat(fine.service_date or "")
    except ValueError:
        return False
    trips = line_day(fine.line, day).trips if fine.line and fine.trip else []
    return any(trip.id == fine.trip for trip in trips)


def _iso(time: int, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time, zone).isoformat()


def _json_row(row: FineRow, zone: tzinfo) -> dict[str, Any]:
    fields = row._asdict() | {"start": _iso(row.start, zone), "end": _iso(row.end, zone)}
    del fields["deadline"]
    return fields


def _csv_parts(index: Index, generation: int, positions: Ints, zone: tzinfo) -> Iterator[str]:
    # Without the byte-order mark, Excel garbles accents.
    yield f"\ufeff{_CSV_HEADER}\r\n"
    with closing(index.reader()) as reader:
        for first in range(0, len(positions), _CSV_ROWS_PER_READ):
            rows = reader.fine_rows(positions[first : first + _CSV_ROWS_PER_READ].tolist())
            if reader.fact("generation", 0) != generation:
                # This breaks off the download, which must not look whole.
                raise Unavailable("the index was rebuilt during an export")
            part = io.StringIO()
            csv.writer(part).writerows(_csv_row(row, zone) for row in rows)
            yield part.getvalue()


def _csv_row(row: FineRow, zone: tzinfo) -> list[str]:
    names = row.id, row.kind, row.operator, row.vehicle, row.line, row.trip, row.service_date
    figures = _iso(row.start, zone), _iso(row.end, zone), display.decimal(row.amount_cents)
    return [*map(safe_cell, names), *figures, safe_cell(row.currency), row.status]


def _is_proven(stored: StoredFine) -> bool | None:
    """None where there is no chain, or no node to ask."""
    site = visit().site
    if stored.proven:
        return True
    if stored.input_index is None or stored.notice_index is None or not site.follower.reachable:
        return None
    try:
        proven = site.source.has_proof(stored.input_index, stored.notice_index, stored.fine.issued)
    except Unavailable:
        return None
    if proven:
        site.index.mark_proven(stored.position)
    return proven


def commands(subject: str, time: int | None) -> dict[str, str]:
    """For the application that was running at that time."""
    settings = visit().site.settings
    if files := settings.audit:
        where = ["--inputs", str(files.inputs)]
        against = ["--notices", str(files.notices)]
    else:
        chain = settings.chain
        rpc, dapp = (chain.rpc_url, chain.dapp) if chain else (None, "DAPP_ADDRESS")
        moved, node = settings.moved(time), chain and chain.graphql_url
        where = ["--rpc", rpc or "RPC_URL", "--dapp", moved.dapp if moved else dapp]
        against = ["--graphql", moved.node_url if moved else node or "GRAPHQL_URL"]
    return {
        "explain": shlex.join(["busproof", "explain", subject, *where]),
        "verify": shlex.join(["busproof", "verify", *where, *against]),
    }
