"""Follow the claims on the chain, make new ones on a development chain, and prove outputs."""

import logging
from functools import lru_cache

from busproof_client.v1 import EpochProof
from busproof_tools.chain.keys import dev_owner
from busproof_tools.chain.rollup import Rollup
from busproof_tools.chain.v1.authority import Authority, Claim
from busproof_tools.chain.v1.outputs import Epoch, Tree, notice_tree, voucher_tree
from busproof_tools.node.store import Output, Store

_log = logging.getLogger(__name__)


class Claims:
    """The chain alone says where epochs end, so a kill between claiming and noting it is safe."""

    def __init__(self, store: Store, rollup: Rollup) -> None:
        self._store, self._authority = store, Authority(rollup.dapp)
        # A claim holds its epoch's hash, so an entry cannot outlive the outputs behind it.
        self._epoch = lru_cache(8)(self._build_epoch)
        self._tree = lru_cache(8)(self._build_tree)

    def follow(self) -> bool:
        """Note the claims on processed inputs. Returns whether the chain has no others."""
        while (last := self._store.last_claim()) and self._authority.claim(last.number) != last:
            _log.warning("claim %d is no longer on the chain", last.number)
            self._store.forget_claims(last.number)
        number = last.number + 1 if last else 0
        while claim := self._authority.claim(number):
            if claim.last >= self._store.processed_count():
                return False
            agreed = self._build_epoch(claim).hash() == claim.epoch_hash
            if not agreed:
                _log.warning(
                    "claim %d (inputs %d to %d) is not this node's, so it has no proofs for it",
                    *(number, claim.first, claim.last),
                )
            self._store.add_claim(claim, agreed)
            number += 1
        return True

    def submit(self) -> None:
        """Claim all that is processed and unclaimed, if a well-known key owns the authority."""
        if not self.follow():
            return
        previous = self._store.last_claim()
        first, last = previous.last + 1 if previous else 0, self._store.processed_count() - 1
        if first <= last and (owner := dev_owner(self._authority.contract)):
            epoch_hash = Epoch(self._store.roots(first, last)).hash()
            self._authority.submit(owner, epoch_hash, first, last)
            self.follow()

    def proof(self, output: Output) -> EpochProof | None:
        claim = self._store.agreed_claim(output.input)
        if claim is None:
            return None
        is_voucher = output.kind == "voucher"
        tree, place = self._tree(claim, output.input, is_voucher), output.input - claim.first
        return self._epoch(claim).proof(claim.number, place, tree, output.number, is_voucher)

    def _build_epoch(self, claim: Claim) -> Epoch:
        return Epoch(self._store.roots(claim.first, claim.last))

    def _build_tree(self, _: Claim, input_index: int, of_vouchers: bool) -> Tree:
        answer = self._store.answer(input_index)
        return voucher_tree(answer.vouchers) if of_vouchers else notice_tree(answer.notices)
