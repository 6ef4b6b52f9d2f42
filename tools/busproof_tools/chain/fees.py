"""What inputs cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha512

from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.rollup import Rollup

_OP_STACK_ORACLE = "0x420000000000000000000000000000000000000F"
# The oracle prices a whole unsigned transaction by its compressed size. This stands for the
# fields around the data.
_ENVELOPE = sha512().digest()[:50]


@dataclass(frozen=True)
class Cost:
    gas: int
    gas_price_wei: int
    data_fee_wei: int  # What OP and Base charge, besides gas, to publish the data on layer 1.

    @property
    def total_wei(self) -> int:
        return self.gas * self.gas_price_wei + self.data_fee_wei


def cost_of(rollup: Rollup, sender: str, payloads: Sequence[bytes]) -> Cost:
    chain, data_fee_wei = rollup.chain, 0
    gas = sum(rollup.input_gas(sender, payload) for payload in payloads)
    if chain.has_code(_OP_STACK_ORACLE):
        oracle = Deployed(chain, _OP_STACK_ORACLE)
        for payload in payloads:
            sent = _ENVELOPE + bytes.fromhex(rollup.input_call(payload)[2:])
            data_fee_wei += oracle.read("getL1Fee(bytes)", "uint256", sent)
    return Cost(gas, sum(chain.fees_wei()), data_fee_wei)
