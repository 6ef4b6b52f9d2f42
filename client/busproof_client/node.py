"""Read a Cartesi Rollups 1.5 node, the real one or the embedded one: GraphQL and inspect."""

import base64
import threading
import time
from collections.abc import Iterator
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

import msgspec
import requests
from msgspec import Struct

from busproof.wire.replies import Result

PAGE_ROWS_MAX = 1000

_INSPECT_TRIES = 5
_NOTICE = "index payload input { index timestamp blockNumber }"
_PROOF = """proof { context validity {
    inputIndexWithinEpoch outputIndexWithinInput outputHashesRootHash vouchersEpochRootHash
    noticesEpochRootHash machineStateHash outputHashInOutputHashesSiblings
    outputHashesInEpochSiblings } }"""
_T = TypeVar("_T")


class NodeError(OSError):
    """The node gave no usable answer. The message names the node and the cause."""


class NodeUnreachable(NodeError):
    """The node gave no answer at all."""


class QueryRefused(NodeError):
    """The back-end rejected an inspect query; `result.code` says why."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"{result.code}: {result.detail}")
        self.result = result


class _Missing(NodeError):
    """The item or the cursor that was asked for does not exist."""


class Proof(Struct, frozen=True):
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


class NodeNotice(Struct, frozen=True):
    """`index` counts within the input. `proof` is None unless it was asked for and exists."""

    input_index: int
    index: int
    timestamp: int
    block_number: int
    payload: bytes
    proof: Proof | None = None


class NoticePage(Struct, frozen=True):
    """A `total` below the offset that was asked for means that the chain was reset."""

    total: int
    notices: list[NodeNotice]


class NodeInput(Struct, frozen=True):
    """`status` is UNPROCESSED, ACCEPTED, REJECTED, or the name of a machine failure."""

    index: int
    status: str
    sender: str
    timestamp: int
    block_number: int
    payload: bytes
    reports: list[bytes]


class _Hex(bytes):
    pass


class _Validity(Struct, rename="camel"):
    input_index_within_epoch: int
    output_index_within_input: int
    output_hashes_root_hash: _Hex
    vouchers_epoch_root_hash: _Hex
    notices_epoch_root_hash: _Hex
    machine_state_hash: _Hex
    output_hash_in_output_hashes_siblings: tuple[_Hex, ...]
    output_hashes_in_epoch_siblings: tuple[_Hex, ...]


class _Proof(Struct):
    validity: _Validity
    context: _Hex


class _Origin(Struct, rename="camel"):
    index: int
    timestamp: int
    block_number: int


class _Notice(Struct):
    index: int
    payload: _Hex
    input: _Origin
    proof: _Proof | None = None


class _Report(Struct):
    payload: _Hex


class _Edge(Struct, Generic[_T]):
    node: _T


class _Connection(Struct, Generic[_T], rename="camel"):
    total_count: int
    edges: list[_Edge[_T]] = []


class _Input(_Origin, rename="camel"):
    status: str
    msg_sender: str
    payload: _Hex
    reports: _Connection[_Report]


class _Inspection(Struct):
    status: str
    reports: list[_Report]
    processed_input_count: int


def public_name(url: str) -> str:
    """The URL without its path and credentials, where providers put access keys."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "an invalid URL"
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}" if parts.netloc else "a bare name"


def http_session(url: str) -> requests.Session:
    """A session for this URL. One for this machine ignores the environment's proxy."""
    session = requests.Session()
    session.trust_env = urlsplit(url).hostname not in ("127.0.0.1", "localhost", "::1")
    return session


def is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


