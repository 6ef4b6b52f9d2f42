"""The GraphQL schema of a Rollups 1.5 node, over the store."""

import base64
import binascii
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from graphql import GraphQLError, build_schema, execute_sync, parse, validate

from busproof_client.api import PAGE_ROWS_MAX
from busproof_tools.node.store import Output, OutputKind, Store
from busproof_tools.node.v1.claims import Claims

_TOKENS_MAX = 5000
_ROWS_MAX = 200_000  # For one query: the schema's cycles could otherwise ask for billions.
_KINDS: tuple[OutputKind, ...] = ("notice", "voucher", "report")
_PAGING = "first: Int, last: Int, after: String, before: String"
_LISTS = " ".join(f"{kind}s({_PAGING}): {kind.title()}Connection!" for kind in _KINDS)
_SCHEMA = build_schema(
    f"""
    scalar BigInt
    enum CompletionStatus {{
        UNPROCESSED ACCEPTED REJECTED EXCEPTION MACHINE_HALTED
        CYCLE_LIMIT_EXCEEDED TIME_LIMIT_EXCEEDED PAYLOAD_LENGTH_LIMIT_EXCEEDED
    }}
    input InputFilter {{ indexLowerThan: Int, indexGreaterThan: Int }}
    type Query {{
        input(index: Int!): Input!
        notice(noticeIndex: Int!, inputIndex: Int!): Notice!
        voucher(voucherIndex: Int!, inputIndex: Int!): Voucher!
        report(reportIndex: Int!, inputIndex: Int!): Report!
        inputs({_PAGING}, where: InputFilter): InputConnection!
        {_LISTS}
    }}
    type Input {{
        index: Int!, status: CompletionStatus!, msgSender: String!
        timestamp: BigInt!, blockNumber: BigInt!, payload: String!
        notice(index: Int!): Notice!, voucher(index: Int!): Voucher!, report(index: Int!): Report!
        {_LISTS}
    }}
    type Notice {{ index: Int!, input: Input!, payload: String!, proof: Proof }}
    type Voucher {{
        index: Int!, input: Input!, destination: String!, payload: String!, proof: Proof
    }}
    type Report {{ index: Int!, input: Input!, payload: String! }}
    type Proof {{ validity: OutputValidityProof!, context: String! }}
    type OutputValidityProof {{
        inputIndexWithinEpoch: Int!, outputIndexWithinInput: Int!
        outputHashesRootHash: String!, vouchersEpochRootHash: String!
        noticesEpochRootHash: String!, machineStateHash: String!
        outputHashInOutputHashesSiblings: [String!]!, outputHashesInEpochSiblings: [String!]!
    }}
    type PageInfo {{
        startCursor: String, endCursor: String, hasNextPage: Boolean!, hasPreviousPage: Boolean!
    }}
    """
    + "".join(
        f"""
        type {name}Edge {{ node: {name}!, cursor: String! }}
        type {name}Connection {{ totalCount: Int!, edges: [{name}Edge!]!, pageInfo: PageInfo! }}
        """
        for name in ("Input", "Notice", "Voucher", "Report")
    )
)

_Fields = dict[str, Any]  # Each is a value, or a function of the query's info and arguments.


def run_query(
    store: Store, claims: Claims, query: str, variables: _Fields | None, operation: str | None
) -> dict[str, Any]:
    """The body of the reply."""
    try:
        document = parse(query, max_tokens=_TOKENS_MAX)
        if errors := validate(_SCHEMA, document):
            return {"errors": [error.formatted for error in errors]}
    except GraphQLError as error:
        return {"errors": [error.formatted]}
    except RecursionError:
        return {"errors": [{"message": "the query is nested too deeply"}]}
    with store.unchanging():
        root = _Resolver(store, claims).root()
        result = execute_sync(
            _SCHEMA, document, root, variable_values=variables, operation_name=operation
        )
    return dict(result.formatted)


