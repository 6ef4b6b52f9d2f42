"""What `busproof deploy` checks before it sends, and what it tells the city to publish."""

import math
import re
from collections.abc import Iterator

from busproof import __version__
from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain, checked_address
from busproof_tools.chain.keys import DEV_ACCOUNTS, dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.chain.v2.authority import Authority
from busproof_tools.chain.v2.contracts import refuse_arbitrum
from busproof_tools.chain.v2.factory import Plan, address_of
from busproof_tools.errors import UnusableInput
from busproof_tools.explain.wording import duration

_EPOCH_S = 6 * 3600  # It also spaces the snapshots, and so bounds the replay after a restart.
_STAGING_S = 3 * 86_400  # A guardian that fails on a Friday can be repaired in time.
_STAGING_S_SHORT = 86_400


def checked_plan(
    chain: Chain,
    machine_hash: str,
    authority: str,
    guardian: str,
    epoch_blocks: int | None,
    staging_blocks: int | None,
) -> Plan:
    refuse_arbitrum(chain)
    if not re.fullmatch("(0x)?[0-9a-fA-F]{64}", machine_hash):
        raise UnusableInput("--machine-hash must be the 64 hex digits that `cartesi hash` prints")
    digest = bytes.fromhex(machine_hash.removeprefix("0x"))
    authority = checked_address(authority, "--authority")
    guardian = checked_address(guardian, "--guardian")
    if authority == addresses.NOBODY:
        raise UnusableInput("--authority is the zero address, so no claim could ever be made")
    if guardian == authority:
        raise UnusableInput(
            "the guardian watches the authority, so give --guardian another address"
        )
    if not chain.is_development:
        known = {dev_account(number).address for number in range(DEV_ACCOUNTS)}
        if exposed := sorted(known & {authority, guardian}):
            raise UnusableInput(f"everybody knows the key of {exposed[0]}")
        if not any(digest):
            raise UnusableInput("--machine-hash is zero, which no machine has")
    if epoch_blocks is None:
        epoch_blocks = math.ceil(_EPOCH_S / chain.block_time_s())
    if staging_blocks is None:
        staging_blocks = math.ceil(_STAGING_S / chain.block_time_s())
    return Plan(digest, authority, guardian, epoch_blocks, staging_blocks)


def terms(chain: Chain, plan: Plan) -> Iterator[str]:
    yield f"Chain      {chain.id}"
    yield f"DApp       {address_of(chain, plan)}"
    yield f"InputBox   {addresses.INPUT_BOX_2}"
    yield f"Machine    0x{plan.machine_hash.hex()}"
    yield f"Release    {__version__}, if the image was built from this one"
    yield f"Authority  {plan.authority_owner}"
    yield f"Guardian   {plan.guardian}"
    for name, blocks in (("Epoch", plan.epoch_blocks), ("Staging", plan.staging_blocks)):
        yield f"{name:11}{blocks:,} blocks, about {duration(round(blocks * chain.block_time_s()))}"


def warnings(chain: Chain, plan: Plan, sender: str) -> Iterator[str]:
    if plan.guardian == addresses.NOBODY:
        yield "Warning: without a guardian, nobody can stop a false claim."
    elif plan.staging_blocks * chain.block_time_s() < _STAGING_S_SHORT:
        yield "Warning: the guardian has less than a day to stop a false claim."
    if plan.guardian == sender:
        yield (
            "Warning: the guardian is the sender. A false fine pays the city, so operators are"
            " safer with an independent auditor as --guardian."
        )


def next_steps(chain: Chain, dapp: str) -> Iterator[str]:
    rollup = Rollup(chain, dapp)
    yield f"Consensus  {Authority(rollup.dapp).contract.address}"
    yield f"Block      {rollup.first_block()}"
    yield ""
    yield "Deployed. Publish these lines, the image, and the CITY and DEPLOYMENT it was built with."
    yield "Then register it with the node, and name it to every command:"
    yield f"  cartesi-rollups-cli app register --name busproof --address {dapp} --template-path DIR"
    yield "  cartesi-rollups-cli app execution-parameters set busproof snapshot_policy EVERY_EPOCH"
    yield f"  export BUSPROOF_DAPP={dapp}"
