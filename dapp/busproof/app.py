"""The state machine. Every way of running busproof goes through `advance` and `inspect`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import msgspec

from busproof import queries, succession
from busproof.checkpoints import loading, saving
from busproof.checkpoints.records import BadCheckpoint
from busproof.epochs.admission import Admission
from busproof.judging import catch_up, publish_checkpoint
from busproof.position_checks import check_position_rules
from busproof.state import State
from busproof.wire import admin, notices, timetable
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Genesis, Input, Kind, Outcome, kind_of
from busproof.wire.notice_base import Notice
from busproof.wire.replies import Result
from busproof.wire.succession import ANNOUNCEMENT_ID

# What a checked input does once it is accepted: its notices, and the data of its result.
_Change = Callable[[], tuple[list[Notice], dict[str, Any]]]


class App:
    def __init__(self, genesis: Genesis) -> None:
        self._state = State(genesis)

    def advance(self, item: Input) -> Outcome:
        """Check the input, judge what its block time makes due, then apply it.

        Nothing changes before the input is known to be acceptable, because a host process,
        unlike the machine, is not rolled back after a rejection.
        """
        state = self._state
        now = max(state.clock.now, item.timestamp)
        try:
            checked = self._check(item, now)
        except Rejection as rejection:
            return _refusal(Result(False, rejection.code, rejection.detail))
        except Exception as fault:
            return _refusal(Result(False, Code.INTERNAL_FAULT, type(fault).__name__))
        if isinstance(checked, Admission) and checked.is_empty:
            code = checked.dropped[0].code
            return _refusal(Result(False, code, "no report is usable", checked.dropped))

        checkpoint, unhashed = publish_checkpoint(state, now)
        state.clock.advance(now, item.index)
        state.epochs.close(now)
        judged, faults = catch_up(state, after_checkpoint=bool(checkpoint))
        published = checkpoint + judged

        results = [Result(True, Code.INTERNAL_FAULT, fault) for fault in unhashed + faults]
        if isinstance(checked, Admission):
            if checked.is_late:
                state.statements.late.add(checked.minute, checked.reports, now)
            else:
                state.epochs.admit(checked, now)
            if checked.dropped:
                results.insert(0, Result(True, dropped=checked.dropped))
        else:
            announced, result = _apply(checked)
            published += map(notices.encode, announced)
            results.insert(0, result)
        return Outcome(True, published, [msgspec.json.encode(result) for result in results])

    def inspect(self, payload: bytes) -> Outcome:
        """Answer one of the queries listed in `wire.replies`, and change nothing."""
        try:
            return Outcome(True, [], [msgspec.json.encode(queries.answer(self._state, payload))])
        except Rejection as rejection:
            return _refusal(Result(False, rejection.code, rejection.detail))
        except Exception as fault:
            return _refusal(Result(False, Code.INTERNAL_FAULT, type(fault).__name__))

    def save(self, sink: saving.Sink) -> None:
        """Write the whole state: the bytes whose hash a `checkpoint` notice gives."""
        saving.save(self._state, sink)

    def resume(self, read: Callable[[int], bytes]) -> None:
        """Take over a saved state. Raises BadCheckpoint, and then changes nothing."""
        genesis = self._state.genesis
        state = loading.load(read, State(genesis))
        if not (type(state.genesis) is Genesis and state.genesis == genesis):
            raise BadCheckpoint("it is the state of another deployment")
        self._state = state

    def _check(self, item: Input, now: int) -> Admission | _Change:
        state = self._state
        kind = kind_of(item.payload)
        if state.is_moving_in and kind not in (Kind.JSON, Kind.TIMETABLE_CHUNK):
            raise Rejection(Code.CONFLICT, "this application has not opened yet")
        match kind:
            case Kind.SIGNED_BATCH | Kind.VOUCHED_BATCH:
                return state.epochs.check(item, kind, now)
            case Kind.SIGNED_SEALED_BATCH | Kind.COMPACT_VOUCHED_BATCH:
                return state.epochs.check(item, kind, now)
            case Kind.LATE_SIGNED_BATCH | Kind.LATE_VOUCHED_BATCH | Kind.LATE_SIGNED_SEALED_BATCH:
                late = state.epochs.check(item, kind, now)
                state.statements.late.check_room(len(late.reports))
                return late
            case Kind.SEALED_BATCH:
                return state.epochs.check_sealed(item, now)
            case Kind.KEYS:
                return state.epochs.check_keys(item)
            case Kind.REMARKS:
                return state.epochs.check_remarks(item, now)
            case Kind.CHALLENGE_ANSWER:
                answer = state.positions.check_answer(item, now, state.registry)
                return lambda: (state.positions.accept_answer(answer), {})
            case Kind.TESTIMONY:
                return self._check_testimony(item, now)
            case Kind.TIMETABLE_CHUNK:
                self._require_city(item)
                part = state.timetables.check_chunk(timetable.decode_chunk(item.payload))
                return _silent(partial(state.timetables.stage, part))
            case Kind.JSON:
                if not state.registry.has_role(item.sender):
                    raise Rejection(Code.UNAUTHORISED, "the sender has no role in this deployment")
                return self._check_command(admin.decode(item.payload), item, now)
        raise Rejection(Code.MALFORMED, f"unknown input kind {kind}")

    def _check_testimony(self, item: Input, now: int) -> _Change:
        state = self._state
        # A ring is costly to check, and a passenger's own account would name it.
        if item.sender not in state.registry.gateways:
            raise Rejection(Code.UNAUTHORISED, "only a registered gateway may relay a testimony")
        deployment, rules = state.deployment, state.rulebook.at(now).rules
        heard = state.testimonies.check(item.payload, now, deployment, state.registry, rules)
        state.positions.check_testimony(heard.said, now)
        return _silent(partial(state.testimonies.admit, heard, now))

    def _check_command(self, command: admin.Command, item: Input, now: int) -> _Change:
        state = self._state
        registry, ledger = state.registry, state.ledger
        is_ticker = isinstance(command, admin.Tick) and item.sender in registry.tickers
        if not (is_ticker or isinstance(command, admin.Appeal)):
            self._require_city(item)
        match command:
            case admin.Tick():
                return _silent(partial(state.clock.tick, state.rulebook.at(now).rules.grace_s))
            case admin.SetRules():
                check_position_rules(command.rules.positions)
                start, version = self._effective(command, now)
                return _versioned(partial(state.rulebook.publish, command.rules, start, version))
            case admin.CommitTimetable():
                start, _ = self._effective(command, now)
                state.timetables.check_commit(command, now)
                return _versioned(partial(state.timetables.commit, command, start))
            case admin.Enrol():
                registry.check_enrol(command)
                return lambda: ([], {"devices": registry.enrol(command)})
            case admin.Revoke():
                registry.check_revoke(command)
                return _silent(partial(registry.revoke, command))
            case admin.HandOver():
                return _silent(partial(registry.hand_over, command.city))
            case admin.Waive() if command.id == ANNOUNCEMENT_ID:
                ledger.check(command, item.sender, now)
                return lambda: (succession.announce(state, command, now), {})
            case admin.Waive() | admin.Appeal() | admin.Ruling():
                ledger.check(command, item.sender, now)
                return lambda: (ledger.apply(command, now), {})
            case admin.Retire():
                since = succession.announced_time(state, now)
                return _silent(partial(state.statements.retire, since, now))
            case admin.Succeed():
                succession.check_succeed(state)
                return _silent(partial(self._succeed, command))
            case admin.Carry():
                succession.check_carry(state, command, now)
                return lambda: (succession.carry(state, command, now), {})
            case admin.Open():
                succession.require_moving(state, now)
                return lambda: (succession.open_up(state, now), {})

    def _succeed(self, command: admin.Succeed) -> None:
        self._state = succession.succeed(self._state, command)

    def _effective(
        self, command: admin.SetRules | admin.CommitTimetable, now: int
    ) -> tuple[int, int]:
        """Its time, and any version that it states. Only what moves in can be from the past."""
        start = now if command.effective_from is None else command.effective_from
        if command.version is not msgspec.UNSET:
            succession.require_moving(self._state, now)
            return start, command.version
        if start < now:
            raise Rejection(
                Code.IN_THE_PAST, f"effective_from lies {now - start} s before this block"
            )
        return start, 0

    def _require_city(self, item: Input) -> None:
        if item.sender != self._state.registry.city:
            raise Rejection(Code.UNAUTHORISED, "only the city may send this input")


def _apply(change: _Change) -> tuple[list[Notice], Result]:
    """A fault fails the command alone: the input stands, as epochs were judged with it."""
    try:
        announced, data = change()
    except Exception as fault:
        return [], Result(False, Code.INTERNAL_FAULT, type(fault).__name__)
    return announced, Result(True, data=data)


def _silent(action: Callable[[], None]) -> _Change:
    def change() -> tuple[list[Notice], dict[str, Any]]:
        action()
        return [], {}

    return change


def _versioned(publish: Callable[[], notices.RulesNotice | notices.TimetableNotice]) -> _Change:
    def change() -> tuple[list[Notice], dict[str, Any]]:
        notice = publish()
        return [notice], {"version": notice.version}

    return change


def _refusal(result: Result) -> Outcome:
    return Outcome(False, [], [msgspec.json.encode(result)])
