"""Get each stored input mined, once.

A transaction is on disk before the chain sees it, and all the transactions of an input share a
nonce. So whenever the process dies, and whatever is sent again, at most one of them is mined.
"""

import logging
import time
from collections import Counter
from itertools import count
from typing import Any

from eth_account.signers.local import LocalAccount

from busproof_tools.chain.rollup import Rollup
from busproof_tools.gateway.late import LateReports
from busproof_tools.gateway.seals import SealedReports
from busproof_tools.gateway.settings import Settings
from busproof_tools.gateway.store import Attempt, Parcel, Store

_log = logging.getLogger(__name__)
_IN_FLIGHT_MAX = 256
# A provider may show a nonce as used a little before it has the receipt.
_RECEIPT_LOOKS = 3


class Sender:
    def __init__(
        self,
        store: Store,
        rollup: Rollup,
        account: LocalAccount,
        settings: Settings,
        late: LateReports,
        sealed: SealedReports,
    ) -> None:
        self._store, self._rollup, self._chain = store, rollup, rollup.chain
        self._account, self._settings, self._late = account, settings, late
        self._sealed = sealed
        self._looks: Counter[int] = Counter()
        self._mined_in: dict[int, int] = {}

    def step(self, chain_time: int) -> None:
        """Move each input on as far as it can go now. Raises ChainError."""
        parcels = self._store.parcels("sending", _IN_FLIGHT_MAX)
        if not parcels:
            return
        final_block = self._chain.final_block(self._settings.confirmations)
        used = int(self._chain.rpc("eth_getTransactionCount", self._account.address, "latest"), 16)
        # The lowest free nonce, so that a gap which a deep reorg left is filled first.
        held = {parcel.nonce for parcel in parcels}
        free = (nonce for nonce in count(used) if nonce not in held)
        planned = []
        for parcel in parcels:
            if parcel.nonce is None and chain_time >= parcel.deadline:
                self._expire(parcel)
            elif parcel.nonce is None:
                planned.append((next(free), parcel))
            elif parcel.nonce < used:
                self._follow(parcel, final_block)
            else:
                planned.append((parcel.nonce, parcel))
        for nonce, parcel in sorted(planned):
            self._push(parcel, nonce, is_expired=chain_time >= parcel.deadline)

    def _follow(self, parcel: Parcel, final_block: int) -> None:
        """The input's nonce is used: find out by what."""
        if self._mined_in.get(parcel.id, -1) > final_block:
            return
        self._mined_in.pop(parcel.id, None)
        looks = self._looks.pop(parcel.id, 0) + 1
        for attempt in self._store.attempts(parcel):
            receipt = self._chain.rpc("eth_getTransactionReceipt", f"0x{attempt.hash.hex()}")
            if not receipt or int(receipt["status"], 16) != 1:
                continue
            if (block := int(receipt["blockNumber"], 16)) > final_block:
                self._mined_in[parcel.id] = block
            elif attempt.cancels:
                self._expire(parcel)
            else:
                with self._store.transaction():
                    self._store.confirm(parcel, self._rollup.input_index(receipt))
                    self._store.count("gas_used", int(receipt["gasUsed"], 16))
            return
        if looks < _RECEIPT_LOOKS:
            self._looks[parcel.id] = looks
        else:
            _log.warning("Nonce %d was used without %s; sending again.", parcel.nonce, parcel)
            self._store.release_nonce(parcel)

    def _push(self, parcel: Parcel, nonce: int, *, is_expired: bool) -> None:
        """The nonce is unused: the input is new, stuck, dropped, or undone by a reorg."""
        if self._mined_in.pop(parcel.id, None) is not None:
            _log.warning("A reorg undid %s; sending again.", parcel)
        earlier = [attempt for attempt in self._store.attempts(parcel) if attempt.nonce == nonce]
        last = earlier[-1] if earlier else None
        if (
            last is None
            or is_expired != last.cancels
            or abs(time.time() - last.made_at) > self._settings.stuck_s
        ) and (attempt := self._sign(parcel, nonce, last, cancels=is_expired)):
            with self._store.transaction():
                self._store.add_attempt(parcel, attempt)
                reason = "cancel" if is_expired else "higher_fee" if last else "first"
                self._store.count("transactions", 1, reason)
            self._chain.rpc("eth_sendRawTransaction", f"0x{attempt.raw.hex()}")
        elif last and not self._chain.rpc("eth_getTransactionByHash", f"0x{last.hash.hex()}"):
            self._chain.rpc("eth_sendRawTransaction", f"0x{last.raw.hex()}")
            self._store.count("transactions", 1, "again")

    def _sign(
        self, parcel: Parcel, nonce: int, last: Attempt | None, *, cancels: bool
    ) -> Attempt | None:
        """None if it would have to offer more than the limit."""
        limit_wei = round(self._settings.fee_max_gwei * 10**9)
        base_wei, tip_wei = self._chain.fees_wei()
        fee_wei = min(2 * base_wei + tip_wei, limit_wei)
        if last:
            # A replacement must raise both figures by a tenth or more.
            fee_wei = max(fee_wei, last.fee_wei * 5 // 4 + 1)
            tip_wei = max(tip_wei, last.tip_wei * 5 // 4 + 1)
            # One cancellation may pass the limit: it costs far less than the input it replaces.
            if fee_wei > limit_wei and (last.cancels or not cancels):
                return None
        tip_wei = min(tip_wei, fee_wei)
        sender = self._account.address
        to = sender if cancels else self._rollup.input_box.address
        data = "0x" if cancels else self._rollup.input_call(parcel.payload)
        gas = self._chain.estimate_gas(sender, to, data)
        fields: dict[str, Any] = {
            "chainId": self._chain.id,
            "nonce": nonce,
            "to": to,
            "data": data,
            "gas": gas + gas // 5,
            "maxFeePerGas": fee_wei,
            "maxPriorityFeePerGas": tip_wei,
        }
        signed = self._account.sign_transaction(fields)
        digest, raw = bytes(signed.hash), bytes(signed.raw_transaction)
        return Attempt(digest, nonce, fee_wei, tip_wei, cancels, time.time(), raw)

    def _expire(self, parcel: Parcel) -> None:
        if self._sealed.take_back(parcel) or self._late.take_back(parcel):
            return
        _log.error("Expired before the chain took them: %s.", parcel)
        with self._store.transaction():
            self._store.count(f"{parcel.cargo}_expired", parcel.size)
            self._store.finish(parcel)
