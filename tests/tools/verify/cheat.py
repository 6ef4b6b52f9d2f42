"""A back-end that lies about its fines: `python cheat.py HOW [RELEASE]`."""

import os
import sys

from busproof import queries
from busproof.app import App
from busproof.rollup import serve
from busproof.wire.envelope import Genesis, Outcome

HOW = sys.argv[1]


def forge(notice):
    if not notice.startswith(b'{"type":"fine",'):
        return [notice]
    return {
        "altered": [notice.replace(b'"amount_cents":10000', b'"amount_cents":90000')],
        "invented": [notice.replace(b'"id":"', b'"id":"f', 1), notice],
        "withheld": [],
        "honest": [notice],
    }[HOW]


class Cheat(App):
    def advance(self, item):
        outcome = super().advance(item)
        forged = [lie for notice in outcome.notices for lie in forge(notice)]
        return Outcome(outcome.accepted, forged, outcome.reports)


if sys.argv[2:]:
    queries.__version__ = sys.argv[2]
genesis = Genesis(os.environ["BUSPROOF_CITY"], os.environ["BUSPROOF_DEPLOYMENT"])
serve(Cheat(genesis), os.environ["ROLLUP_HTTP_SERVER_URL"])
