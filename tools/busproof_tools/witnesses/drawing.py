"""A plan's map, as SVG that needs no tiles and no network."""

from collections.abc import Iterator
from xml.sax.saxutils import escape

import numpy as np
import shapely

from busproof.arithmetic.columns import first_of_each, ints
from busproof_tools.sim.plane import Places
from busproof_tools.terminal import printable
from busproof_tools.witnesses.plan import Plan

_SIDE_PX, _MARGIN_PX, _HEAD_PX = 1200, 30, 70
_WIDTH_PX_MIN = 760  # Room for the legend.
_STYLE = """text{font:15px sans-serif;fill:#222} path{fill:none;stroke-linejoin:round}
.open{stroke:#b5b5b5;stroke-width:1} .covered{stroke:#0072b2;stroke-width:2}
.scale{stroke:#222;stroke-width:2} circle{stroke:#fff} .new{fill:#d55e00} .kept{fill:#222}"""


def as_svg(plan: Plan) -> str:
    coverage, manned = plan.coverage, [*plan.kept, *plan.chosen]
    every = np.concatenate([*coverage.corners, coverage.places[plan.chosen]])
    width_m, height_m = np.ptp(every.real), np.ptp(every.imag)
    scale = _SIDE_PX / max(width_m, height_m)
    corner = every.real.min() + 1j * every.imag.max()

    def on_page(places: Places) -> Places:
        shift = _MARGIN_PX + 1j * (_MARGIN_PX + _HEAD_PX)
        return np.asarray(np.conj(places - corner) * scale + shift, np.complex128)

    width = round(max(width_m * scale + 2 * _MARGIN_PX, _WIDTH_PX_MIN))
    height = round(height_m * scale + 2 * _MARGIN_PX + _HEAD_PX)
    covered, lines = coverage.covered(manned), {False: [""], True: [""]}
    for corners, first in zip(coverage.corners, coverage.first_cell.tolist(), strict=False):
        own = covered[first : first + len(corners) - 1]
        starts = np.flatnonzero(first_of_each(ints(own))).tolist()
        for start, end in zip(starts, [*starts[1:], len(own)], strict=True):
            lines[bool(own[start])].append(_line(on_page(corners[start : end + 1])))
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}">',
        f'<style>{_STYLE}</style><rect width="100%" height="100%" fill="#fff"/>',
        f'<path class="open" d="{"".join(dict.fromkeys(lines[False]))}"/>',
        f'<path class="covered" d="{"".join(dict.fromkeys(lines[True]))}"/>',
    ]
    for number, place in zip(manned, on_page(coverage.places[manned]), strict=True):
        site, kind = plan.sites[number], "kept" if number < len(plan.kept) else "new"
        title = escape(printable(f"{site.id} {site.name}"))
        centre = f'cx="{place.real:.1f}" cy="{place.imag:.1f}"'
        parts.append(f'<circle class="{kind}" {centre} r="4.5"><title>{title}</title></circle>')
    return "\n".join([*parts, *_legend(plan, scale), "</svg>\n"])


def _line(points: Places) -> str:
    line = shapely.simplify(shapely.LineString(np.stack((points.real, points.imag), axis=1)), 0.4)
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in shapely.get_coordinates(line))


def _legend(plan: Plan, px_per_m: float) -> Iterator[str]:
    percent = plan.curve[len(plan.chosen)]
    yield (
        f'<text x="{_MARGIN_PX}" y="30" font-weight="bold">{len(plan.chosen):,} new and '
        f"{len(plan.kept):,} existing witnesses cover {percent:.1f}% of the scheduled km</text>"
    )
    for x, kind, label in ((36, "new", "New"), (110, "kept", "Existing")):
        yield f'<circle class="{kind}" cx="{x}" cy="55" r="5"/>'
        yield f'<text x="{x + 12}" y="60">{label}</text>'
    bar_m = 10 ** np.floor(np.log10(200 / px_per_m))
    for x, length, kind, label in (
        (210, 24, "covered", "Covered"),
        (320, 24, "open", "Not covered"),
        (470, bar_m * px_per_m, "scale", f"{bar_m / 1000:g} km"),
    ):
        yield f'<path class="{kind}" d="M{x},55h{length:.1f}"/>'
        yield f'<text x="{x + length + 8:.0f}" y="60">{label}</text>'
