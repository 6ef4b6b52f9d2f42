"""A Rollups 2.0 node: JSON-RPC, and inspect on a port of its own."""

from functools import lru_cache
from typing import Any, Generic, TypeVar
from urllib.parse import urlsplit

from msgspec import Struct

from busproof.wire.envelope import Input
from busproof_client import calls
from busproof_client.api import (
    PAGE_ROWS_MAX,
    Halt,
    Inspection,
    NodeInput,
    NodeNotice,
    NoticePage,
)
from busproof_client.link import Hex, HexNumber, Link, NodeError

NOT_FOUND, UNKNOWN_APPLICATION, REPLY_TOO_LARGE = -31001, -31002, -31003

_RPC_PORT, _INSPECT_PORT = 10011, 10012
_ORIGINS_KEPT = 4096
_T = TypeVar("_T")


class OutputProof(Struct, frozen=True):
    """What `Application.validateOutput` needs besides the output. Siblings run leaf to root."""

    output_index: int
    siblings: tuple[bytes, ...]

    def as_abi(self) -> tuple[int, tuple[bytes, ...]]:
        return self.output_index, self.siblings


class _Missing(NodeError):
    """The item that was asked for does not exist yet."""


class _TooLarge(NodeError):
    """The node refuses a page that is too large, rather than shorten it."""


class _Error(Struct):
    code: int
    message: str = ""


class _One(Struct, Generic[_T]):
    data: _T


class _Pagination(Struct):
    total_count: int


class _List(Struct, Generic[_T]):
    data: list[_T]
    pagination: _Pagination


class _Application(Struct):
    iapplication_address: Hex
    iinputbox_address: Hex
    enabled: bool
    status: str
    foreclose_block: HexNumber
    reason: str | None = None


class _Input(Struct):
    status: str
    raw_data: Hex  # `decoded_data` may be absent.


class _Report(Struct):
    index: HexNumber
    raw_data: Hex


class _Output(_Report):
    input_index: HexNumber
    epoch_index: HexNumber
    created_at: str = ""
    output_hashes_siblings: tuple[Hex, ...] | None = None


_Row = TypeVar("_Row", bound=_Report)


