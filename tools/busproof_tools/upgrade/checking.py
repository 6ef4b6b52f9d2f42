"""What `verify` asks of an upgrade: fair notice, a sealed predecessor, and a faithful copy."""

from itertools import zip_longest

from busproof.wire.replies import Status
from busproof.wire.succession import SEALED
from busproof_client.node import NodeClient
from busproof_client.succession import NOTICE_S, Announcement, announced
from busproof_tools.chain.rollup import Rollup
from busproof_tools.times import format_time
from busproof_tools.upgrade.predecessor import Predecessor, machine_hash, moved_in
from busproof_tools.verify.outcome import Verdict


def check_move(rollup: Rollup, node: NodeClient, verdict: Verdict) -> None:
    """Add to the verdict on an application. If the city has left it, that names the successor."""
    status = node.inspect("status", Status)
    if status.move:
        verdict.notes.append(
            f"This application took over from {status.move.predecessor[:42]}. What it was given"
            " then is checked by verifying that one."
        )
    if (announcement := announced(node)) is None:
        return
    target, successor = announcement.target, rollup.successor(announcement.target.dapp)
    verdict.notes.append(
        f"The city has announced a move to {target.dapp} for {format_time(announcement.at)}:"
        f" release {target.release}, source {target.source}, machine {target.machine_hash}."
    )
    if machine_hash(successor) != target.machine_hash:
        verdict.difference = verdict.difference or "false upgrade: it announces another machine"
        return
    if status.city != SEALED and not successor.input_count():
        return
    theirs = announcement.node().inspect("status", Status)
    if theirs.move and theirs.move.opened:
        fault = _fault_in(Predecessor(rollup, node, announcement), successor, announcement)
        verdict.difference = verdict.difference or (fault and f"false upgrade: {fault}")
        if not fault:
            verdict.notes.append("It is sealed, and its successor was given just what it held.")
            verdict.successor = announcement
    elif status.city == SEALED:
        verdict.unchecked.append("The application is sealed, and its successor has not opened yet.")


def _fault_in(old: Predecessor, successor: Rollup, announcement: Announcement) -> str | None:
    old.read()
    notice_s = announcement.at - (old.announced_at or announcement.at)
    if notice_s < NOTICE_S and not successor.chain.is_development:
        return f"it was announced only {notice_s // 3600} hours ahead"
    if any(old.sealing()):
        return "the old application still takes inputs, so a fine could be paid twice"
    given = moved_in(successor, announcement.node(), announcement.target.city.lower())
    for due, item in zip_longest(old.hand_over(), given):
        if item is None or due != item.payload:
            which = f"input {item.index}" if item else "the inputs"
            return f"what the old application held does not give {which} of its successor"
    return None
