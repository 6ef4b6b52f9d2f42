"""What differs between the versions of Rollups on the chain. `v1/` and `v2/` each supply it."""

from collections.abc import Sequence
from typing import Protocol

from eth_account.signers.local import LocalAccount

from busproof.wire.envelope import Input, Outcome
from busproof_client.api import Proof
from busproof_client.node import NodeClient
from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.logs import Events, Log


class ClaimCheck(Protocol):
    """Compares the claims on the chain with a replay."""

    confirmed: int

    def add(self, item: Input, outcome: Outcome) -> None:
        """The replay's next input."""

    def check(self, last_block: int, node_processed: int) -> str | None:
        """The first false claim, if any. Every input up to `last_block` has been added."""

    def unchecked(self) -> list[str]:
        """What had to be checked, and could not be yet."""

    def notes(self) -> list[str]: ...


class Guard(ClaimCheck, Protocol):
    def stop(self) -> str:
        """Keep the claim that `check` found false from being accepted, and say how that went."""


class Contracts(Protocol):
    """One DApp's. Every method may raise ChainError."""

    version: str
    dapp: Deployed
    input_box: Deployed
    input_topic: str
    input_events: Events
    escrow: str  # The name of the contract that pays on this version's proofs.

    def first_block(self) -> int:
        """A block that no input lies before."""

    def decode_inputs(self, logs: Sequence[Log]) -> list[Input]: ...

    def validate_notice(self, notice: bytes, proof: Proof) -> bool:
        """Whether an accepted claim covers this notice."""

    def is_foreclosed(self) -> bool: ...

    def claim_delay_s(self) -> int:
        """How long the contracts themselves can keep a notice waiting for its proof."""

    def claim_check(self, node: NodeClient) -> ClaimCheck: ...

    def guard(self, account: LocalAccount, depth: int) -> Guard:
        """Raises UnusableInput unless this account could stop a claim that is `depth` deep."""