class JsonRpcApi:
    """busproof's only outputs are notices, so a notice's offset is its index among the outputs."""

    def __init__(self, link: Link, url: str, dapp: str | None) -> None:
        parts = urlsplit(url)
        base = parts.path.rstrip("/").removesuffix("/graphql").removesuffix("/rpc")
        self._link, self._url = link, parts._replace(path=f"{base}/rpc").geturl()
        self._dapp = dapp or self._only_application()
        self._application()  # Fails unless this is a 2.0 node that runs it.
        if parts.port == _RPC_PORT:  # Any other port is a proxy's, which serves both.
            parts = parts._replace(netloc=f"{parts.netloc.rpartition(':')[0]}:{_INSPECT_PORT}")
        self.inspect_url = parts._replace(path=f"{base}/inspect/{self._dapp}").geturl()
        # An output does not hold its time, and its input comes with up to 240 kB of payload.
        self._origin = lru_cache(_ORIGINS_KEPT)(self._read_origin)

    def notice_page(self, offset: int, limit: int, proofs: bool) -> NoticePage:
        outputs = self._rows("listOutputs", _Output, offset, limit)
        newest = self._ask("listOutputs", _List[_Output], limit=1, descending=True).data
        total = newest[0].index + 1 if newest else 0
        return NoticePage(total, self._notices(outputs, proofs))

    def notices_of(self, input_index: int, proofs: bool) -> list[NodeNotice]:
        outputs = self._rows("listOutputs", _Output, 0, None, input_index=hex(input_index))
        return self._notices(outputs, proofs)

    def notice(self, input_index: int, index: int) -> NodeNotice | None:
        place = {"input_index": hex(input_index), "offset": index, "limit": 1}
        found = self._notices(self._ask("listOutputs", _List[_Output], **place).data, True)
        return found[0] if found else None

    def input(self, index: int) -> NodeInput | None:
        try:
            status, item = self._input(index)
        except _Missing:
            return None
        reports = []
        if status != "NONE":
            rows = self._rows("listReports", _Report, 0, None, input_index=hex(index))
            reports = [bytes(row.raw_data) for row in rows]
        status = "UNPROCESSED" if status == "NONE" else status
        origin = item.sender, item.timestamp, item.block_number
        return NodeInput(item.index, status, *origin, item.payload, reports)

    def input_count(self) -> int:
        return self._ask("listInputs", _List[Any], limit=1).pagination.total_count

    def processed_count(self) -> int:
        return int(self._ask("getProcessedInputCount", _One[HexNumber]).data)

    def inspect(self, payload: bytes) -> Inspection:
        link = self._link
        response = link.post_once(self.inspect_url, data=payload)
        if response.status_code in (429, 503):
            # The status is the same for a busy machine as for one that is gone.
            if halt := self.halt():
                raise NodeError(f"{link.name} answers no queries: {halt.cause}")
            response = link.post(self.inspect_url, data=payload)
        return link.convert(link.json(response), Inspection)

    def halt(self) -> Halt | None:
        application = self._application()
        if block := application.foreclose_block:
            return Halt(f"the application was foreclosed in block {block:,}", is_foreclosure=True)
        state = f"{application.status[:40]} ({(application.reason or 'no reason given')[:200]})"
        if application.status == "FAILED":
            return Halt(f"the application is {state} until the node's operator enables it again")
        if application.status != "OK":
            return Halt(f"the application has ended for good on this node, as {state}")
        return None if application.enabled else Halt("the application is disabled on this node")

    def input_box(self) -> str | None:
        return "0x" + self._application().iinputbox_address.hex()

    def _application(self) -> _Application:
        return self._ask("getApplication", _One[_Application]).data

    def _only_application(self) -> str:
        found = self._call("listApplications", _List[_Application], {"limit": 2}).data
        if not found:
            raise NodeError(f"{self._link.name} runs no application yet")
        if found[1:]:
            raise NodeError(f"{self._link.name} runs several applications; give --dapp")
        return "0x" + found[0].iapplication_address.hex()

    def _input(self, index: int) -> tuple[str, Input]:
        found = self._ask("getInput", _One[_Input], input_index=hex(index)).data
        try:
            return found.status, calls.unwrap_input(found.raw_data)
        except ValueError as error:
            raise NodeError(f"{self._link.name}, input {index}: {error}") from error

    def _notices(self, outputs: list[_Output], proofs: bool) -> list[NodeNotice]:
        # Siblings come as soon as a claim is computed, but prove nothing until it is accepted.
        accepted = self._last_accepted_epoch() if proofs and outputs else -1
        notices = []
        for output in outputs:
            input_index, index = int(output.input_index), int(output.index)
            first, time, block = self._origin(input_index, output.epoch_index, output.created_at)
            proof, siblings = None, output.output_hashes_siblings
            if siblings and output.epoch_index <= accepted:
                proof = OutputProof(index, tuple(map(bytes, siblings)))
            try:
                payload = calls.unwrap_notice(output.raw_data)
            except ValueError:
                payload = bytes(output.raw_data)  # Left whole, so that `verify` sees it.
            notices.append(NodeNotice(input_index, index - first, time, block, payload, proof))
        return notices

    def _read_origin(self, input_index: int, *_: object) -> tuple[int, int, int]:
        """An input's first output, time and block. The other arguments tell a replaced one."""
        first = self._ask("listOutputs", _List[_Output], input_index=hex(input_index), limit=1).data
        if not first:
            raise NodeError(f"{self._link.name} dropped input {input_index} as it was being read")
        item = self._input(input_index)[1]
        return int(first[0].index), item.timestamp, item.block_number

    def _last_accepted_epoch(self) -> int:
        try:
            return int(self._ask("getLastAcceptedEpochIndex", _One[HexNumber]).data)
        except _Missing:
            return -1

    def _rows(
        self, method: str, row: type[_Row], first: int, count: int | None, **filters: str
    ) -> list[_Row]:
        """Up to `count` from the index `first` on. An offset would make the database scan."""
        rows: list[_Row] = []
        limit = PAGE_ROWS_MAX
        shape: Any = _List[row]  # type: ignore[valid-type]
        while count is None or len(rows) < count:
            limit = limit if count is None else min(limit, count - len(rows))
            try:
                page = self._ask(method, shape, **filters, **{"from": hex(first)}, limit=limit).data
            except _TooLarge:
                if limit == 1:
                    raise
                limit //= 2
                continue
            if page and page[-1].index < first:
                raise NodeError(f"{self._link.name} does not page by `from`; it is too old")
            rows += page
            if len(page) < limit:
                break
            first = page[-1].index + 1
        return rows

    def _ask(self, method: str, shape: type[_T], **parameters: Any) -> _T:
        return self._call(method, shape, {"application": self._dapp, **parameters})

    def _call(self, method: str, shape: type[_T], parameters: dict[str, Any]) -> _T:
        link = self._link
        request = {"jsonrpc": "2.0", "id": 1, "method": f"cartesi_{method}", "params": parameters}
        body = link.json(link.post(self._url, json=request))
        if body.get("error") is None:
            return link.convert(body.get("result"), shape)
        error = link.convert(body["error"], _Error)
        if error.code == UNKNOWN_APPLICATION:
            raise NodeError(f"{link.name} does not run {parameters['application']}; check --dapp")
        failure = {NOT_FOUND: _Missing, REPLY_TOO_LARGE: _TooLarge}.get(error.code, NodeError)
        raise failure(f"{link.name} refused {method}: {error.message[:200]}")
