"""Read what the back-end made of each confirmed input, and count it."""

import logging
from collections import Counter

from busproof.epochs.sealed import WAIT_FOR_PROOF_MINUTES
from busproof.wire.envelope import Kind
from busproof.wire.late import is_late
from busproof.wire.replies import Result
from busproof_client.node import NodeClient, NodeError
from busproof_tools.chain.answers import result_of
from busproof_tools.gateway.late import LateReports
from busproof_tools.gateway.seals import SealedReports
from busproof_tools.gateway.store import Parcel, Store

_log = logging.getLogger(__name__)
_INPUTS_PER_STEP = 256


class Results:
    def __init__(
        self, store: Store, node: NodeClient, late: LateReports, sealed: SealedReports
    ) -> None:
        self._store, self._node, self._late, self._sealed = store, node, late, sealed
        self._seen: set[int] = set()

    def step(self) -> None:
        """Raises NodeError."""
        strangers = []
        for parcel in self._store.parcels("confirmed", _INPUTS_PER_STEP):
            item = self._node.input(parcel.input_index or 0)
            if item is None or item.status == "UNPROCESSED":
                break
            if item.payload != parcel.payload:
                # A reorg went deeper than the confirmations, so the chain is asked again.
                self._store.unconfirm(parcel)
                strangers.append(item.index)
            elif item.reports or parcel.id in self._seen:
                self._seen.discard(parcel.id)
                self._count(parcel, result_of(item), item.timestamp)
            else:
                # The real node stores a status a moment before its reports, so look twice.
                self._seen.add(parcel.id)
        if strangers:
            raise NodeError(
                f"{self._node.name} has another input {strangers[0]} than the chain had"
            )

    def _count(self, parcel: Parcel, result: Result, block_time: int) -> None:
        if parcel.cargo == "signatures":
            self._sealed.take_signatures(parcel, result, block_time)
            return
        if not (result.accepted or result.dropped) and self._sealed.take_back(parcel):
            return
        if self._late.take_refused(parcel, result):
            return
        waited_from = (
            self._waited_from(parcel) if self._sealed.overdue_in(parcel, block_time) else 0
        )
        dropped = Counter(str(entry.code) for entry in result.dropped)
        if not result.accepted and not dropped:
            dropped[str(result.code)] = parcel.size
        if dropped:
            causes = ", ".join(f"{number} {code}" for code, number in sorted(dropped.items()))
            _log.warning("Of %s, the back-end dropped %s. %s", parcel, causes, result.detail)
        with self._store.transaction():
            self._sealed.take_keys(parcel, result, block_time, waited_from)
            # A sealed report is delivered only once it is proven.
            delivered = (parcel.size - dropped.total()) * (parcel.payload[1] != Kind.SEALED_BATCH)
            self._store.count(f"{parcel.cargo}_delivered", delivered)
            self._store.count("reports_delivered_late", delivered * is_late(parcel.payload))
            for code, number in dropped.items():
                self._store.count(f"{parcel.cargo}_dropped", number, code)
            self._store.finish(parcel)

    def _waited_from(self, parcel: Parcel) -> int:
        """When the back-end took this input, it still waited for the keys due from this time on."""
        minutes: set[int] = set()
        for index in range(parcel.input_index or 0, -1, -1):
            if (item := self._node.input(index)) and item.status == "ACCEPTED":
                minutes.add(item.timestamp // 60)
            if len(minutes) > WAIT_FOR_PROOF_MINUTES:
                return min(minutes) * 60 + 60
        return 0
