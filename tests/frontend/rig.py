"""A dashboard whose follower the test steps by hand."""

import html
import json
import re
from urllib.parse import urlencode

from eth_abi import decode

from busproof_web.app import create_app
from busproof_web.follower import Follower
from busproof_web.index.store import Index
from busproof_web.selection import KINDS
from busproof_web.settings import Chain, Settings
from busproof_web.site import Site

CHAIN = Chain("0x" + "da" * 20, 31337, "0x" + "1b" * 20)
OVERFLOWING = """() => [...document.querySelectorAll("html, .card, .scrolling")]
  .filter((box) => box.checkVisibility() && box.scrollWidth > box.clientWidth + 1)
  .map((box) => box.outerHTML.slice(0, 80))"""


class Rig:
    def __init__(self, source, path, rebuild=False, **settings):
        self.source, self.index = source, Index(path, rebuild=rebuild)
        self.follower = Follower(source, self.index)
        self.app = create_app(Site(source, self.index, self.follower, Settings(**settings)))
        self.app.testing = True
        self.client = self.app.test_client()
        self.sync()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.index.close()

    def sync(self):
        assert any(not self.follower.step() for _ in range(100))

    def ids(self, **query):
        reply = self.client.get("/api/fines", query_string={"per_page": 1000, **query})
        return [fine["id"] for fine in reply.json["fines"]]

    def text(self, path, status=200):
        """What a page says, with single spaces and plain hyphens."""
        reply = self.client.get(path)
        assert reply.status_code == status, path
        return words(reply.text)


def words(page):
    bare = re.sub(r"<script.*?</script>|<[^>]*>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(bare).replace("\N{EN DASH}", "-").split())


def order_on(page):
    """What a page would have a wallet sign: the signer, and each input."""
    order = json.loads(re.search('id="order">(.*?)</script>', page, re.DOTALL)[1])
    return order["signer"], [
        decode(["address", "bytes"], bytes.fromhex(call[10:]))[1] for call in order["calls"]
    ]


def every_page(city, kinds=KINDS):
    """One address for each template, and one for each of these kinds of fine."""
    fines = {fine.kind: fine for fine in city.fines()}
    parties = {
        "operator": fines["service_shortfall"].operator,
        "line": fines["late"].line,
        "vehicle": fines["false_position"].vehicle,
    }
    late, (lat_e5, lon_e5) = fines["late"], city.cancelled.evidence.track[0][1:]
    day = {"line": late.line, "date": late.service_date}
    draft = {"id": "works", "reason": "Works", "areas": f"{lat_e5 / 1e5}, {lon_e5 / 1e5}, 500"}
    draft |= {"start": "2026-03-02T00:00", "end": "2026-03-03T00:00"}
    return [
        *("/live", "/statements", "/appeals", "/appeals/open", f"/waivers/new?{urlencode(draft)}"),
        f"/appeals/open?{urlencode({'operator': late.operator})}",
        *("/trips", f"/trips?{urlencode(day)}", f"/trips?{urlencode({'vehicle': late.vehicle})}"),
        f"/trip?{urlencode(day | {'id': late.trip})}",
        *("/", "/fines", "/operators", "/lines", "/vehicles", "/waivers", "/timetable"),
        *(f"/{scope}?{urlencode({'id': id_})}" for scope, id_ in parties.items()),
        *(f"/fines/{fine.id}" for fine in (*map(fines.get, kinds), city.cancelled)),
    ]