class _Resolver:
    def __init__(self, store: Store, claims: Claims) -> None:
        self._store, self._claims = store, claims
        self._rows_left = _ROWS_MAX
        self._latest_input: _Fields = {}

    def root(self) -> _Fields:
        def single(kind: OutputKind, _: Any, **arguments: int) -> _Fields:
            return self._single(kind, arguments["inputIndex"], _, arguments[f"{kind}Index"])

        return {
            "input": lambda _, index: self._input(index),
            "inputs": self._inputs,
            **{kind: partial(single, kind) for kind in _KINDS},
            **{f"{kind}s": partial(self._outputs, kind, None) for kind in _KINDS},
        }

    def _inputs(self, _: Any, where: _Fields | None = None, **paging: Any) -> _Fields:
        count = self._store.input_count()
        above, below = ((where or {}).get(f"index{side}Than") for side in ("Greater", "Lower"))
        first = 0 if above is None else max(above + 1, 0)
        indexes = range(first, count if below is None else min(below, count))
        return self._connection(indexes, paging, lambda page: [self._input(i) for i in page])

    def _input(self, index: int) -> _Fields:
        if self._latest_input.get("index") == index:  # Neighbouring outputs share their input.
            return self._latest_input
        item = self._store.input(index)
        if item is None:
            raise GraphQLError("input not found")
        self._latest_input = {
            "index": index,
            "status": lambda _: self._store.status(index),
            "msgSender": item.sender,
            "timestamp": str(item.timestamp),
            "blockNumber": str(item.block_number),
            "payload": lambda _: _hex(item.payload),
            **{kind: partial(self._single, kind, index) for kind in _KINDS},
            **{f"{kind}s": partial(self._outputs, kind, index) for kind in _KINDS},
        }
        return self._latest_input

    def _single(self, kind: OutputKind, input_index: int, _: Any, index: int) -> _Fields:
        positions = self._store.positions(kind, input_index)
        if not 0 <= index < len(positions):
            raise GraphQLError(f"{kind} not found")
        return self._output(self._store.outputs(kind, positions[index : index + 1])[0])

    def _outputs(self, kind: OutputKind, input_index: int | None, _: Any, **paging: Any) -> _Fields:
        def load(page: range) -> list[_Fields]:
            return [self._output(output) for output in self._store.outputs(kind, page)]

        return self._connection(self._store.positions(kind, input_index), paging, load)

    def _output(self, output: Output) -> _Fields:
        return {
            "index": output.number,
            "input": lambda _: self._input(output.input),
            "destination": output.destination,
            "payload": lambda _: _hex(output.payload),
            "proof": lambda _: self._proof(output),
        }

    def _proof(self, output: Output) -> _Fields | None:
        proof = self._claims.proof(output)
        if proof is None:
            return None
        validity = {
            "inputIndexWithinEpoch": proof.input_index_within_epoch,
            "outputIndexWithinInput": proof.output_index_within_input,
            "outputHashesRootHash": _hex(proof.output_hashes_root),
            "vouchersEpochRootHash": _hex(proof.vouchers_epoch_root),
            "noticesEpochRootHash": _hex(proof.notices_epoch_root),
            "machineStateHash": _hex(proof.machine_state_hash),
            "outputHashInOutputHashesSiblings": [_hex(node) for node in proof.output_siblings],
            "outputHashesInEpochSiblings": [_hex(node) for node in proof.epoch_siblings],
        }
        return {"validity": validity, "context": _hex(proof.context)}

    def _connection(
        self, rows: range, paging: _Fields, load: Callable[[range], list[_Fields]]
    ) -> _Fields:
        offsets = _page(len(rows), **paging)

        def edges(_: Any) -> list[_Fields]:
            self._rows_left -= len(offsets)
            if self._rows_left < 0:
                raise GraphQLError(f"the query asks for more than {_ROWS_MAX} rows")
            nodes = load(rows[offsets.start : offsets.stop])
            return [{"cursor": _cursor(n), "node": nodes[n - offsets.start]} for n in offsets]

        page_info = {
            "startCursor": _cursor(offsets[0]) if offsets else None,
            "endCursor": _cursor(offsets[-1]) if offsets else None,
            "hasPreviousPage": bool(offsets) and offsets.start > 0,
            "hasNextPage": bool(offsets) and offsets.stop < len(rows),
        }
        return {"totalCount": len(rows), "edges": edges, "pageInfo": page_info}


def _page(
    total: int,
    first: int | None = None,
    last: int | None = None,
    after: str | None = None,
    before: str | None = None,
) -> range:
    if (last, before) == (None, None):
        start = 0 if after is None else _offset(after, "after", total) + 1
        return range(start, min(start + _limit(first, "first"), total))
    if (first, after) != (None, None):
        raise GraphQLError(
            "cannot mix forward pagination (first, after) with backward pagination (last, before)"
        )
    stop = total if before is None else _offset(before, "before", total)
    return range(max(stop - _limit(last, "last"), 0), stop)


def _limit(rows: int | None, argument: str) -> int:
    if rows is not None and rows < 0:
        raise GraphQLError(f"invalid pagination limit {argument}")
    return PAGE_ROWS_MAX if rows is None else min(rows, PAGE_ROWS_MAX)


def _cursor(offset: int) -> str:
    return base64.b64encode(b"%d" % offset).decode()


def _offset(cursor: str, argument: str, total: int) -> int:
    try:
        text = base64.b64decode(cursor.encode(errors="replace"), validate=True).decode()
    except binascii.Error:
        raise GraphQLError("failed to decode base64 cursor") from None
    except UnicodeDecodeError:
        raise GraphQLError("failed to decode UTF8 cursor") from None
    if not re.fullmatch("[+-]?[0-9]{1,100}", text) or not -(2**31) <= int(text) < 2**31:
        raise GraphQLError("failed to parse cursor")
    if not 0 <= int(text) < total:
        raise GraphQLError(f"invalid pagination cursor {argument}")
    return int(text)


def _hex(data: bytes) -> str:
    return "0x" + data.hex()
