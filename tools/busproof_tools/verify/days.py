"""`verify --from --to`: check some days alone, each from a checkpoint up to the next hash.

A checkpoint may be anybody's. Its header is believed in nothing: the published notice says which
state it must hold, and after which input. Without such notices only a replay's own will do.
"""

import multiprocessing
from bisect import bisect_left
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol

import msgspec

from busproof.app import App
from busproof.checkpoints.records import BadCheckpoint
from busproof.source import SOURCE
from busproof.wire import notices
from busproof.wire.envelope import Genesis
from busproof.wire.notices import CheckpointNotice
from busproof.wire.settlement import DAY_S
from busproof_client.node import NodeClient
from busproof_tools.chain import addresses
from busproof_tools.chain.rollup import Rollup, connect
from busproof_tools.checkpoints.files import Step, read_state
from busproof_tools.checkpoints.folder import Folder, Found, date_of
from busproof_tools.checkpoints.resumable import Origin
from busproof_tools.errors import UnusableInput
from busproof_tools.verify import files, offline
from busproof_tools.verify.chain_inputs import ChainOrigin
from busproof_tools.verify.live import (
    chain_genesis,
    stated_genesis_mismatches,
    stated_program,
    status_of,
)
from busproof_tools.verify.outcome import Verdict, genesis_text
from busproof_tools.verify.published import Published


class _Start(NamedTuple):
    """The first input to replay, a block that holds it or the one before, and the first notice."""

    input: int
    block_number: int
    notice: int
    hash: str = ""


class _Span(NamedTuple):
    """From a checkpoint, or the first input, to the first accepted input of `end_day` or later."""

    checkpoint: Found | None
    is_own: bool
    end_day: int | None


class _Checked(NamedTuple):
    verdict: Verdict
    notices: int = 0
    inputs: int = 0
    last_day: int = -1


class Record(Protocol):
    """Inputs and published notices. It is sent to other processes, so it holds no connection."""

    def describe(self) -> tuple[Genesis, Verdict]:
        """The genesis, and all that is known before anything is replayed."""

    def origin(self) -> Origin: ...

    def published_start(self, day: int, verdict: Verdict) -> _Start | None:
        """By the hash that was published on this day, if one was."""

    def compare(self, start: _Start, steps: "_Steps", verdict: Verdict) -> int:
        """Returns how many notices match."""


def verify_days(record: Record, folder: Path, first: int, last: int | None, jobs: int) -> Verdict:
    """`first` and `last` are UTC days."""
    genesis, verdict = record.describe()
    spans = _plan(Folder(folder, genesis), first, last)
    work = [record] * len(spans), [genesis] * len(spans), spans
    if min(jobs, len(spans)) == 1:
        parts = list(map(_check, *work))
    else:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(min(jobs, len(spans)), context) as pool:
            parts = list(pool.map(_check, *work))
    for part in parts:
        verdict.difference = verdict.difference or part.verdict.difference
        verdict.unchecked += part.verdict.unchecked
        verdict.notes += part.verdict.notes
    matched, inputs = sum(part.notices for part in parts), sum(part.inputs for part in parts)
    if parts[-1].last_day < first and not verdict.unchecked:
        verdict.unchecked.append("No input lies in those days.")
    begins = spans[0].checkpoint
    since = date_of(begins.header.opens_day or 0) if begins else "the first input"
    verdict.summary = (
        f"{matched:,} notices match the replay of {inputs:,} inputs, from {since} to"
        f" {'the last input' if last is None else date_of(last)} ({genesis_text(genesis)})."
    )
    if begins and not spans[0].is_own:
        verdict.notes.append(
            f"The state on {since} was taken on the word of its published hash. Only checking"
            " every earlier day shows that the inputs lead to it."
        )
    return verdict


def _plan(folder: Folder, first: int, last: int | None) -> list[_Span]:
    """Where a day has no checkpoint, the span before it runs on through it."""
    by_day: dict[int, Found] = {}
    for found in sorted(folder.checkpoints, key=lambda found: found.header.source == SOURCE):
        if (day := found.header.opens_day) is not None and (last is None or day <= last):
            by_day[day] = found
    days = [max((day for day in by_day if day <= first), default=-1)]
    days += sorted(day for day in by_day if day > first)
    spans = []
    for day, end in zip(days, [*days[1:], None if last is None else last + 1], strict=True):
        start = by_day.get(day)
        is_ours = start is not None and start.header.source == SOURCE
        is_own = start is not None and is_ours and folder.journals_to(start.header.place)
        spans.append(_Span(start, bool(is_own), end))
    folder.report()
    return spans


class _Steps:
    """`is_closed` once the input that ends the span has been given."""

    def __init__(self, app: App, origin: Origin, start: _Start, end_day: int | None) -> None:
        self._app, self._end_day = app, end_day
        self._inputs = origin.inputs_from(start.input, start.block_number)
        self.count, self.day, self.is_closed = 0, -1, False

    def __iter__(self) -> Iterator[Step]:
        for item in self._inputs:
            try:
                outcome = self._app.advance(item)
            except Exception as fault:  # No state that inputs lead to does this.
                cause = f"input {item.index} fails on a checkpoint's state ({type(fault).__name__})"
                raise UnusableInput(f"{cause}; check the day before it") from fault
            self.count, self.day = self.count + 1, item.timestamp // DAY_S
            is_later = self._end_day is not None and self.day >= self._end_day
            self.is_closed = is_later and outcome.accepted
            yield item, outcome
            if self.is_closed:
                return


