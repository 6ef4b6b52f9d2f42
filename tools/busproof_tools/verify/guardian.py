"""Follow the claims on the chain, and stop one that a replay proves false.

It asks no node. The node belongs to whoever makes the claims, so it could be made to hang, or to
give a reason to stop looking, just when that pays.
"""

from eth_account.signers.local import LocalAccount

from busproof.wire.envelope import Genesis
from busproof_tools.chain.connection import ChainError
from busproof_tools.chain.rollup import Rollup
from busproof_tools.verify.chain_inputs import ChainInputs, Reorganised
from busproof_tools.verify.outcome import Replay, Verdict, genesis_text


class Guardian:
    def __init__(
        self, rollup: Rollup, account: LocalAccount, genesis: Genesis, confirmations: int | None
    ) -> None:
        self._rollup, self._account, self._genesis = rollup, account, genesis
        self._depth = rollup.chain.depth(confirmations)
        self._start()

    def _start(self) -> None:
        self._guard = self._rollup.contracts.guard(self._account, self._depth)
        self._replay = Replay(self._genesis)
        self._inputs = ChainInputs(self._rollup, self._depth)
        self._seen: list[tuple[int, str | None]] = []  # Blocks that all that was read rests on.

    def run(self) -> Verdict:
        """Catch up. After a ChainError, or a clean verdict, it can run again."""
        try:
            difference = self._find_false_claim()
        except Reorganised:
            self._start()
            raise ChainError("the chain was reorganised; replaying it from the start") from None
        summary = (
            f"Guarding: {self._guard.confirmed:,} claims match the replay of"
            f" {self._replay.inputs:,} inputs ({genesis_text(self._genesis)})."
        )
        return Verdict(summary, difference and f"{difference}. {self._guard.stop()}")

    def _find_false_claim(self) -> str | None:
        chain = self._rollup.chain
        self._require_same_chain()
        last_block = max(chain.final_block(self._depth), 0)
        self._seen = [*self._seen[-1:], (last_block, chain.block_hash(last_block))]
        for item in self._inputs.new(last_block):
            self._guard.add(item, self._replay.advance(item))
        difference = self._guard.check(last_block, 0)
        # Inputs of one fork and a claim of another prove nothing.
        self._require_same_chain()
        return difference

    def _require_same_chain(self) -> None:
        chain = self._rollup.chain
        for number, known in self._seen:
            if (found := chain.block_hash(number)) != known:
                raise Reorganised if found else ChainError(f"{chain.name} lacks block {number}")
