import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.chain_fixtures import PATIENCE_S
from tests.frontend.rig import CHAIN, Rig
from tests.frontend.sources import SimulatedCity

_CHROMIUM_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # Nothing leaves this computer.
)


@pytest.fixture(scope="session")
def city():
    return SimulatedCity()


@pytest.fixture(scope="session")
def city_site(city, tmp_path_factory):
    """One dashboard on that city, for the tests that only read."""
    with Rig(city, tmp_path_factory.mktemp("site") / "index.sqlite", chain=CHAIN) as site:
        yield site


@pytest.fixture
def rig(tmp_path):
    """Opens a dashboard on a source, and on the same index file each time."""
    with ExitStack() as stack:

        def open_rig(source, **settings):
            stack.close()
            return stack.enter_context(Rig(source, tmp_path / "index.sqlite", **settings))

        yield open_rig


# Not for the session: Playwright's event loop would stay running under other folders' tests.
@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_S * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_CHROMIUM_FLAGS)


@pytest.fixture(scope="session")
def serious_faults():
    """What axe-core holds against a page, of the kinds that it calls serious or critical."""
    program = Path(sys.prefix, "axe/node_modules/axe-core/axe.min.js")
    if not program.is_file():
        pytest.skip("axe-core is not installed; `make test` brings it")
    source = program.read_text("utf-8")

    def check(page, colours=True):
        page.evaluate(source)
        rules = {"color-contrast": {"enabled": colours}}
        options = {"resultTypes": ["violations"], "preload": False, "rules": rules}
        found = page.evaluate("options => axe.run(options)", options)
        return [
            (rule["id"], rule["nodes"][0]["html"])
            for rule in found["violations"]
            if rule["impact"] in ("serious", "critical")
        ]

    return check


@pytest.fixture
def open_page(browser):
    """Opens a tab. The test fails on any console error, or on a request to another server.

    Such a request never leaves the browser: a test that expects one answers it with `page.route`.
    """
    faults, contexts = [], []

    def open_tab(url, *, width=1280, locale="en", also_from=()):
        viewport = {"width": width, "height": 800}
        contexts.append(browser.new_context(base_url=url, viewport=viewport, locale=locale))
        contexts[-1].set_default_timeout(PATIENCE_S * 1000)
        page, allowed = contexts[-1].new_page(), (url, *also_from)
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda sent: sent.url.startswith(allowed) or faults.append(sent.url))
        return page

    yield open_tab
    for context in contexts:
        context.close()
    assert faults == []
