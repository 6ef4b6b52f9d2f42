"""Make appeals and rulings of many fines, or of a statement's trips, in as few inputs as fit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

import msgspec

from busproof.wire import admin, notices
from busproof.wire.envelope import INPUT_BYTES_MAX
from busproof.wire.ledger_notices import StatusChange, StatusNotice
from busproof.wire.statement_notices import ProofNotice, Statement
from busproof_client.api import PAGE_ROWS_MAX, NodeNotice
from busproof_client.node import NodeClient
from busproof_tools.deductions import Share, Trip, TripName, shares_of
from busproof_tools.errors import UnusableInput
from busproof_web.trip_values import value_cents

_Item = TypeVar("_Item")


def in_inputs(
    items: Sequence[_Item], command_of: Callable[[tuple[_Item, ...]], admin.Command]
) -> Iterator[admin.Command]:
    empty_bytes = len(admin.encode(command_of(())))
    group: list[_Item] = []
    size = empty_bytes
    for item in items:
        item_bytes = len(msgspec.json.encode(item)) + 1
        if group and (len(group) == admin.AT_ONCE_MAX or size + item_bytes > INPUT_BYTES_MAX):
            yield command_of(tuple(group))
            group, size = [], empty_bytes
        group.append(item)
        size += item_bytes
    yield command_of(tuple(group))


def one_or_many(ids: tuple[str, ...]) -> str | tuple[str, ...]:
    """A back-end of release 0.1.0 takes no list."""
    return ids[0] if len(ids) == 1 else ids


@dataclass(frozen=True)
class Published:
    """A statement as a node shows it, with the trips that were asked for."""

    statement: Statement
    shares: dict[str, Share]
    trips: list[Trip]

    def parts_to_appeal(self) -> list[admin.Part]:
        """Each trip for what it lost, in order, until the open deduction is used up."""
        left_cents, parts = self.shares[self.statement.id].amount_cents, []
        appealed = {share.subject for share in self.shares.values()}
        for trip in self.trips:
            lost_cents = value_cents(trip.lost_mm(), self.statement.contract.rate_cents_per_km)
            if trip.name() in appealed:
                raise UnusableInput(f"nothing was sent: {trip.name()} has been appealed already")
            if not lost_cents:
                raise UnusableInput(f"nothing was sent: {trip.name()} lost nothing")
            if amount_cents := min(lost_cents, left_cents):
                parts.append(admin.Part(trip.name(), amount_cents))
                left_cents -= amount_cents
        if not parts:
            raise UnusableInput(f"nothing of statement {self.statement.id} is left to appeal")
        return parts

    def parts_under_appeal(self) -> list[str]:
        """The ids that the trips were given."""
        ids = {s.subject: s.id for s in self.shares.values() if s.status == "appealed"}
        if others := [trip.name() for trip in self.trips if trip.name() not in ids]:
            raise UnusableInput(f"nothing was sent: {others[0]} is not under appeal on its own")
        return [ids[trip.name()] for trip in self.trips]


def read_statement(
    nodes: Sequence[NodeClient], statement_id: str, trips: Sequence[str]
) -> Published:
    """From the newest notice back, as a statement that is open is a recent one.

    `nodes` are of the city's application, and then of those that it has left.
    """
    found: dict[TripName, list[Trip]] = {TripName.parse(text): [] for text in trips}
    changes: list[StatusChange] = []
    statement, unread_trips = None, 0
    for entry in chain.from_iterable(map(_newest_first, nodes)):
        is_wanted = statement_id.encode() in entry.payload or b'"fine_status"' in entry.payload
        match notice := notices.decode(entry.payload) if is_wanted else None:
            case StatusNotice() if statement is None:
                changes += reversed(notice.changes)
            case Statement() if notice.id == statement_id:
                statement, unread_trips = notice, notice.figures.trips_planned
            case ProofNotice() if notice.statement == statement_id:
                unread_trips -= notice.figures.trips_planned
                for name, matches in found.items():
                    matches[:0] = name.among([notice])
        if statement and (unread_trips <= 0 or entry.timestamp < statement.start):
            break
    if statement is None:
        raise UnusableInput(f"{nodes[0].name} shows no statement {statement_id[:40]}")
    if unknown := [name.text for name, matches in found.items() if not matches]:
        raise UnusableInput(f"statement {statement_id} has no trip {unknown[0][:160]}")
    chosen = {(trip := name.the_one(matches)).name(): trip for name, matches in found.items()}
    return Published(statement, shares_of(statement, reversed(changes)), list(chosen.values()))


def _newest_first(node: NodeClient) -> Iterator[NodeNotice]:
    for end in range(node.notice_page(0, 0).total, 0, -PAGE_ROWS_MAX):
        start, page = max(end - PAGE_ROWS_MAX, 0), list[NodeNotice]()
        while more := node.notice_page(start + len(page), end - start - len(page)).notices:
            page += more
            if len(page) >= end - start:
                break
        yield from reversed(page)