def _check(record: Record, genesis: Genesis, span: _Span) -> _Checked:
    verdict, origin, app, start = Verdict(""), record.origin(), App(genesis), _Start(0, 0, 0)
    if found := span.checkpoint:
        header, place = found.header, found.header.place
        try:
            if span.is_own and not origin.misfit(header, [header]):
                start = _Start(place.inputs, place.block_number, place.notices)
            elif published := record.published_start(header.opens_day or 0, verdict):
                if (start := published).hash != header.hash:
                    raise BadCheckpoint(f"its hash is not the published one, {start.hash[:64]}")
            else:
                raise BadCheckpoint("no hash was published for its day, and it is not your own")
            app = read_state(found.path, msgspec.structs.replace(header, genesis=genesis))
        except BadCheckpoint as error:
            return _Checked(Verdict("", unchecked=[f"Not checked from {found.path}: {error}."]))
    steps = _Steps(app, origin, start, span.end_day)
    matched = record.compare(start, steps, verdict)
    if span.end_day is not None and not (steps.is_closed or verdict.difference):
        verdict.notes.append(f"The inputs end before {date_of(span.end_day)}, so no hash follows.")
    return _Checked(verdict, matched, steps.count, steps.day)


def _checkpoint_notice(payload: bytes) -> CheckpointNotice | None:
    try:
        notice = notices.decode(payload) if b'"checkpoint"' in payload else None
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    return notice if isinstance(notice, CheckpointNotice) and notice.after_input >= 0 else None


@dataclass(frozen=True)
class InFiles:
    inputs: Path
    notices: Path
    city: str | None
    name: str | None

    def describe(self) -> tuple[Genesis, Verdict]:
        log = files.read_inputs(self.inputs)
        return log.genesis, offline.stated_by(log, self.city, self.name)

    def origin(self) -> Origin:
        return files.read_inputs(self.inputs).origin()

    def published_start(self, day: int, verdict: Verdict) -> _Start | None:
        for position, (_, line) in enumerate(files.read_notices(self.notices)):
            if (notice := _checkpoint_notice(line)) and notice.day >= day:
                start = notice.after_input + 1, 0, position
                return _Start(*start, notice.hash) if notice.hash else None
        return None

    def compare(self, start: _Start, steps: _Steps, verdict: Verdict) -> int:
        found = islice(files.read_notices(self.notices), start.notice, None)
        return offline.compare_lines(steps, found, verdict, lambda: steps.is_closed)


@dataclass(frozen=True)
class OnChain:
    rpc: str
    dapp: str
    input_box: str
    from_block: int | None
    confirmations: int | None
    node_url: str
    city: str | None
    name: str | None

    def _connect(self) -> tuple[Rollup, NodeClient]:
        node = NodeClient(self.node_url, dapp=addresses.chosen_dapp(self.dapp))
        return connect(self.rpc, self.dapp, self.input_box, self.from_block), node

    def describe(self) -> tuple[Genesis, Verdict]:
        rollup, node = self._connect()
        status, verdict = status_of(node), Verdict("", notes=["No claim was checked."])
        name = self.name or (status.genesis_name if status else None)
        genesis = chain_genesis(rollup, self.confirmations, self.city, name)
        if status:
            verdict.mismatches = stated_genesis_mismatches(status, genesis)
            verdict.program = stated_program(status)
        return genesis, verdict

    def origin(self) -> Origin:
        return ChainOrigin(self._connect()[0], self.confirmations)

    def published_start(self, day: int, verdict: Verdict) -> _Start | None:
        rollup, node = self._connect()

        def is_due(offset: int) -> bool:
            return all(n.timestamp // DAY_S >= day for n in node.notice_page(offset, 1).notices)

        position = bisect_left(range(node.notice_page(0, 0).total), True, key=is_due)
        for first in node.notice_page(position, 1, proofs=True).notices:
            notice = _checkpoint_notice(first.payload)
            if notice and notice.hash and (before := node.input(notice.after_input)):
                if not (first.proof and rollup.validate_notice(first.payload, first.proof)):
                    verdict.notes.append(f"No claim covers the hash of {date_of(day)} yet.")
                return _Start(before.index + 1, before.block_number, position, notice.hash)
        return None

    def compare(self, start: _Start, steps: _Steps, verdict: Verdict) -> int:
        rollup, node = self._connect()
        published = Published(node, rollup, start.input, start.notice)
        published.refresh()
        for _, outcome in steps:
            published.add(outcome.notices)
            if difference := published.check():
                verdict.difference = difference
                break
        behind = start.input + steps.count - published.inputs_matched
        if behind and not verdict.difference:
            verdict.unchecked.append(f"The node has yet to process {behind:,} of the inputs.")
        return published.notices_matched - start.notice
