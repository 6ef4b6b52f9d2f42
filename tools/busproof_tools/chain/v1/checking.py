"""Check the authority's claims against the outputs of a replay.

A claim is one hash over the vouchers root, the notices root and the machine's state. No replay
outside the machine gives the last, so it is taken from one of the node's proofs. That needs no
trust: with a false one, the hash cannot come out right.
"""

from collections.abc import Callable
from dataclasses import dataclass

from busproof.wire.envelope import Input, Outcome
from busproof_client.node import NodeClient
from busproof_client.v1 import EpochProof
from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.v1 import outputs
from busproof_tools.chain.v1.authority import Authority, Claim


@dataclass(frozen=True)
class _Replayed:
    roots: tuple[bytes, bytes]
    has_notices: bool


class EpochCheck:
    def __init__(self, dapp: Deployed, input_count: Callable[[], int], node: NodeClient) -> None:
        self._dapp, self._input_count = dapp, input_count
        self._node = node
        self._unclaimed: list[_Replayed] = []  # The inputs after the last claim that was passed.
        self._passed: Claim | None = None
        self._machineless = False  # Whether the last confirmed claim had zeroes for a machine.
        self.confirmed = 0
        self._unopenable: list[int] = []  # Of epochs without a notice, and so without a proof.
        self._awaiting_proof: int | None = None

    def add(self, item: Input, outcome: Outcome) -> None:
        roots = outputs.input_roots(outcome.accepted, outcome.notices)
        self._unclaimed.append(_Replayed(roots, bool(outcome.notices)))

    def check(self, last_block: int, node_processed: int) -> str | None:
        # Connected afresh, as the DApp's owner can swap the authority, and that its history.
        authority, passed = Authority(self._dapp), self._passed
        if passed and authority.claim(passed.number) != passed:
            return f"false claim: {_name(passed)} has been replaced on the chain"
        self._awaiting_proof = None
        while claim := authority.claim(self._passed.number + 1 if self._passed else 0):
            count, first = self._input_count(), self._passed.last + 1 if self._passed else 0
            if claim.last >= count:
                return f"false claim: {_name(claim)} covers inputs that do not exist"
            if claim.first != first or claim.last < first:
                return f"false claim: {_name(claim)} does not follow on from input {first - 1}"
            size = claim.last - first + 1
            if size > len(self._unclaimed):
                break
            # A node that has gone on to later inputs has closed this epoch.
            closed = node_processed > claim.last + 1 or node_processed == count
            if fault := self._judge(claim, self._unclaimed[:size], closed):
                return f"false claim: {_name(claim)} {fault}"
            if self._awaiting_proof is not None:
                break
            del self._unclaimed[:size]
            self._passed = claim
        return None

    def unchecked(self) -> list[str]:
        if self._awaiting_proof is None:
            return []
        return [
            f"Claim {self._awaiting_proof} and any after it need a proof that the node does"
            " not have yet."
        ]

    def notes(self) -> list[str]:
        if not self._unopenable:
            return []
        return [
            f"{len(self._unopenable):,} claims (the last is {self._unopenable[-1]}) cannot"
            " be checked: their inputs give no notice, so no proof shows what they hold."
        ]

    def _judge(self, claim: Claim, inputs: list[_Replayed], closed: bool) -> str | None:
        epoch = outputs.Epoch([item.roots for item in inputs])
        # A node without a machine, such as the embedded one, hashes zeroes in its place.
        if epoch.hash() == claim.epoch_hash:
            self.confirmed, self._machineless = self.confirmed + 1, True
            return None
        place = next((place for place, item in enumerate(inputs) if item.has_notices), None)
        notice = None if place is None else self._node.notice(claim.first + place, 0)
        if notice and isinstance(notice.proof, EpochProof):
            if epoch.hash(notice.proof.machine_state_hash) != claim.epoch_hash:
                return _how_false(claim, notice.proof, epoch)
            self.confirmed, self._machineless = self.confirmed + 1, False
        elif self._machineless:
            return f"has the hash 0x{claim.epoch_hash.hex()}, not 0x{epoch.hash().hex()}"
        elif place is None:
            self._unopenable.append(claim.number)
        elif closed:
            return "is backed by no proof, though the node has processed all its inputs"
        else:
            self._awaiting_proof = claim.number
        return None


def _how_false(claim: Claim, proof: EpochProof, epoch: outputs.Epoch) -> str:
    parts = proof.vouchers_epoch_root, proof.notices_epoch_root, proof.machine_state_hash
    if outputs.epoch_hash(*parts) != claim.epoch_hash:
        return "fits neither the replay nor the node's own proof"
    if proof.notices_epoch_root != epoch.notices.root:
        return (
            f"has the notices root 0x{proof.notices_epoch_root.hex()},"
            f" but the inputs give 0x{epoch.notices.root.hex()}"
        )
    return "holds vouchers, which busproof never makes"


def _name(claim: Claim) -> str:
    return f"claim {claim.number} (inputs {claim.first} to {claim.last})"
