"""A DApp's inputs from the InputBox: all of them, in order, and each only once."""

import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import islice
from pathlib import Path

from busproof.replay import lines_of
from busproof.wire import admin, log
from busproof.wire.codes import Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX, Genesis, Input
from busproof_tools.chain.connection import ChainError
from busproof_tools.chain.logs import input_index_of
from busproof_tools.chain.rollup import Rollup
from busproof_tools.checkpoints.files import Header
from busproof_tools.checkpoints.origins import OTHER_INPUTS, TOO_FEW, Readable
from busproof_tools.errors import UnusableInput


class Reorganised(UnusableInput):
    """What was read is no longer on the chain."""


class ChainInputs:
    """After a ChainError, `new` goes on from the last input that it gave."""

    def __init__(self, rollup: Rollup, confirmations: int | None) -> None:
        self._rollup = rollup
        self._confirmations = confirmations
        self._cache: Path | None = None
        self._last: Input | None = None
        self._skipped = 0
        self._place: tuple[int, int] | None = None  # A block to read from, and its first input.
        self.last_block = -1  # Up to here, `new` has given every input.

    @property
    def count(self) -> int:
        return self._last.index + 1 if self._last else self._skipped

    def skip_to(self, index: int, block_number: int) -> None:
        """Fetch no earlier block than this, which holds that input or the one before it."""
        if not index:
            return
        contracts = self._rollup.contracts
        logs = list(contracts.input_events.between(block_number, block_number))
        found = contracts.decode_inputs(logs)
        if not (found and found[0].index <= index <= found[-1].index + 1):
            raise Reorganised(f"{self._rollup.chain.name} has no input {index} at that block")
        self._skipped, self._place = index, (block_number, found[0].index)
        self._last = next((item for item in found if item.index == index - 1), None)

    def resume(self, cache: Path, genesis: Genesis) -> Iterator[Input]:
        """The inputs that an earlier run kept in this file. Later ones will be added to it."""
        if not cache.exists() or not cache.stat().st_size:
            cache.write_bytes(log.header_line(genesis))
        with cache.open("r+b") as file:
            try:
                kept_genesis, _ = log.read(lines_of(file))
                if kept_genesis.deployment != genesis.deployment:
                    raise log.BadLog("it was made for another genesis")
                # A run that was killed may have left half a line.
                start = file.seek(max(file.seek(0, os.SEEK_END) - log.LINE_BYTES_MAX, 0))
                file.truncate(start + (file.read().rfind(b"\n") + 1 or log.LINE_BYTES_MAX))
                file.seek(0)
                for item in log.read(lines_of(file))[1]:
                    if item.index != self.count:
                        raise log.BadLog(f"input {self.count} is missing")
                    self._note(item)
                    yield item
            except log.BadLog as error:
                raise UnusableInput(f"{cache}: {error}; give --cache a new file") from error
        if not self._is_on_chain():
            raise UnusableInput(f"{cache}: its inputs are not this DApp's; give --cache a new file")
        self._cache = cache

    def new(self, last_block: int | None = None) -> Iterator[Input]:
        """The inputs up to that block, or those that have come to lie behind the finality depth."""
        rollup = self._rollup
        if not self._is_on_chain():
            raise Reorganised(
                f"{rollup.chain.name} no longer has input {self.count - 1} as it was read:"
                " it was reset or reorganised. Start again, with more --confirmations"
            )
        if last_block is None:
            last_block = rollup.chain.final_block(self._confirmations)
        first_block, first_index = self._place or (rollup.first_block(), 0)
        with self._cache.open("ab") if self._cache else nullcontext() as cache:
            for found in rollup.input_ranges(first_block, last_block, first_index):
                for item in found.inputs:
                    if item.index == self.count:
                        if cache:
                            cache.write(log.input_line(item))
                        self._note(item)
                        yield item
        self._require_all(last_block)
        self.last_block = last_block
        if last_block >= first_block and (not self._last or self._last.block_number <= last_block):
            self._place = last_block + 1, self.count

    def _note(self, item: Input) -> None:
        if not self._place or item.block_number != self._place[0]:
            self._place = item.block_number, item.index
        self._last = item

    def _is_on_chain(self) -> bool:
        return self._last is None or self._rollup.holds(self._last)

    def _require_all(self, last_block: int) -> None:
        """A gap between events shows by itself, but not one after the last of them.

        An endpoint may know only the present count, so the next input must be seen to be later.
        """
        rollup, count = self._rollup, self._rollup.input_count()
        if count <= self.count or (self._last and self._last.block_number > last_block):
            return
        later = rollup.contracts.input_events.between(last_block + 1, rollup.chain.final_block(0))
        if (given := next(map(input_index_of, later), count)) != self.count:
            raise ChainError(
                f"{rollup.chain.name} gave the events of {self.count} inputs of {given}"
            )


class ChainOrigin(Readable):
    """A block's hash covers all before it, so a checkpoint that has one needs no input read."""

    def __init__(self, rollup: Rollup, confirmations: int | None) -> None:
        super().__init__(lambda index: islice(self.inputs_from(0, 0), index, None))
        self._rollup, self._confirmations = rollup, confirmations

    def misfit(self, header: Header, others: Sequence[Header]) -> str | None:
        if not header.anchor:
            return super().misfit(header, others)
        if header.place.block_number > self._rollup.chain.final_block(self._confirmations):
            return TOO_FEW
        return None if header.anchor == self._anchor(header.place.block_number) else OTHER_INPUTS

    def anchor(self, last: Input) -> str:
        try:
            anchor = self._anchor(last.block_number)
            return anchor if self._rollup.holds(last) else ""
        except ChainError:
            return ""

    def _anchor(self, block_number: int) -> str:
        return f"{self._rollup.dapp.address} {self._rollup.chain.block_hash(block_number)}"

    def inputs_from(self, index: int, block_number: int) -> Iterator[Input]:
        inputs = ChainInputs(self._rollup, self._confirmations)
        inputs.skip_to(index, block_number)
        return inputs.new()


def first_commander(rollup: Rollup, confirmations: int | None) -> str | None:
    """Who first sent a command that only a city may send. The chain does not hold the genesis."""
    for item in rollup.inputs(confirmations):
        if item.payload.startswith(b"{") and len(item.payload) <= INPUT_BYTES_MAX:
            try:
                if not isinstance(admin.decode(item.payload), admin.Tick | admin.Appeal):
                    return item.sender
            except Rejection:
                continue
    return None
