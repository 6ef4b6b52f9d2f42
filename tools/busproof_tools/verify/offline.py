"""Verify a file of notices against an input log."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice, zip_longest
from pathlib import Path

from busproof.wire import notices
from busproof.wire.envelope import Genesis
from busproof_tools.checkpoints.files import Step
from busproof_tools.checkpoints.resumable import Resumable
from busproof_tools.verify import compare, files
from busproof_tools.verify.outcome import Replay, Verdict, genesis_text, other_program

_LOOK_AHEAD = 2000


def verify_files(
    inputs: Path, published: Path, city: str | None, name: str | None, folder: Path | None = None
) -> Verdict:
    """`city` and `name` are the genesis as the user knows it, if at all."""
    log, found = files.read_inputs(inputs), files.read_notices(published)
    run = Resumable(log.genesis, folder, log.origin())
    replay, verdict = Replay(log.genesis, run), stated_by(log, city, name)
    same = compare_lines(map(replay.note, run.steps()), found, verdict)
    if verdict.difference:
        verdict.mismatches += replay.genesis_mismatches()
    verdict.summary = (
        f"{same:,} notices match the replay of {replay.inputs:,} inputs"
        f" ({genesis_text(log.genesis)})."
    )
    verdict.notes += replay.resumption()
    return verdict


def stated_by(log: files.InputLog, city: str | None, name: str | None) -> Verdict:
    verdict = Verdict("", program=other_program(f"{log.name} was made by", log.release, log.source))
    expected = Genesis(city or log.genesis.city, name or log.genesis.name)
    if expected.deployment != log.genesis.deployment:
        verdict.mismatches.append(
            f"{log.name} has another genesis ({genesis_text(log.genesis)}) than the one given."
        )
    return verdict


def compare_lines(
    steps: Iterable[Step],
    found: Iterator[tuple[int, bytes]],
    verdict: Verdict,
    more_may_follow: Callable[[], bool] = bool,
) -> int:
    """Note the first difference in the verdict, and return how many notices match."""
    due = (
        (item.index, notices.as_line(notice).rstrip(b"\n"))
        for item, outcome in steps
        for notice in outcome.notices
    )
    same = rewritten = 0
    for ours, theirs in zip_longest(due, found):
        if ours and theirs and (ours[1] == theirs[1] or compare.same_values(ours[1], theirs[1])):
            same += 1
            rewritten += ours[1] != theirs[1]
            continue
        if ours or not more_may_follow():
            difference = compare.first_difference(_ahead(ours, due), _ahead(theirs, found))
            places = [f"line {theirs[0]}" if theirs else "the end of the notices"]
            places += [f"input {ours[0]}"] if ours else []
            verdict.difference = f"{difference} (at {', '.join(places)})"
        break
    if rewritten:
        verdict.notes.append(f"{rewritten:,} notices have the same values in another JSON layout.")
    return same


def _ahead(first: tuple[int, bytes] | None, rest: Iterator[tuple[int, bytes]]) -> list[bytes]:
    return [line for _, line in (first, *islice(rest, _LOOK_AHEAD))] if first else []
