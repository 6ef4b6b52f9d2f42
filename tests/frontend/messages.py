"""Every message that the dashboard can show, for the test of its translations."""

from pathlib import Path

from babel.messages.extract import extract_from_dir

import busproof_web
from busproof.wire import reasons
from busproof.wire.statement_notices import GROUNDS

PACKAGE = Path(busproof_web.__file__).parent


def messages():
    """A message is a string, or a pair of singular and plural."""
    methods = [("**.py", "python"), ("**.html", "jinja2.ext:babel_extract")]
    options = {"**.html": {"silent": "false"}}
    found = [entry[2] for entry in extract_from_dir(PACKAGE, methods, options)]
    found += [*reasons.NOT_ASSESSED.values(), *reasons.LINE_DAY_NOT_ASSESSED.values()]
    found += [words for _, words in GROUNDS.values()]
    return list(dict.fromkeys(found))
