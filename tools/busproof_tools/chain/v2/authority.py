"""The consensus whose claims are first staged, and accepted only after a period."""

from dataclasses import dataclass
from enum import IntEnum

from eth_abi.abi import decode
from eth_account.signers.local import LocalAccount
from eth_hash.auto import keccak
from eth_utils.address import to_checksum_address

from busproof_tools.chain.abi import Deployed, address_topic, event_topic
from busproof_tools.chain.connection import ChainError
from busproof_tools.chain.logs import Events, Log, block_of
from busproof_tools.chain.v2.outputs import empty_root

_STAGED = event_topic("ClaimStaged(address,uint256,bytes32,bytes32)")
_LEAF_PROOF = "(bytes32,bytes32[])"
_SUBMIT = f"submitClaim(address,uint256,bytes32,({','.join([_LEAF_PROOF] * 3)}))"
_MEMORY_HEIGHT = 59
_BLOCK_BYTES = 32
# A machine that has accepted its input: its yield flag, and the reason that it gave.
_REGISTERS = {0x308: 1, 0x330: 0x0201_0001_0000_0020}
_OUTPUTS_ROOT_AT = 0x6080_0000


class Stage(IntEnum):
    ABSENT = 0
    STAGED = 1
    ACCEPTED = 2


@dataclass(frozen=True)
class Claim:
    """The authority's word on the outputs of all inputs up to `last_block`."""

    last_block: int
    outputs_root: bytes
    machine_root: bytes
    staged_in: int  # A block.


class Authority:
    def __init__(self, dapp: Deployed) -> None:
        self._dapp = dapp.address
        address = dapp.read("getOutputsMerkleRootValidator()", "address")
        self.contract = Deployed(dapp.chain, to_checksum_address(address))
        # None under PRT, whose epochs end when its tournaments do.
        self.epoch_blocks: int | None = self.contract.find("getEpochLength()", "uint256")
        self.staging_blocks: int = self.contract.find("getClaimStagingPeriod()", "uint256") or 0
        self.events = Events(self.contract, _STAGED, address_topic(self._dapp))

    def staged_count(self) -> int:
        return int(self.contract.read("getNumberOfStagedClaims(address)", "uint256", self._dapp))

    def stage(self, claim: Claim) -> Stage:
        call = "getClaim(address,uint256,bytes32)", "uint8,uint256,bytes32"
        return Stage(self.contract.read(*call, *self._key(claim))[0])

    def submit(self, owner: LocalAccount, last_block: int, outputs_root: bytes) -> None:
        """Claim with a made-up machine, which holds only what the contract looks at."""
        self.contract.send(owner, _SUBMIT, self._dapp, last_block, *_machine(outputs_root))

    def accept(self, sender: LocalAccount, claim: Claim) -> None:
        self.contract.send(sender, "acceptClaim(address,uint256,bytes32)", *self._key(claim))

    def _key(self, claim: Claim) -> tuple[str, int, bytes]:
        return self._dapp, claim.last_block, claim.machine_root


class ClaimLog:
    """An application's claims, in the order in which they were staged, and none left out."""

    def __init__(self, authority: Authority, first_block: int) -> None:
        self._authority = authority
        self._first_block = self._next_block = first_block
        self.claims: list[Claim] = []

    def read_until(self, last_block: int) -> None:
        count, chain = self._authority.staged_count(), self._authority.contract.chain
        found = self._find_more() if count > len(self.claims) else []
        if len(self.claims) + len(found) < count:
            self._read_again()  # Blocks that were read as empty may have been replaced.
            found = self._find_more()
        if (given := len(self.claims) + len(found)) < count:
            raise ChainError(f"{chain.name} gave the events of {given} claims of {count}")
        self.claims += [claim for claim in found if claim.staged_in <= last_block]
        self._next_block = max(self._next_block, last_block + 1)

    def _find_more(self) -> list[Claim]:
        """The count is only to be had for the present, so the events are read up to there too."""
        head = self._authority.contract.chain.final_block(0)
        return list(map(_claim, self._authority.events.between(self._next_block, head)))

    def drop_undone(self) -> bool:
        """Forget the claims that a reorganisation took away. Whether there were any."""
        count = len(self.claims)
        while self.claims and self._authority.stage(self.claims[-1]) == Stage.ABSENT:
            self.claims.pop()
            self._read_again()
        return len(self.claims) < count

    def _read_again(self) -> None:
        last = self.claims[-1].staged_in if self.claims else self._first_block - 1
        self._next_block = last + 1


def _claim(log: Log) -> Claim:
    fields = decode(["uint256", "bytes32", "bytes32"], bytes.fromhex(log["data"][2:]))
    return Claim(fields[0], fields[1], fields[2], block_of(log))


def _machine(outputs_root: bytes) -> tuple[bytes, list[tuple[bytes, list[bytes]]]]:
    """The root of a memory that is otherwise zero, and a proof of each block in it."""
    blocks = {
        at // _BLOCK_BYTES: (value << at % _BLOCK_BYTES * 8).to_bytes(_BLOCK_BYTES, "little")
        for at, value in _REGISTERS.items()
    } | {_OUTPUTS_ROOT_AT // _BLOCK_BYTES: outputs_root}
    level = {place: keccak(block) for place, block in blocks.items()}
    siblings: dict[int, list[bytes]] = {place: [] for place in blocks}
    for height in range(_MEMORY_HEIGHT):
        empty = empty_root(height, keccak(bytes(_BLOCK_BYTES)))
        for place, path in siblings.items():
            path.append(level.get((place >> height) ^ 1, empty))
        level = {
            place >> 1: keccak(level.get(place & ~1, empty) + level.get(place | 1, empty))
            for place in level
        }
    return level[0], [(blocks[place], path) for place, path in siblings.items()]
