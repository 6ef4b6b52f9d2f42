"""The city's waivers as a table, for an audit."""

from collections import defaultdict
from pathlib import Path

from busproof.wire import admin
from busproof_tools.feeds.positions.model import ReadOptions
from busproof_tools.feeds.positions.rows import plain_id
from busproof_tools.feeds.positions.times import TimeReader, Unsettled, Untimed
from busproof_tools.feeds.text import MB, Table, column_key, one_source

_BYTES_MAX = 16 * MB
_LINES_MAX = 400  # Of one waiver, so that it fits an input.
_REASON_CHARACTERS_MAX = 1000
_LINE_NAMES = ("route_id", "route", "line_id", "line", "route_short_name")
_NAMES = ("start", "end", "reason", *_LINE_NAMES)


def read_waivers(path: Path | str, options: ReadOptions) -> list[admin.Waive]:
    """In order of their starts. One bad row refuses the file, as it could cost a wrong fine."""
    source = one_source(path, encoding=options.encoding, bytes_max=_BYTES_MAX)
    table = Table(source, _NAMES)
    table.require("start", "end")
    line_column = table.find(*_LINE_NAMES)
    if line_column is None and set(map(column_key, table.header)) - {"", *_NAMES}:
        table.require("route_id")  # Were it misspelt, every line would be waived.
    times = TimeReader(
        options.timezone or options.default_timezone,
        options.date_order,
        lambda: (cell for row in Table(source, _NAMES).rows("start", "end") for cell in row),
    )
    lines: dict[tuple[int, int, str], dict[str, None]] = defaultdict(dict)
    for start, end, line, reason in table.rows("start", "end", line_column, "reason"):
        try:
            window = times.read(start), times.read(end)
            if window[1] <= window[0]:
                raise ValueError("the waiver must end after it starts")
            if line and not plain_id(line):
                raise ValueError(f"the route {line!r} is unclear; leave it blank for every line")
            reason = reason[:_REASON_CHARACTERS_MAX] or "No reason is given"
            lines[*window, reason][plain_id(line)] = None
        except Untimed as error:
            cause = "a time is before 1990, or in the hour of a clock change; give it an offset"
            raise table.error(cause) from error
        except (ValueError, Unsettled) as error:
            raise table.error(str(error)) from error
    source.refuse_doubtful_text()
    waivers: list[admin.Waive] = []
    for (start_s, end_s, reason), named in sorted(lines.items()):
        ids = () if "" in named else tuple(named)
        for first in range(0, len(ids) or 1, _LINES_MAX):
            name, part = f"waiver-{len(waivers) + 1}", ids[first : first + _LINES_MAX]
            waivers.append(admin.Waive(name, start_s, end_s, reason, part))
    return waivers
