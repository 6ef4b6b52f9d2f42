"""Reading a statement: what a trip is called, what it lost, and what is still owed."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, tzinfo
from typing import NamedTuple

from msgspec import UNSET, Struct

from busproof.wire.ledger_notices import FineStatus, StatusChange
from busproof.wire.statement_notices import ProofNotice, Statement, TripProof
from busproof_tools.errors import UnusableInput
from busproof_tools.times import parse_time
from busproof_web.trip_values import TRIP_CHARACTERS_MAX, trip_name, unpaid_mm

_NAMES_SHOWN = 4


class Trip(NamedTuple):
    day: ProofNotice
    proof: TripProof

    def name(self, zone: tzinfo = UTC) -> str:
        return trip_name(self.proof, zone)

    def lost_mm(self) -> int:
        """Before the period's allowance, tolerance and caps."""
        return sum(map(unpaid_mm, self.proof.stretches))


class TripName(NamedTuple):
    """A trip's id, alone or followed by @ and its service date or its scheduled start."""

    text: str
    trip: str
    when: str | int | None

    @classmethod
    def parse(cls, text: str) -> "TripName":
        trip, _, when = text.rpartition("@")
        if trip:
            with suppress(ValueError):
                return cls(text, trip, date.fromisoformat(when).isoformat())
            with suppress(UnusableInput):
                return cls(text, trip, parse_time(when, ""))
        return cls(text, text, None)

    def among(self, days: Iterable[ProofNotice]) -> list[Trip]:
        return [
            Trip(day, proof)
            for day in days
            for proof in day.trips
            if proof.trip == self.text
            or (
                self.trip in (proof.trip, proof.trip[:TRIP_CHARACTERS_MAX])
                and self.when in (day.service_date, proof.start)
            )
        ]

    def the_one(self, found: list[Trip]) -> Trip:
        if len(found) > 1:
            names = ", ".join(trip.name() for trip in found[:_NAMES_SHOWN])
            more = ", ..." * (len(found) > _NAMES_SHOWN)
            raise UnusableInput(f"{self.text} is {len(found):,} trips; name one: {names}{more}")
        return found[0]


class Share(Struct):
    """What is left of a statement's deduction, or a part that was appealed on its own."""

    id: str
    subject: str | None
    amount_cents: int
    status: FineStatus = "open"


def shares_of(statement: Statement, changes: Iterable[StatusChange]) -> dict[str, Share]:
    """By id, the statement's own first. `changes` are in order, and may be of anything."""
    shares = {statement.id: Share(statement.id, None, statement.deduction_cents)}
    for change in changes:
        if change.part_of == statement.id and change.amount_cents is not UNSET:
            subject = None if change.subject is UNSET else change.subject
            shares[change.fine] = Share(change.fine, subject, change.amount_cents)
            shares[statement.id].amount_cents -= change.amount_cents
        if share := shares.get(change.fine):
            share.status = change.status
            if change.amount_cents is not UNSET:
                share.amount_cents = change.amount_cents
    return shares
