"""Check staged claims against a replay, and foreclose on a false one.

A claim shows its outputs root, so no node is needed: the chain and the replay are enough.
"""

from array import array
from bisect import bisect_right

from eth_account.signers.local import LocalAccount

from busproof.wire.envelope import Input, Outcome
from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.connection import ChainError
from busproof_tools.chain.v2.authority import Authority, Claim, ClaimLog, Stage
from busproof_tools.chain.v2.outputs import OutputTree


class RootCheck:
    def __init__(self, authority: Authority, first_block: int) -> None:
        self._authority, self._log = authority, ClaimLog(authority, first_block)
        self._tree = OutputTree()
        self._blocks = array("q")  # Of each output.
        self.confirmed = 0

    def add(self, item: Input, outcome: Outcome) -> None:
        if self._authority.epoch_blocks:
            for notice in outcome.notices:
                self._tree.add(notice)
                self._blocks.append(item.block_number)

    def check(self, last_block: int, node_processed: int) -> str | None:
        if not self._authority.epoch_blocks:
            return None
        log = self._log
        if log.drop_undone():
            self.confirmed = min(self.confirmed, len(log.claims))
        log.read_until(last_block)
        for claim in log.claims[self.confirmed :]:
            if claim.last_block > last_block:  # The endpoint has fallen back since it was read.
                break
            due = self._tree.root(bisect_right(self._blocks, claim.last_block))
            if claim.outputs_root != due:
                return (
                    f"false claim: claim {self.confirmed} (up to block {claim.last_block},"
                    f" {self._standing(claim)}) has the outputs root"
                    f" 0x{claim.outputs_root.hex()}, but the inputs give 0x{due.hex()}"
                )
            self.confirmed += 1
        return None

    def unchecked(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        if self._authority.epoch_blocks:
            return []
        return ["No claim was compared: the consensus is no Authority. PRT's need its own node."]

    def _standing(self, claim: Claim) -> str:
        if self._authority.stage(claim) == Stage.ACCEPTED:
            return "accepted"
        return f"staged until block {claim.staged_in + self._authority.staging_blocks}"


class Forecloser(RootCheck):
    def __init__(
        self, authority: Authority, first_block: int, dapp: Deployed, guardian: LocalAccount
    ) -> None:
        super().__init__(authority, first_block)
        self._dapp, self._guardian = dapp, guardian

    def stop(self) -> str:
        claim = self._log.claims[self.confirmed]
        stage = self._authority.stage(claim)
        if stage == Stage.ABSENT:
            raise ChainError("the false claim is no longer on the chain")
        if stage == Stage.ACCEPTED:
            return "Not foreclosed: the claim is accepted already, which foreclosing cannot undo."
        if self._dapp.read("isForeclosed()", "bool"):
            return "The application is foreclosed already, so the claim can never be accepted."
        receipt = self._dapp.send(self._guardian, "foreclose()")
        done = f"Foreclosed in transaction {receipt['transactionHash']}"
        if self._authority.stage(claim) == Stage.ACCEPTED:
            return f"{done}, but TOO LATE: the claim was accepted first."
        return f"{done}. The claim can never be accepted, and the application has ended."
