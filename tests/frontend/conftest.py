import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.chain_fixtures import PATIENCE_S
from tests.frontend.rig import Rig
from tests.frontend.sources import SimulatedCity

_CHROMIUM_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


@pytest.fixture(scope="session")
def city():
    return SimulatedCity()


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


@pytest.fixture
def open_page(browser):
    """Opens a tab. The test fails on any console error, or on a request to another server."""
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
