"""How a city says that it will move, and how those who follow it find where it went.

The announcement is a waiver, as every release can publish one: from that time on, nothing is fined
in the old application. Its reason names the new one.
"""

from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from busproof.wire import admin
from busproof.wire.replies import Status, WaiversReply
from busproof.wire.succession import ANNOUNCEMENT_ID, SEALED
from busproof.wire.types import FINE_KINDS, Address
from busproof_client.link import NodeError, is_http_url
from busproof_client.node import NodeClient

NOTICE_S = 7 * 86_400  # The least that operators get, to check the new image.
_FOR_GOOD_S = 3650 * 86_400
_LEAD = "The city moves to a new application: "
_Short = Annotated[str, Meta(max_length=80)]


class Target(Struct, frozen=True):
    """The new application, its public node, and what its machine is said to hold."""

    dapp: Address
    node: Annotated[str, Meta(max_length=300)]
    machine_hash: _Short
    release: _Short
    source: _Short
    city: Address
    name: Annotated[str, Meta(max_length=120)]


class Announcement(NamedTuple):
    at: int
    target: Target

    def as_waiver(self) -> admin.Waive:
        reason = _LEAD + msgspec.json.encode(self.target).decode()
        return admin.Waive(
            ANNOUNCEMENT_ID, self.at, self.at + _FOR_GOOD_S, reason, kinds=FINE_KINDS
        )

    def node(self, timeout_s: float = 30) -> NodeClient:
        return NodeClient(self.target.node, timeout_s, self.target.dapp)


def calling_off() -> admin.Waive:
    """A waiver with the same id ends the announcement, and this one covers no time that matters."""
    return admin.Waive(ANNOUNCEMENT_ID, 0, 1, "The move to a new application is called off")


def announcement_in(waiver: admin.Waive) -> Announcement | None:
    try:
        target = msgspec.json.decode(waiver.reason.removeprefix(_LEAD), type=Target)
    except (msgspec.DecodeError, RecursionError):
        return None
    found = Announcement(waiver.start, target)
    return found if found.as_waiver() == waiver and is_http_url(target.node) else None


def announced(node: NodeClient) -> Announcement | None:
    waivers = node.inspect("waivers", WaiversReply).waivers
    return next(filter(None, map(announcement_in, waivers)), None)


def moved_to(node: NodeClient, status: Status, timeout_s: float = 30) -> Announcement | None:
    """Once this node's application is sealed, and its successor has opened. Raises NodeError."""
    if status.city != SEALED or (announcement := announced(node)) is None:
        return None
    successor = announcement.node(timeout_s)
    theirs = successor.inspect("status", Status)
    if not (theirs.move and theirs.move.opened):
        return None
    if (theirs.deployment, theirs.move.since) != (status.deployment, announcement.at):
        raise NodeError(f"{successor.name} runs another application than the announced successor")
    return announcement
