"""`python -m busproof`: the back-end, as the Cartesi Machine starts it."""

import os
import sys

import msgspec

from busproof.app import App
from busproof.rollup import RollupError, serve
from busproof.wire.envelope import Genesis


def _main() -> int:
    settings = {
        "city": os.environ.get("BUSPROOF_CITY", ""),
        "name": os.environ.get("BUSPROOF_DEPLOYMENT", "busproof"),
    }
    try:
        genesis = msgspec.convert(settings, Genesis)
    except msgspec.ValidationError as error:
        print(
            "busproof: BUSPROOF_CITY must be the city's address (0x and 40 hex digits), and"
            f" BUSPROOF_DEPLOYMENT, if set, a short name: {error}",
            file=sys.stderr,
        )
        return 2
    try:
        serve(App(genesis), os.environ.get("ROLLUP_HTTP_SERVER_URL", "http://127.0.0.1:5004"))
    except RollupError as error:
        print(f"busproof: {error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    return 1


sys.exit(_main())
