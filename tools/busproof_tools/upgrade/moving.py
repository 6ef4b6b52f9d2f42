"""`busproof city upgrade`: announce a move, and carry it out.

Each step looks at the chain first, so a run that was cut off is finished by running it again.
"""

import time
from collections.abc import Iterable
from dataclasses import replace
from urllib.parse import urlsplit

import msgspec

from busproof import __version__
from busproof.app import App
from busproof.source import SOURCE
from busproof.wire import admin, replies
from busproof.wire.envelope import Genesis
from busproof.wire.succession import SEALED
from busproof_client.succession import NOTICE_S, Announcement, Target, announced, calling_off
from busproof_tools.chain.desk import Desk
from busproof_tools.errors import UnusableInput
from busproof_tools.inputs import Sequencer
from busproof_tools.terminal import say
from busproof_tools.times import format_time
from busproof_tools.upgrade.predecessor import Predecessor, machine_hash, moved_in

_POLL_S = 15
_TICKS_MAX = 2000  # Far more than the longest backlog needs.
_LAST_MINUTE_S = 240  # Until the minute before the move can have closed, by the default grace.


def plan(old: Desk, dapp: str, node_url: str, at: int) -> Announcement:
    """Check all that can be checked ahead of time. Nothing is sent."""
    old.require_city()
    chain, at = old.rollup.chain, at // 60 * 60
    notice_s = 0 if chain.is_development else NOTICE_S + 3600
    if at < (earliest := chain.time() + notice_s):
        raise UnusableInput(f"--at must lie after {format_time(earliest)}, to give fair notice")
    if (parts := urlsplit(node_url)).username or parts.query or len(node_url) > 300:
        raise UnusableInput("--new-node becomes public, so it must be short and hold no secret")
    new = _desk_of(old, dapp, node_url)
    if new.rollup.dapp.address == old.rollup.dapp.address:
        raise UnusableInput("--new-dapp is the application that the city is in")
    status = _checked_status(new)
    if status.block_time:
        raise UnusableInput("the new application has accepted an input, so it cannot take over")
    image = machine_hash(new.rollup), status.release, status.source
    genesis = status.genesis_city, status.genesis_name
    return Announcement(at, Target(new.rollup.dapp.address, node_url, *image, *genesis))


def call_off(old: Desk) -> None:
    old.require_city()
    if announced(old.node) is None:
        raise UnusableInput("no upgrade is announced")
    old.send(calling_off())


def due(old: Desk, wait: bool) -> Announcement:
    if (announcement := announced(old.node)) is None:
        raise UnusableInput("no upgrade is announced; give --new-dapp, --new-node and --at")
    if not wait and old.rollup.chain.time() < announcement.at:
        when = format_time(announcement.at)
        raise UnusableInput(f"the move is announced for {when}; run this then, or give --wait")
    return announcement


def carry_out(old: Desk, announcement: Announcement) -> None:
    """All that can fail is tried before the old application is sealed, as that is for good."""
    new = _desk_of(old, announcement.target.dapp, announcement.target.node)
    status = _checked_status(new)
    if status.move and status.move.opened:
        say(f"The city has moved already, at {format_time(status.move.opened)}.")
        return
    say("Reading the old application.")
    predecessor = Predecessor(old.rollup, old.node, announcement)
    predecessor.read()
    if old.node.inspect("status", replies.Status).city != SEALED:
        old.require_city()
        while old.rollup.chain.time() < announcement.at + _LAST_MINUTE_S:
            time.sleep(_POLL_S)
            predecessor.read()
        _wind_up(old, predecessor)
        payloads = list(predecessor.hand_over())
        genesis = Genesis(status.genesis_city, status.genesis_name)
        _rehearse(payloads, genesis, old.rollup.chain.time())
        say(f"To move in: {new.describe_cost(payloads)}")
        _send_missing(new, payloads[:1])
        say("Sealing the old application.")
        _send(old, predecessor.sealing())
        predecessor.read()
    if any(predecessor.sealing()):
        raise UnusableInput("the old application still takes inputs, so fines could be paid twice")
    say("Moving in.")
    _send_missing(new, list(predecessor.hand_over()))
    charges, periods = predecessor.debts.charges(), predecessor.debts.periods or []
    say(
        f"The city is now in {new.rollup.dapp.address}. Fines and statements carried:"
        f" {len(charges):,}. Statements in progress: {len(periods):,}.",
        "Keep the old node running. Submit its last settlements, then deploy an escrow for the new"
        " application.",
    )


def _desk_of(old: Desk, dapp: str, node_url: str) -> Desk:
    new = replace(old, dapp=dapp, graphql=node_url, follows=False)
    new.rollup, new.account = old.rollup.successor(dapp), old.account
    return new


def _checked_status(new: Desk) -> replies.Status:
    new.require_city()
    status = new.node.inspect("status", replies.Status)
    if (status.release, status.source) != (__version__, SOURCE):
        raise UnusableInput(
            f"the new node runs release {status.release[:40]} with source {status.source[:64]};"
            " run `city upgrade` from that very release"
        )
    return status


def _wind_up(old: Desk, predecessor: Predecessor) -> None:
    """Have every minute before the move judged, and all that is due published."""
    has_statements = bool(old.node.inspect("status", replies.Status).source)
    has_retired = False
    for _ in range(_TICKS_MAX):
        old.send(admin.Tick())
        epochs = old.node.inspect("epochs", replies.EpochsReply)
        changes = predecessor.debts.changes
        predecessor.read()
        if epochs.backlog or predecessor.debts.changes != changes:
            continue
        at = predecessor.announcement.at
        is_judged = epochs.closed_until >= at and all(each.time >= at for each in epochs.open)
        if is_judged and not (has_statements and predecessor.debts.periods is None):
            return
        if is_judged and not has_retired:
            has_retired = old.send(admin.Retire()).accepted
        else:
            time.sleep(_POLL_S)
    raise UnusableInput(f"the old application still has work after {_TICKS_MAX} ticks; try again")


def _rehearse(payloads: list[bytes], genesis: Genesis, now: int) -> None:
    app, inputs = App(genesis), Sequencer(genesis)
    for payload in payloads:
        outcome = app.advance(inputs.add(genesis.city, now, payload))
        result = msgspec.json.decode(outcome.reports[0], type=replies.Result)
        if not result.accepted:
            raise UnusableInput(
                f"the new release would refuse part of the move ({result.code}: {result.detail})."
                " The old application is not sealed; `city upgrade --cancel` puts it back to work"
            )


def _send_missing(new: Desk, payloads: list[bytes]) -> None:
    count = new.rollup.input_count()
    deadline = time.monotonic() + new.timeout_s
    while new.node.processed_count() < count:
        if time.monotonic() > deadline:
            raise UnusableInput(f"{new.node.name} has not processed its {count} inputs; try again")
        time.sleep(1)
    done = 0
    for item in moved_in(new.rollup, new.node, new.account.address.lower()):
        done += payloads[done : done + 1] == [item.payload]
    _send(new, payloads[done:])


def _send(desk: Desk, payloads: Iterable[bytes]) -> None:
    list(desk.send_all(payloads))
