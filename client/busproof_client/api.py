"""What busproof needs of a node, whichever version of Rollups it runs."""

from typing import Any, Protocol

from msgspec import Struct

from busproof_client.link import Hex

PAGE_ROWS_MAX = 1000


class Proof(Protocol):
    """What the application's contract needs, besides a notice, to accept it."""

    def as_abi(self) -> tuple[Any, ...]: ...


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
    reports_may_follow: bool = False  # The node stores a status a moment before its reports.


class Halt(Struct, frozen=True):
    """Why a node processes no more of an application's inputs. `cause` is a whole clause."""

    cause: str
    is_foreclosure: bool = False


class Report(Struct):
    payload: Hex


class Inspection(Struct):
    status: str
    processed_input_count: int
    reports: list[Report] | None = None


class Api(Protocol):
    """`NodeClient` says what each method means."""

    inspect_url: str

    def notice_page(self, offset: int, limit: int, proofs: bool) -> NoticePage: ...

    def notices_of(self, input_index: int, proofs: bool) -> list[NodeNotice]: ...

    def notice(self, input_index: int, index: int) -> NodeNotice | None: ...

    def input(self, index: int) -> NodeInput | None: ...

    def input_count(self) -> int: ...

    def processed_count(self) -> int: ...

    def inspect(self, payload: bytes) -> Inspection: ...

    def halt(self) -> Halt | None: ...

    def input_box(self) -> str | None: ...
