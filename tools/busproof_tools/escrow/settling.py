"""Take a node's settlement notices to the escrow."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from typing import Literal

from eth_account.signers.local import LocalAccount

from busproof.wire import settlement
from busproof.wire.settlement import Settlement
from busproof_client.node import NodeClient, NodeError, NodeNotice
from busproof_tools.escrow.contract import Escrow, Refused

Fate = Literal["settled", "awaits_claim", "foreclosed", "other_currency"]


def settle_all(
    escrow: Escrow, node: NodeClient, sender: LocalAccount, since: int
) -> Iterator[tuple[Settlement, Fate]]:
    """Submit what is due among the notices published from this time on, newest first."""
    # A settlement of no fines only moves the hold, so it is moot once a later one is in.
    newest_day: Counter[bytes] = Counter()
    is_foreclosed = escrow.rollup.contracts.is_foreclosed()
    found = list(_settlements(node, max(since, escrow.terms.first_day * settlement.DAY_S)))
    for notice, due in reversed(found):
        operator = due.operator_key
        if due.day < escrow.terms.first_day or (not due.fines and due.day < newest_day[operator]):
            continue
        if due.currency != escrow.terms.currency:
            if due.fines:
                yield due, "other_currency"
            continue
        fate = None if escrow.is_settled(due) else _submit(escrow, node, sender, notice)
        if fate != "awaits_claim":
            newest_day[operator] = max(newest_day[operator], due.day)
        elif is_foreclosed:
            fate = "foreclosed"
        if fate:
            yield due, fate
    # A notice names one address, but the bond may have been posted from another.
    for operator in newest_day:
        for bond in escrow.bonds(operator) if escrow.account(operator).debt else ():
            if escrow.account(operator).debt:
                escrow.collect(sender, operator, bond.holder)


def _submit(
    escrow: Escrow, node: NodeClient, sender: LocalAccount, notice: NodeNotice
) -> Fate | None:
    proven = node.notice(notice.input_index, notice.index)
    if not (proven and proven.proof):
        return "awaits_claim"
    try:
        escrow.settle(sender, notice.payload, proven.proof)
    except Refused as refusal:
        if refusal.error == "InvalidClaimIndex":  # Proofs are published before their claim.
            return "awaits_claim"
        if refusal.error == "AlreadySettled":
            return None
        if refusal.error:
            raise
        raise NodeError(
            f"the escrow's DApp does not accept notice {notice.index} of input"
            f" {notice.input_index} from {node.name}; check --node, or run `busproof verify`"
        ) from refusal
    return "settled"


def _settlements(node: NodeClient, since: int) -> Iterator[tuple[NodeNotice, Settlement]]:
    def is_recent(offset: int) -> bool:
        return all(notice.timestamp >= since for notice in node.notice_page(offset, 1).notices)

    first = bisect_left(range(node.notice_page(0, 0).total), True, key=is_recent)
    for notice in node.notices(first):
        if not notice.payload.startswith(b"{"):
            try:
                yield notice, settlement.decode(notice.payload)
            except ValueError as error:
                raise NodeError(f"{node.name}, input {notice.input_index}: {error}") from error
