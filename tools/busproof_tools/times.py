"""Times as people give them in options, and as commands print them."""

from datetime import UTC, datetime

from busproof_tools.errors import UnusableInput

_EARLIEST, _LATEST = 10**9, 1 << 33  # 2001 to 2242: excludes dates as digits, and milliseconds.


def parse_time(text: str, option: str) -> int:
    """Unix seconds. A time without an offset is refused, as a guess could move it by hours."""
    try:
        moment = int(text) if text.isdigit() else datetime.fromisoformat(text.strip())
    except ValueError:
        moment = 0
    if isinstance(moment, datetime):
        moment = int(moment.timestamp()) if moment.tzinfo else 0
    if not _EARLIEST <= moment <= _LATEST:
        raise UnusableInput(
            f"{option} {text[:40]!r} is neither a time with an offset, such as"
            " 2026-03-02T06:00-03:00, nor Unix seconds"
        )
    return moment


def format_time(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
