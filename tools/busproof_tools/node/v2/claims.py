"""Follow the staged claims, make and accept new ones on a development chain, and prove notices."""

import logging

from busproof_tools.chain.abi import event_topic
from busproof_tools.chain.keys import dev_owner
from busproof_tools.chain.logs import Events, block_of
from busproof_tools.chain.rollup import Rollup
from busproof_tools.chain.v2.authority import Authority, Claim, ClaimLog, Stage
from busproof_tools.chain.v2.outputs import OutputTree
from busproof_tools.node.store import Store

_FORECLOSURE = event_topic("Foreclosure()")
_PAGE_ROWS = 1000
_log = logging.getLogger(__name__)


class StagedClaims:
    """All of it follows from the chain and the stored notices, so none of it is stored.

    The store's lock guards it, and is never held while the chain is asked.
    """

    def __init__(self, store: Store, rollup: Rollup) -> None:
        self._store, self._rollup = store, rollup
        self.authority = Authority(rollup.dapp)
        self.first_block = rollup.contracts.first_block()
        self.foreclosed_in = 0  # A block.
        self._epoch_blocks = self.authority.epoch_blocks or 1
        self._claims = ClaimLog(self.authority, self.first_block)
        self._begin()

    def _begin(self) -> None:
        self._tree, self._rewinds = OutputTree(), self._store.rewinds
        self._compared = 0
        self._staged: list[Claim] = []  # Those that agree with this node.
        self._accepted: Claim | None = None  # Of those, the one that covers most.

    def epoch_of(self, block: int) -> int:
        return block // self._epoch_blocks

    def accepted_epoch(self) -> int | None:
        with self._store.unchanging():
            self._grow()
            return self.epoch_of(self._accepted.last_block) if self._accepted else None

    def siblings(self, position: int, block: int) -> tuple[bytes, ...] | None:
        """As the real node's, they come once the epoch is over, and hold once it is accepted."""
        with self._store.unchanging():
            self._grow()
            end = max(self._epoch_end(block), self._accepted.last_block if self._accepted else 0)
            if end > self._processed_block():
                return None
            return self._tree.siblings(position, self._store.notices_until(end))

    def follow(self) -> None:
        self._find_foreclosure()
        if self.authority.epoch_blocks is None:
            return
        if self._claims.drop_undone():
            with self._store.unchanging():
                self._begin()
        self._claims.read_until(self._rollup.chain.final_block(0))
        with self._store.unchanging():
            self._grow()
            self._compare()
            known = [*filter(None, [self._accepted]), *self._staged]
        stages = {claim: self.authority.stage(claim) for claim in known}
        accepted = [claim for claim in known if stages[claim] == Stage.ACCEPTED]
        with self._store.unchanging():
            if self._accepted and self._accepted not in accepted:
                self._begin()  # A reorganisation undid its acceptance.
            elif self._compared:
                self._staged = [claim for claim in known if stages[claim] == Stage.STAGED]
                self._accepted = max(accepted, key=lambda claim: claim.last_block, default=None)

    def submit(self) -> None:
        self.follow()
        owner = self.authority.epoch_blocks and dev_owner(self.authority.contract)
        if self.foreclosed_in or not owner:
            return
        with self._store.unchanging():
            end = self._unclaimed_end()
            root = None if end is None else self._root(end)
        if end is not None and root:
            self.authority.submit(owner, end, root)
            self.follow()
        next_block = self._rollup.chain.final_block(0) + 1
        ripe = [
            c for c in self._staged if c.staged_in + self.authority.staging_blocks <= next_block
        ]
        for claim in ripe:
            self.authority.accept(owner, claim)
        if ripe:
            self.follow()

    def _compare(self) -> None:
        for claim in self._claims.claims[self._compared :]:
            if claim.last_block > self._processed_block():
                return
            if claim.outputs_root == self._root(claim.last_block):
                self._staged.append(claim)
            else:
                _log.warning(
                    "claim %d (up to block %d) is not this node's, so it has no proofs for it",
                    *(self._compared, claim.last_block),
                )
            self._compared += 1

    def _unclaimed_end(self) -> int | None:
        """The last block of the newest epoch that is over and has inputs, if it has no claim."""
        over = self.epoch_of(self._processed_block() + 1) * self._epoch_blocks - 1
        if not (count := self._store.inputs_until(over)):
            return None
        end = self._epoch_end(self._store.block_of(count - 1))
        return None if any(claim.last_block == end for claim in self._claims.claims) else end

    def _epoch_end(self, block: int) -> int:
        return (self.epoch_of(block) + 1) * self._epoch_blocks - 1

    def _processed_block(self) -> int:
        """Up to here, every input has been read and has left the machine alive."""
        store, read = self._store, self._store.last_checkpoint()
        done = store.processed_count() - bool(store.last_failure())
        if done < store.input_count():
            return store.block_of(done) - 1
        return read.block_number if read else -1

    def _root(self, last_block: int) -> bytes:
        self._grow()
        return self._tree.root(self._store.notices_until(last_block))

    def _grow(self) -> None:
        store = self._store
        if self._rewinds != store.rewinds:
            self._begin()
        while page := store.outputs("notice", range(len(self._tree), len(self._tree) + _PAGE_ROWS)):
            for output in page:
                self._tree.add(output.payload)

    def _find_foreclosure(self) -> None:
        rollup = self._rollup
        if not rollup.contracts.is_foreclosed():
            self.foreclosed_in = 0
        elif not self.foreclosed_in:
            head, events = rollup.chain.final_block(0), Events(rollup.dapp, _FORECLOSURE)
            self.foreclosed_in = next(map(block_of, events.backwards(self.first_block, head)), head)
