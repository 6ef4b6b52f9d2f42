"""An application that takes over from another: it moves in, and then opens.

Only its first input can make it a successor, and nothing is carried in once it has opened. So no
fine can ever be written by hand in an application that has been seen running.
"""

from msgspec.structs import replace

from busproof.state import State
from busproof.wire import admin
from busproof.wire.codes import Code, Rejection
from busproof.wire.notice_base import Notice
from busproof.wire.succession import ANNOUNCEMENT_ID, CarriedNotice, Move, OpenedNotice
from busproof.wire.types import FINE_KINDS

# Gateways take a while to follow, and devices to sign for their key chains again.
_SETTLING_IN_S = 3600


def announce(state: State, waiver: admin.Waive, now: int) -> list[Notice]:
    """It replaces any earlier announcement, so a move that was under way is called off."""
    state.statements.stay(now)
    return state.ledger.apply(waiver, now)


def announced_time(state: State, now: int) -> int:
    """Retiring ends the wait for late reports, so it is refused until a move is due."""
    for waiver in state.ledger.waivers():
        if (
            waiver.id == ANNOUNCEMENT_ID
            and waiver.start <= state.epochs.closed_until <= now < waiver.end
        ):
            return waiver.start
    raise Rejection(Code.CONFLICT, "no upgrade is due, or a minute before it is still open")


def check_succeed(state: State) -> None:
    if state.clock.now:
        raise Rejection(Code.CONFLICT, "only an application's first input can make it a successor")


def succeed(state: State, command: admin.Succeed) -> State:
    """It keeps the deployment's bytes, so that every device's signature still holds."""
    successor = State(state.genesis, bytes.fromhex(command.deployment))
    successor.clock.advance(state.clock.now, state.clock.input_index)
    successor.move = Move(command.predecessor.lower(), command.since)
    return successor


def require_moving(state: State, now: int) -> Move:
    if not (state.move and state.is_moving_in):
        raise Rejection(Code.CONFLICT, "only a successor that has not opened yet takes this")
    if now < state.move.since:
        raise Rejection(Code.FUTURE, f"the move was announced for {state.move.since - now} s later")
    return state.move


def check_carry(state: State, command: admin.Carry, now: int) -> None:
    require_moving(state, now)
    for operator in [c.operator for c in command.charges] + [p.operator for p in command.periods]:
        if operator not in state.registry.operators:
            raise Rejection(Code.NOT_FOUND, f"operator {operator!r} is not enrolled")
    state.statements.accounts.check_inherit(command.periods)
    state.ledger.check_inherit(command.charges, now)


def carry(state: State, command: admin.Carry, now: int) -> list[Notice]:
    """Nobody could appeal while the city moved, so that time is given back to operators."""
    since = require_moving(state, now).since
    charges = [
        replace(charge, time=charge.time + now - since)
        if charge.status == "open" and charge.time >= since
        else charge
        for charge in command.charges
    ]
    state.ledger.inherit(charges)
    state.statements.accounts.inherit(command.periods, since)
    return [CarriedNotice(charges, list(command.periods))]


def open_up(state: State, now: int) -> list[Notice]:
    """The minutes since the announced time were watched by nobody, and count against nobody."""
    move = require_moving(state, now)
    move.opened = state.judged_until = state.epochs.closed_until = (now + 59) // 60 * 60
    state.restart_checks()
    reason = "The city moved to this application"
    pause = admin.Waive("busproof-move", move.since, now + _SETTLING_IN_S, reason, kinds=FINE_KINDS)
    return [OpenedNotice(replace(move)), *state.ledger.apply(pause, now)]
