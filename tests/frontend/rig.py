"""A dashboard whose follower the test steps by hand."""

import html
import re
from urllib.parse import urlencode

from busproof_web.app import create_app
from busproof_web.follower import Follower
from busproof_web.index.store import Index
from busproof_web.settings import Settings
from busproof_web.site import Site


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
        """What a page says, with single spaces."""
        reply = self.client.get(path)
        assert reply.status_code == status, path
        return words(reply.text)


def words(page):
    bare = re.sub(r"<script.*?</script>|<[^>]*>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(bare).split())


def every_page(city):
    """One address for each template, and one for each kind of fine."""
    fines = {fine.kind: fine for fine in city.fines()}
    parties = {
        "operator": fines["service_shortfall"].operator,
        "line": fines["late"].line,
        "vehicle": fines["false_position"].vehicle,
    }
    return [
        *("/", "/fines", "/operators", "/lines", "/vehicles", "/waivers", "/timetable"),
        *(f"/{scope}?{urlencode({'id': id_})}" for scope, id_ in parties.items()),
        *(f"/fines/{fine.id}" for fine in (*fines.values(), city.cancelled)),
    ]