class NodeClient:
    """Safe to share between threads. Every method may raise NodeError."""

    def __init__(self, graphql_url: str, timeout_s: float = 30) -> None:
        if not is_http_url(graphql_url):
            raise NodeError("the node's URL must look like http://127.0.0.1:8080/graphql")
        parts = urlsplit(graphql_url)
        base = parts.path.rstrip("/").removesuffix("/graphql")
        self.graphql_url = parts._replace(path=f"{base}/graphql").geturl()
        self.inspect_url = parts._replace(path=f"{base}/inspect").geturl()
        self.name = f"the node at {public_name(graphql_url)}"
        self._timeout_s = timeout_s
        self._local = threading.local()

    def notice_page(
        self, offset: int = 0, limit: int = PAGE_ROWS_MAX, *, proofs: bool = False
    ) -> NoticePage:
        """Up to `limit` notices, after the first `offset` of all that the node has."""
        try:
            return _page(self._get(_notices(offset, limit, proofs), _Connection[_Notice]))
        except _Missing:
            return _page(self._get("notices(first: 0) { totalCount }", _Connection[_Notice]))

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
        """One notice, with its proof once its epoch is closed."""
        query = f"notice(inputIndex: {input_index:d}, noticeIndex: {index:d})"
        try:
            return _notice(self._get(f"{query} {{ {_NOTICE} {_PROOF} }}", _Notice))
        except _Missing:
            return None

    def input(self, index: int) -> NodeInput | None:
        """One input with its reports, or None if the node has not seen it."""
        query = f"""input(index: {index:d}) {{ index status msgSender timestamp blockNumber payload
            reports {{ totalCount edges {{ node {{ payload }} }} }} }}"""
        try:
            item = self._get(query, _Input)
        except _Missing:
            return None
        reports = [bytes(edge.node.payload) for edge in item.reports.edges]
        sender, payload = item.msg_sender.lower(), bytes(item.payload)
        return NodeInput(
            item.index, item.status, sender, item.timestamp, item.block_number, payload, reports
        )

    def input_count(self) -> int:
        """How many inputs the node has seen, processed or not."""
        return self._get("inputs(first: 0) { totalCount }", _Connection[None]).total_count

    def processed_count(self) -> int:
        """How many inputs the back-end has answered."""
        return self._inspect("status").processed_input_count

    def inspect(self, query: str, reply: type[_T]) -> _T:
        """The answer to a query of `wire.replies`. Raises QueryRefused if there is none."""
        inspection = self._inspect(query)
        if inspection.status not in ("Accepted", "Rejected") or not inspection.reports:
            raise NodeError(f"{self.name} ended a query without an answer: {inspection.status}")
        payload = bytes(inspection.reports[0].payload)
        try:
            if inspection.status == "Rejected":
                raise QueryRefused(msgspec.json.decode(payload, type=Result))
            return msgspec.json.decode(payload, type=reply)
        except ValueError as error:
            raise NodeError(f"{self.name} does not answer as busproof does: {error}") from error

    def _inspect(self, query: str) -> _Inspection:
        for attempt in range(_INSPECT_TRIES):
            response = self._post(self.inspect_url, data=query.encode(errors="replace"))
            # The real node refuses a query that collides with an input.
            if response.status_code != 400 or "concurrent call" not in response.text:
                break
            time.sleep(0.1 * 2**attempt)
        return self._convert(self._json(response), _Inspection)

    def _get(self, selection: str, shape: type[_T], inner: str | None = None) -> _T:
        body = self._json(self._post(self.graphql_url, json={"query": f"{{ it: {selection} }}"}))
        if errors := body.get("errors"):
            message = str(self._convert(errors, list[dict[str, Any]])[0].get("message"))
            if message.endswith(" not found") or message.startswith("invalid pagination cursor"):
                raise _Missing(message)
            raise NodeError(f"{self.name} refused a query: {message[:200]}")
        found = self._convert(body.get("data"), dict[str, dict[str, Any]]).get("it", {})
        return self._convert(found.get(inner) if inner else found, shape)

    def _post(self, url: str, **body: Any) -> requests.Response:
        if not hasattr(self._local, "session"):
            self._local.session = http_session(url)
        session: requests.Session = self._local.session
        try:
            return session.post(url, timeout=self._timeout_s, **body)
        except requests.Timeout:
            raise NodeUnreachable(f"{self.name} took over {self._timeout_s:g} s") from None
        except requests.RequestException:
            raise NodeUnreachable(f"{self.name} cannot be reached") from None

    def _json(self, response: requests.Response) -> dict[str, Any]:
        if response.status_code != 200:
            failure = NodeUnreachable if response.status_code >= 500 else NodeError
            raise failure(f"{self.name} answered HTTP {response.status_code}")
        try:
            return msgspec.json.decode(response.content, type=dict[str, Any])
        except (ValueError, RecursionError):
            raise NodeError(f"{self.name} did not answer in JSON; is it a Cartesi node?") from None

    def _convert(self, value: Any, shape: type[_T]) -> _T:
        try:
            # Not strict, because the node sends its BigInts as strings.
            return msgspec.convert(value, shape, strict=False, dec_hook=_decode_hex)
        except msgspec.ValidationError as error:
            raise NodeError(f"{self.name} does not answer as a Cartesi node: {error}") from error


def _decode_hex(_: type, text: Any) -> _Hex:
    return _Hex.fromhex(str(text).removeprefix("0x"))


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
        proof = Proof(*map(_plain, fields))
    payload = bytes(notice.payload)
    return NodeNotice(
        origin.index, notice.index, origin.timestamp, origin.block_number, payload, proof
    )


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(bytes, value))
    return bytes(value) if isinstance(value, _Hex) else value
