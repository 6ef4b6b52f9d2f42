"""A Rollups 1.5 node: GraphQL, and inspect beside it."""

import base64
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

import msgspec
from msgspec import Struct

from busproof_client.api import (
    PAGE_ROWS_MAX,
    Halt,
    Inspection,
    NodeInput,
    NodeNotice,
    NoticePage,
    Report,
)
from busproof_client.link import Hex, Link, NodeError

_NOTICE = "index payload input { index timestamp blockNumber }"
_PROOF = """proof { context validity {
    inputIndexWithinEpoch outputIndexWithinInput outputHashesRootHash vouchersEpochRootHash
    noticesEpochRootHash machineStateHash outputHashInOutputHashesSiblings
    outputHashesInEpochSiblings } }"""
_T = TypeVar("_T")


class _Missing(NodeError):
    """The item or the cursor that was asked for does not exist."""


class EpochProof(Struct, frozen=True):
    """What `CartesiDApp.validateNotice` needs besides the notice. Siblings run leaf to root."""

    input_index_within_epoch: int
    output_index_within_input: int
    output_hashes_root: bytes
    vouchers_epoch_root: bytes
    notices_epoch_root: bytes
    machine_state_hash: bytes
    output_siblings: tuple[bytes, ...]
    epoch_siblings: tuple[bytes, ...]
    context: bytes

    def as_abi(self) -> tuple[tuple[Any, ...], bytes]:
        """The proof as a contract call takes it."""
        *validity, context = msgspec.structs.astuple(self)
        return tuple(validity), context


class _Validity(Struct, rename="camel"):
    input_index_within_epoch: int
    output_index_within_input: int
    output_hashes_root_hash: Hex
    vouchers_epoch_root_hash: Hex
    notices_epoch_root_hash: Hex
    machine_state_hash: Hex
    output_hash_in_output_hashes_siblings: tuple[Hex, ...]
    output_hashes_in_epoch_siblings: tuple[Hex, ...]


class _Proof(Struct):
    validity: _Validity
    context: Hex


class _Origin(Struct, rename="camel"):
    index: int
    timestamp: int
    block_number: int


class _Notice(Struct):
    index: int
    payload: Hex
    input: _Origin
    proof: _Proof | None = None


class _Edge(Struct, Generic[_T]):
    node: _T


class _Connection(Struct, Generic[_T], rename="camel"):
    total_count: int
    edges: list[_Edge[_T]] = []


class _Input(_Origin, rename="camel"):
    status: str
    msg_sender: str
    payload: Hex
    reports: _Connection[Report]


class GraphqlApi:
    def __init__(self, link: Link, url: str) -> None:
        parts = urlsplit(url)
        base = parts.path.rstrip("/").removesuffix("/graphql")
        self._link, self._url = link, parts._replace(path=f"{base}/graphql").geturl()
        self.inspect_url = parts._replace(path=f"{base}/inspect").geturl()

    def notice_page(self, offset: int, limit: int, proofs: bool) -> NoticePage:
        try:
            return _page(self._get(_notices(offset, limit, proofs), _Connection[_Notice]))
        except _Missing:
            return _page(self._get("notices(first: 0) { totalCount }", _Connection[_Notice]))

    def notices_of(self, input_index: int, proofs: bool) -> list[NodeNotice]:
        found: list[NodeNotice] = []
        while True:
            query = f"input(index: {input_index:d}) {{ {_notices(len(found), None, proofs)} }}"
            try:
                page = _page(self._get(query, _Connection[_Notice], "notices"))
            except _Missing:
                return []
            found += page.notices
            if not page.notices or len(found) >= page.total:
                return found

    def notice(self, input_index: int, index: int) -> NodeNotice | None:
        query = f"notice(inputIndex: {input_index:d}, noticeIndex: {index:d})"
        try:
            return _notice(self._get(f"{query} {{ {_NOTICE} {_PROOF} }}", _Notice))
        except _Missing:
            return None

    def input(self, index: int) -> NodeInput | None:
        query = f"""input(index: {index:d}) {{ index status msgSender timestamp blockNumber payload
            reports {{ totalCount edges {{ node {{ payload }} }} }} }}"""
        try:
            item = self._get(query, _Input)
        except _Missing:
            return None
        reports = [bytes(edge.node.payload) for edge in item.reports.edges]
        sender, payload = item.msg_sender.lower(), bytes(item.payload)
        origin = sender, item.timestamp, item.block_number
        return NodeInput(item.index, item.status, *origin, payload, reports, True)

    def input_count(self) -> int:
        return self._get("inputs(first: 0) { totalCount }", _Connection[None]).total_count

    def processed_count(self) -> int:
        return self.inspect(b"status").processed_input_count

    def inspect(self, payload: bytes) -> Inspection:
        link = self._link
        return link.convert(link.json(link.post(self.inspect_url, data=payload)), Inspection)

    def halt(self) -> Halt | None:
        return None  # It leaves out an input that fails, and goes on.

    def input_box(self) -> str | None:
        return None

    def _get(self, selection: str, shape: type[_T], inner: str | None = None) -> _T:
        link = self._link
        body = link.json(link.post(self._url, json={"query": f"{{ it: {selection} }}"}))
        if errors := body.get("errors"):
            message = str(link.convert(errors, list[dict[str, Any]])[0].get("message"))
            if message.endswith(" not found") or message.startswith("invalid pagination cursor"):
                raise _Missing(message)
            raise NodeError(f"{link.name} refused a query: {message[:200]}")
        found = link.convert(body.get("data"), dict[str, dict[str, Any]]).get("it", {})
        return link.convert(found.get(inner) if inner else found, shape)


def _notices(offset: int, limit: int | None, proofs: bool) -> str:
    """A cursor is the row's offset in base64, so paging can resume from a count alone."""
    cursor = base64.b64encode(b"%d" % (offset - 1)).decode()
    after = f', after: "{cursor}"' if offset else ""
    fields = f"{_NOTICE} {_PROOF}" if proofs else _NOTICE
    first = PAGE_ROWS_MAX if limit is None else limit
    return f"notices(first: {first:d}{after}) {{ totalCount edges {{ node {{ {fields} }} }} }}"


def _page(connection: _Connection[_Notice]) -> NoticePage:
    return NoticePage(connection.total_count, [_notice(edge.node) for edge in connection.edges])


def _notice(notice: _Notice) -> NodeNotice:
    origin, proof = notice.input, None
    if notice.proof:
        fields = (*msgspec.structs.astuple(notice.proof.validity), notice.proof.context)
        proof = EpochProof(*map(_plain, fields))
    payload = bytes(notice.payload)
    return NodeNotice(
        origin.index, notice.index, origin.timestamp, origin.block_number, payload, proof
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(bytes, value))
    return bytes(value) if isinstance(value, Hex) else value
