"""What must hold before a bond goes to a new application's escrow."""

from busproof.wire.replies import Status
from busproof.wire.succession import SEALED
from busproof_client.node import NodeClient
from busproof_client.succession import moved_to
from busproof_tools.errors import UnusableInput
from busproof_tools.escrow.contract import Escrow


def require_running(node: NodeClient) -> None:
    """Until a successor opens, the city can still write any fine into it."""
    status = node.inspect("status", Status)
    if status.move and not status.move.opened:
        raise UnusableInput("the city is still moving into this application; wait, and verify it")
    if status.city == SEALED:
        raise UnusableInput("the city has left this application; use the new one's escrow")


def checked_successor(old: Escrow, node: NodeClient, address: str) -> Escrow:
    old.successor()
    if (moved := moved_to(node, node.inspect("status", Status))) is None:
        raise UnusableInput("the city has not moved to a new application")
    new = Escrow(old.chain, address)
    if not new.is_genuine():
        raise UnusableInput(f"{new.address} is not this release's escrow")
    if new.terms.dapp.lower() != moved.target.dapp.lower():
        raise UnusableInput(f"{new.address} is not for {moved.target.dapp}, where the city went")
    for term in ("treasury", "token", "currency", "units_per_cent"):
        if getattr(new.terms, term) != getattr(old.terms, term):
            raise UnusableInput(
                f"the new escrow has another {term.replace('_', ' ')}, so bonds cannot just move:"
                " withdraw from the old one, and deposit in the new"
            )
    return new
