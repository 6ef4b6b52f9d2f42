"""The one place that opens and decodes users' files.

for source in sources(path):
    table = Table(source, known=("stop_id", "stop_lat"))
    for stop_id, lat in table.rows("stop_id", "stop_lat"):
        ...
"""

from busproof_tools.feeds.text.files import MB, Source, from_bytes, one_source, sources
from busproof_tools.feeds.text.tables import Table, column_key, integer, number

__all__ = [
    "MB",
    "Source",
    "Table",
    "column_key",
    "from_bytes",
    "integer",
    "number",
    "one_source",
    "sources",
]
