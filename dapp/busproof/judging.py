"""Judge the closed epochs, within what one input may spend."""

from dataclasses import dataclass, field

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.checkpoints.saving import hash_of
from busproof.city.registry import VEHICLE
from busproof.epochs.epoch import Budget, Closed, Epoch, remarks_beside
from busproof.offences.finding import Judgement
from busproof.state import State
from busproof.wire import notices
from busproof.wire.position_notices import VERDICTS
from busproof.wire.settlement import DAY_S
from busproof.wire.statement_notices import Statement

# In the units of Budget. What is left over waits for the next input.
_WORK_PER_INPUT = 5000
_WORK_PER_EPOCH = 100
_WORK_PER_STATEMENTS = 300
_WORK_PER_CHECKPOINT = 4500
HASHING_WORK_MAX = 750_000_000  # In the units of `hash_of`: about 8,000 signature checks.


@dataclass
class _Round:
    """The judging of one minute, or of the passing of time when it has no reports."""

    minute: int
    admitted: Closed = field(default_factory=Closed)
    judgement: Judgement = field(default_factory=Judgement)
    verdicts: dict[str, int] = field(default_factory=dict)
    fines: list[notices.Fine] = field(default_factory=list)


def publish_checkpoint(state: State, now: int) -> tuple[list[bytes], list[str]]:
    """On a new day, if the rules ask for it: the hash of the state as the day before left it."""
    if (
        now // DAY_S == state.clock.now // DAY_S
        or state.rulebook.at(now).rules.checkpoints is not True
    ):
        return [], []
    try:
        digest = hash_of(state, HASHING_WORK_MAX)
    except Exception as fault:
        return [], [f"{type(fault).__name__} while hashing the state"]
    notice = notices.CheckpointNotice(now // DAY_S, state.clock.input_index, digest)
    return [notices.encode(notice)], []


def catch_up(state: State, *, after_checkpoint: bool = False) -> tuple[list[bytes], list[str]]:
    """The notices that block time has made due, and the names of any faults on the way."""
    published: list[bytes] = []
    faults: list[str] = []
    if state.is_moving_in:  # No day may be settled before all its fines have come.
        return published, faults
    budget = Budget(_WORK_PER_INPUT - _WORK_PER_CHECKPOINT * after_checkpoint)
    are_statements_due = not state.statements.is_at_rest
    while budget.left > 0 and (current := _next_round(state, budget)):
        are_statements_due = True
        state.judged_until = max(state.judged_until, current.minute * 60 + 60)
        if current.admitted.overflowed:
            state.clock.disown(current.minute)
        try:
            _judge(state, current, budget)
            assessed = not current.admitted.overflowed
        except Exception as fault:
            # Left in place, the same fault would come back with every later input.
            faults.append(f"{type(fault).__name__} while judging minute {current.minute}")
            state.clock.disown(current.minute)
            state.restart_checks()
            current = _Round(current.minute, current.admitted, fines=current.fines)
            assessed = False
        published += _notices_of(current, assessed)
        del current  # What follows can then write to the pages that its reports took.
    try:
        if are_statements_due:
            published += _sum_service(state, budget)
    except Exception as fault:
        faults.append(f"{type(fault).__name__} in the statements")
        state.statements.abandon(state.judged_until)
    try:
        published += state.ledger.advance(state.clock.now)
    except Exception as fault:
        faults.append(f"{type(fault).__name__} in the ledger")
    return published, faults


def _next_round(state: State, budget: Budget) -> _Round | None:
    if state.service.has_backlog:
        return _Round(state.judged_until // 60 - 1)
    due_until = state.epochs.due_until(state.clock)
    if due := state.epochs.next_due(due_until):
        minute, work = due
        # An epoch is judged whole, so one that is too large gets an input to itself.
        if work > budget.left and budget.left < _WORK_PER_INPUT:
            return None
        budget.spend(work + _WORK_PER_EPOCH)
        return _Round(minute, state.epochs.take(minute))
    if state.judged_until < due_until:
        return _Round(due_until // 60 - 1)
    return None


def _judge(state: State, current: _Round, budget: Budget) -> None:
    reports, judgement, registry = current.admitted.reports, current.judgement, state.registry
    epoch = Epoch(
        minute=current.minute,
        block_time=state.clock.now,
        reports=reports,
        fix_sheltered=registry.zones.contain(reports.fix_lat_e5, reports.fix_lon_e5),
        rules=state.rulebook.at(current.minute * 60).rules,
        registry=registry,
        remarks=remarks_beside(reports, current.admitted.remarks),
        beacons=current.admitted.beacons,
        testimonies=state.testimonies.of_minute(current.minute),
    )
    judgement.not_assessed["unauthenticated"] += current.admitted.unauthenticated
    if len(reports):
        state.service.follow(epoch, budget, judgement)
    state.service.judge_until(state.judged_until, budget, judgement)
    _issue(state, current)
    if len(reports):
        fined = [registry.numbers[fine.vehicle] for fine in current.fines if fine.vehicle]
        verdict = state.positions.judge(epoch, ints(fined), state.service.explains, judgement)
        judgement.findings[:] = map(state.service.with_duty, judgement.findings)
        rejected = reports.device[verdict == VERDICTS.index("rejected")]
        state.service.distrust(rejected)
        _prove_service(state, epoch, verdict, judgement)
        of_vehicles = verdict[registry.kind[reports.device] == VEHICLE]
        counts = np.bincount(of_vehicles, minlength=len(VERDICTS)).tolist()
        current.verdicts = dict(zip(VERDICTS, counts, strict=True))
        state.last_seen.record(epoch, verdict)
    answered = state.testimonies.nonces_since(state.judged_until)
    state.positions.expire(state.clock.now, judgement, answered)
    _issue(state, current)


def _prove_service(state: State, epoch: Epoch, verdict: Ints, judgement: Judgement) -> None:
    """The findings are those on this minute's positions."""
    rejected, confirmed = (verdict == VERDICTS.index(name) for name in ("rejected", "confirmed"))
    lies_began = {finding.device: finding.start for finding in judgement.findings}
    state.statements.follow(epoch, state.service.watch, rejected, confirmed, lies_began)


def _sum_service(state: State, budget: Budget) -> list[bytes]:
    """Statements get what the epochs left of the budget, and always a little."""
    budget.left = max(budget.left, _WORK_PER_STATEMENTS)
    now, statements = state.clock.now, state.statements
    current = _Round(state.judged_until // 60 - 1)
    judgement = current.judgement
    for notice in statements.advance(
        state.judged_until,
        now,
        state.service.watch,
        state.ledger.waived,
        budget,
        judgement.not_assessed,
    ):
        judgement.notices.append(notice)
        if isinstance(notice, Statement):
            state.ledger.deduct(notice)
    state.timetables.keep_from(statements.oldest_timetable())
    return _notices_of(current, True)


def _issue(state: State, current: _Round) -> None:
    judgement = current.judgement
    for finding in judgement.findings:
        if fine := state.ledger.issue(finding, judgement):
            current.fines.append(fine)
    judgement.findings.clear()


def _notices_of(current: _Round, assessed: bool) -> list[bytes]:
    judgement, reports = current.judgement, current.admitted.reports
    published = [*current.fines, *judgement.notices]
    not_assessed = {reason: n for reason, n in sorted(judgement.not_assessed.items()) if n}
    if len(reports) or not_assessed or not assessed:
        counts = len(reports), len(reports.fix_time), current.verdicts, not_assessed
        published.append(notices.EpochNotice(current.minute * 60, assessed, *counts))
    return [notices.encode(notice) for notice in published]
