"""A Cartesi node as the dashboard's source."""

from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from busproof.wire.replies import Result
from busproof_client.node import NodeClient, NodeError, QueryRefused
from busproof_tools.chain.answers import is_answered, result_of
from busproof_web.source import Entry, Page, Unavailable

_PATIENCE_S = 60
_VISITOR_PATIENCE_S = 3


class NodeSource:
    def __init__(self, graphql_url: str) -> None:
        self._patient = NodeClient(graphql_url, _PATIENCE_S)
        self._hurried = NodeClient(graphql_url, _VISITOR_PATIENCE_S)

    def notices(self, start: int, count: int) -> Page:
        with _translating_errors():
            page = self._patient.notice_page(start, count)
        entries = [
            Entry(n.payload, n.input_index, n.index, n.block_number, n.timestamp)
            for n in page.notices
        ]
        return Page(page.total, entries)

    def inspect(self, query: str, *, hurried: bool = False) -> bytes | None:
        client = self._hurried if hurried else self._patient
        with _translating_errors():
            try:
                return bytes(client.inspect(query, msgspec.Raw))
            except QueryRefused:
                return None

    def has_proof(self, input_index: int, notice_index: int) -> bool:
        with _translating_errors():
            notice = self._hurried.notice(input_index, notice_index)
        return bool(notice and notice.proof)

    def result(self, input_index: int) -> Result | None:
        with _translating_errors():
            item = self._hurried.input(input_index)
            return result_of(item) if item and is_answered(item) else None


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except NodeError as error:
        raise Unavailable(str(error)) from error
