"""Appeals and rulings, on fines and statements alike: who may make one, and what it changes."""

import hashlib

from msgspec import UNSET

from busproof.ledger.book import Entry, key_of
from busproof.wire import admin
from busproof.wire.codes import Code, Rejection

_PARTS_MAX = 2000  # Of one statement, so that no operator can fill the book with them.


def ids_of(command: admin.Appeal | admin.Ruling) -> tuple[str, ...]:
    ids = (command.fine,) if isinstance(command.fine, str) else command.fine
    if len(set(ids)) < len(ids):
        raise Rejection(Code.DUPLICATE, "the list names one fine twice")
    return ids


def check_appeal(command: admin.Appeal, entries: list[Entry], senders: set[str]) -> None:
    """`senders` are the operators whose address sent it."""
    for entry in entries:
        which = "this fine" if len(entries) == 1 else f"fine {entry.id}"
        if entry.operator not in senders:
            raise Rejection(Code.UNAUTHORISED, f"only {entry.operator!r} may appeal {which}")
        if entry.appealed:
            raise Rejection(Code.DUPLICATE, f"{which} is already under appeal")
    if command.parts is not UNSET:
        statement = _one_statement(entries, sum(part.amount_cents for part in command.parts))
        if statement.parts + len(command.parts) > _PARTS_MAX:
            raise Rejection(
                Code.LIMIT_REACHED, f"at most {_PARTS_MAX} parts; appeal the rest whole"
            )


def check_ruling(command: admin.Ruling, entries: list[Entry]) -> None:
    for entry in entries:
        if command.decision == "uphold" and not entry.appealed:
            which = "a fine" if len(entries) == 1 else f"fine {entry.id}"
            raise Rejection(Code.CONFLICT, f"{which} can be upheld only after an appeal")
    if command.amount_cents is not UNSET:
        if command.decision != "uphold":
            raise Rejection(Code.MALFORMED, "only a ruling that upholds has an amount")
        _one_statement(entries, command.amount_cents)


def split(statement: Entry, part: admin.Part) -> tuple[Entry, Entry]:
    """What is left of the statement, and the part as an entry of its own."""
    name = hashlib.sha256(f"{statement.id}/{statement.parts}".encode()).hexdigest()[:16]
    rest_cents = statement.amount_cents - part.amount_cents
    rest = statement._replace(amount_cents=rest_cents, parts=statement.parts + 1)
    return rest, statement._replace(key=key_of(name), amount_cents=part.amount_cents)


def _one_statement(entries: list[Entry], amount_cents: int) -> Entry:
    if len(entries) > 1 or entries[0].kind != "statement":
        raise Rejection(Code.CONFLICT, "only a statement can be divided, and one at a time")
    if amount_cents > (open_cents := entries[0].amount_cents):
        raise Rejection(Code.CONFLICT, f"{amount_cents} cents are more than the {open_cents} open")
    return entries[0]
