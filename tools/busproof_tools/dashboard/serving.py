"""Serve the dashboard in background threads, for `busproof dashboard` and the demo."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from busproof_tools.chain.addresses import chosen_dapp
from busproof_tools.dashboard.audit_source import audit_files, audit_source
from busproof_tools.dashboard.importing import import_timetable
from busproof_tools.dashboard.node_source import NodeSource
from busproof_tools.errors import UnusableInput
from busproof_tools.serving import serving
from busproof_web.app import dashboard
from busproof_web.index.store import BadIndex
from busproof_web.settings import UPLOAD_BYTES_MAX, Settings
from busproof_web.source import Source

_THREADS = 8


@contextmanager
def node_dashboard(
    node_url: str,
    settings: Settings,
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    index: Path | None = None,
    rebuild: bool = False,
) -> Iterator[str]:
    """Yields the pages' address. Without `index`, a temporary one is used."""
    source = NodeSource(node_url, chosen_dapp(settings.chain.dapp) if settings.chain else None)
    settings = replace(settings, input_box=source.input_box, moved=source.moved)
    with _served(source, settings, host, port, index, rebuild) as url:
        yield url


@contextmanager
def audit_dashboard(
    folder: Path, settings: Settings, *, host: str = "127.0.0.1", port: int = 0
) -> Iterator[str]:
    files = audit_files(folder)
    with (
        audit_source(files) as source,
        _served(source, replace(settings, audit=files), host, port, None, False) as url,
    ):
        yield url


@contextmanager
def _served(
    source: Source, settings: Settings, host: str, port: int, index: Path | None, rebuild: bool
) -> Iterator[str]:
    with ExitStack() as stack:
        if index is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="busproof-index-"))
            index = Path(folder, "index.sqlite")
        settings = replace(settings, importer=import_timetable)
        try:
            app = stack.enter_context(dashboard(source, index, settings, rebuild=rebuild))
        except BadIndex as error:
            raise UnusableInput(str(error)) from error
        # The server stores a whole body before the application sees it, so it needs a limit too.
        limit = UPLOAD_BYTES_MAX * 11 // 10
        with serving(app, host, port, threads=_THREADS, max_request_body_size=limit) as url:
            yield url
