"""Read a Cartesi node, the real one or the embedded one, of either version of Rollups."""

from collections.abc import Iterator
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from busproof.wire.replies import Result
from busproof_client.api import PAGE_ROWS_MAX, Api, Halt, NodeInput, NodeNotice, NoticePage
from busproof_client.link import (
    Link,
    NodeError,
    NodeUnreachable,
    NoSuchPage,
    http_session,
    is_http_url,
    public_name,
)
from busproof_client.v1 import GraphqlApi
from busproof_client.v2 import JsonRpcApi

__all__ = [
    "NodeClient",
    "NodeError",
    "NodeInput",
    "NodeNotice",
    "NodeUnreachable",
    "NoticePage",
    "QueryRefused",
    "http_session",
    "is_http_url",
    "public_name",
]

_T = TypeVar("_T")


class QueryRefused(NodeError):
    """The back-end rejected an inspect query; `result.code` says why."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"{result.code}: {result.detail}")
        self.result = result


class NodeClient:
    """Safe to share between threads. Every method may raise NodeError.

    A 2.0 node may run several applications, and then needs `dapp` to tell which.
    """

    def __init__(self, url: str, timeout_s: float = 30, dapp: str | None = None) -> None:
        self._timeout_s = timeout_s
        self.move_to(url, dapp)

    def move_to(self, url: str, dapp: str | None) -> None:
        """From now on this stands for that node, to all who hold it."""
        if not is_http_url(url):
            raise NodeError("the node's URL must look like http://127.0.0.1:8080")
        self._url, self._dapp, self._link = url, dapp, Link(url, self._timeout_s)
        self._found: Api | None = None
        self.name = self._link.name

    @property
    def _api(self) -> Api:
        """Found when first needed, so that a service can start while its node is down."""
        if self._found is None:
            self._found = self._find_api()
        return self._found

    def _find_api(self) -> Api:
        if not urlsplit(self._url).path.rstrip("/").endswith("/rpc"):
            try:
                graphql = GraphqlApi(self._link, self._url)
                graphql.input_count()
                return graphql
            except NoSuchPage:
                pass
        return JsonRpcApi(self._link, self._url, self._dapp)

    @property
    def inspect_url(self) -> str:
        return self._api.inspect_url

    def notice_page(
        self, offset: int = 0, limit: int = PAGE_ROWS_MAX, *, proofs: bool = False
    ) -> NoticePage:
        """Up to `limit` notices, after the first `offset` of all that the node has."""
        return self._api.notice_page(offset, min(limit, PAGE_ROWS_MAX), proofs)

    def notices(self, offset: int = 0, *, proofs: bool = False) -> Iterator[NodeNotice]:
        """Every notice after the first `offset`, in order."""
        while True:
            page = self.notice_page(offset, proofs=proofs)
            if page.total < offset:
                raise NodeError(f"{self.name} has {page.total} notices, after {offset} before")
            yield from page.notices
            offset += len(page.notices)
            if not page.notices or offset >= page.total:
                return

    def notices_of(self, input_index: int, *, proofs: bool = False) -> list[NodeNotice]:
        """The notices of one input; none if the node does not have that input."""
        return self._api.notices_of(input_index, proofs)

    def notice(self, input_index: int, index: int) -> NodeNotice | None:
        """One notice, with its proof once its epoch is claimed."""
        return self._api.notice(input_index, index)

    def input(self, index: int) -> NodeInput | None:
        """One input with its reports, or None if the node has not seen it."""
        return self._api.input(index)

    def input_count(self) -> int:
        """How many inputs the node has seen, processed or not."""
        return self._api.input_count()

    def processed_count(self) -> int:
        """How many inputs the back-end has answered."""
        return self._api.processed_count()

    def halt(self) -> Halt | None:
        """None while the application runs."""
        return self._api.halt()

    def input_box(self) -> str | None:
        """The InputBox that the node reads, if it says."""
        return self._api.input_box()

    def inspect(self, query: str, reply: type[_T]) -> _T:
        """The answer to a query of `wire.replies`. Raises QueryRefused if there is none."""
        inspection = self._api.inspect(query.encode(errors="replace"))
        if inspection.status not in ("Accepted", "Rejected") or not inspection.reports:
            raise NodeError(f"{self.name} ended a query without an answer: {inspection.status}")
        payload = bytes(inspection.reports[0].payload)
        try:
            if inspection.status == "Rejected":
                raise QueryRefused(msgspec.json.decode(payload, type=Result))
            return msgspec.json.decode(payload, type=reply)
        except ValueError as error:
            raise NodeError(f"{self.name} does not answer as busproof does: {error}") from error
