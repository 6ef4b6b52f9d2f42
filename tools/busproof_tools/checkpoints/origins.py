"""Tell by reading them whether some inputs are those that led to a checkpoint."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

from busproof.wire.envelope import Input
from busproof_tools.checkpoints.files import Header, Place, next_digest

TOO_FEW = "it lies beyond the last input"
OTHER_INPUTS = "other inputs led to it: another log or chain, or a reorganisation since"


class Readable:
    """`inputs_from` gives the inputs from an index on. Reading costs about 1% of judging."""

    def __init__(self, inputs_from: Callable[[int], Iterator[Input]]) -> None:
        self._inputs_from = inputs_from
        self._digests: dict[int, str] | None = None
        self._rest: tuple[int, Iterator[Input]] | None = None

    def misfit(self, header: Header, others: Sequence[Header]) -> str | None:
        place = header.place
        if self._digests is None:
            wanted = {place.inputs, *(other.place.inputs for other in others)}
            digest, inputs = Place.first(header.genesis).digest, self._inputs_from(0)
            self._digests = {}
            for count, item in enumerate(islice(inputs, place.inputs), 1):
                digest = next_digest(digest, item)
                if count in wanted:
                    self._digests[count] = digest
            self._rest = place.inputs, inputs
        if place.inputs not in self._digests:
            return TOO_FEW
        return None if self._digests[place.inputs] == place.digest else OTHER_INPUTS

    def anchor(self, last: Input) -> str:
        return ""

    def inputs_from(self, index: int, block_number: int) -> Iterator[Input]:
        rest, self._rest = self._rest, None
        return rest[1] if rest and rest[0] == index else self._inputs_from(index)
