"""Keep other people's text from running as a formula when a CSV file is opened."""

import re

# A spreadsheet set up for Brazil splits at semicolons, so a cell can also start after one.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


def safe_cell(text: str | None) -> str:
    """The text, with an apostrophe wherever a formula could start. Not for numbers."""
    return _FORMULA_START.sub(r"\1'", text or "")
