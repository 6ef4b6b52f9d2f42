"""Wait for what the back-end says to an input."""

import time

import msgspec

from busproof.wire import batch
from busproof.wire.codes import Code
from busproof.wire.envelope import Kind, prefix
from busproof.wire.late import is_late
from busproof.wire.replies import Result
from busproof_client.node import NodeClient, NodeError, NodeInput, NodeUnreachable

# When one of these is accepted whole, the back-end says nothing.
_SILENT = tuple(map(prefix, (*batch.KINDS, Kind.KEYS, Kind.REMARKS)))


def await_result(node: NodeClient, index: int, payload: bytes, timeout_s: float) -> Result:
    """The result of the input with this index, which must be this payload. Raises NodeError."""
    deadline, pause_s = time.monotonic() + timeout_s, 0.02
    while True:
        try:
            item = node.input(index)
            if pause_s > 1 and not (item and is_answered(item)) and (halt := node.halt()):
                raise NodeError(f"input {index} is on the chain, but {halt.cause}")
            cause = f"{node.name} has not {'processed' if item else 'seen'} it in {timeout_s:g} s"
        except NodeUnreachable as error:
            item, cause = None, str(error)
        if item and item.payload != payload:
            raise NodeError(f"{node.name} has another input {index}; does it follow this DApp?")
        if item and is_answered(item):
            return result_of(item)
        if time.monotonic() >= deadline:
            raise NodeError(f"input {index} is on the chain, but {cause}")
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.5, 2)


def is_answered(item: NodeInput) -> bool:
    """Whether `result_of` can be believed."""
    is_batch = item.payload[:2] in _SILENT or is_late(item.payload)
    report_is_due = item.status == "REJECTED" or (item.status == "ACCEPTED" and not is_batch)
    if report_is_due and item.reports_may_follow:
        return bool(item.reports)
    return item.status != "UNPROCESSED"


def result_of(item: NodeInput) -> Result:
    """The result of a processed input. A batch that was accepted whole has no report."""
    if item.status not in ("ACCEPTED", "REJECTED"):
        return Result(False, Code.INTERNAL_FAULT, f"the machine ended with {item.status}")
    if not item.reports and item.status == "REJECTED":
        return Result(False, Code.INTERNAL_FAULT, "the machine rejected it, and no reason was kept")
    if not item.reports:
        return Result(True)
    try:
        return msgspec.json.decode(item.reports[0], type=Result)
    except ValueError as error:
        raise NodeError(f"the answer to input {item.index} is not busproof's: {error}") from error
