"""Send format 2 reports without their signatures, and see each one through to its proof.

A report goes sealed once the back-end knows its device's key chain. It is delivered when a later
report has brought its key. If none does, as after a power cut, its signature follows it.
"""

import logging
import time
from collections.abc import Iterable
from itertools import groupby

from busproof.epochs.sealed import WAIT_FOR_PROOF_MINUTES
from busproof.wire import batch, seals
from busproof.wire.codes import Code
from busproof.wire.compact import encode_compact
from busproof.wire.envelope import Kind
from busproof.wire.replies import Result
from busproof.wire.reports import SIGNATURE_BYTES
from busproof.wire.seals import DISCLOSURE_MINUTES, STEPS_MAX
from busproof_tools.gateway.batcher import add_batches, minute_name
from busproof_tools.gateway.directory import Copy, Directory
from busproof_tools.gateway.store import Form, Parcel, Store

_log = logging.getLogger(__name__)
_SEALED_MARGIN_S = 30  # Nearer to its deadline, a report goes signed, which may come later.
_SIGNATURE_AFTER_S = 120  # From when its key was due: two later reports have not brought it.
_PROOF_DEADLINE_S = 600  # After that it is made again.
_LOOK_EVERY_S = 10
_KEPT_MINUTES = STEPS_MAX + 15
# A row of `later` whose key gives that of the row in `seals`.
_GIVES_KEY = (
    "later.device = seals.device AND later.chain = seals.chain AND later.minute"
    f" BETWEEN seals.minute + {DISCLOSURE_MINUTES} AND seals.minute + {STEPS_MAX}"
)


class SealedReports:
    """The table `seals` has a row for each report that discloses a key.

    `chain` is the minute of its chain's first row, and NULL if its `input` failed. `record` is the
    signed report for as long as it awaits proof, and `proof` the input that carries that.
    """

    def __init__(self, store: Store, directory: Directory) -> None:
        self._store, self._directory = store, directory
        self._looked_at = 0

    def make_inputs(self, minute: int, now: int) -> None:
        """Of the minute's waiting reports. Call it inside a transaction."""
        store, copy = self._store, self._directory.copy
        deadline = min(copy.closes_at(minute), seals.sealed_until(minute))
        ahead_s = copy.rulebook.at(now).rules.clock_ahead_s // 2
        in_time = minute * 60 + 60 - ahead_s <= now < seals.sealed_until(minute) - _SEALED_MARGIN_S
        sealed, signed = [], []
        for record in store.take_reports(minute, Form.SEALED):
            if self._enter(copy, minute, record) and in_time and copy.is_enrolled:
                sealed.append(record)
            else:
                signed.append(record)
        for id, devices in add_batches(store, copy, minute, signed, Form.SEALED):
            self._update("input = ?", minute, ((id, device) for device in devices))
        by_device = {batch.device_of(record): record for record in sealed}
        unsigned = [record[:-SIGNATURE_BYTES] for record in sealed]
        for payload in encode_compact(minute, unsigned, sealed=True):
            devices = batch.split(payload).devices()
            id = store.add_parcel("reports", minute_name(minute), len(devices), deadline, payload)
            self._update("input = ?, record = ?", minute, ((id, by_device[n], n) for n in devices))

    def _enter(self, copy: Copy, minute: int, record: bytes) -> bool:
        """Note the record's key. True if the back-end is known to hold an earlier one."""
        store, device = self._store, batch.device_of(record)
        key = seals.key_in(record[:-SIGNATURE_BYTES])
        if key == seals.NO_KEY:
            return False
        window = "device = ?1 AND minute BETWEEN ?2 - ?3 AND ?2 - 1"
        query = (
            f"SELECT minute, key, chain FROM seals WHERE {window} AND chain ORDER BY minute DESC"
        )
        chain = minute
        for before, known, its_chain in store.run(f"{query} LIMIT 1", device, minute, STEPS_MAX):
            span = minute - DISCLOSURE_MINUTES, before - DISCLOSURE_MINUTES
            if seals.descend(copy.deployment, device, key, *span) == known:
                chain = its_chain
        is_retry = store.value(
            "SELECT 1 FROM seals WHERE device = ? AND minute = ?", device, minute
        )
        row = device, minute, key, chain
        store.run("INSERT OR REPLACE INTO seals VALUES (?, ?, ?, ?, NULL, NULL, NULL)", *row)
        # A signed start must have been accepted. After that the chain's word is enough, so that a
        # node that falls behind is not sent signatures for it.
        return not is_retry and bool(
            store.value(
                f"SELECT 1 FROM seals JOIN inputs ON id = input WHERE {window} AND chain = ?4"
                " AND (state = 'done' OR (state = 'confirmed' AND record IS NOT NULL)) LIMIT 1",
                *(device, minute, STEPS_MAX, chain),
            )
        )

    def send_signatures(self, now: int) -> None:
        """For the sealed reports whose keys are overdue, and on no input's way."""
        if abs(now - self._looked_at) < _LOOK_EVERY_S:
            return
        store, copy, self._looked_at = self._store, self._directory.copy, now
        last = (now - _SIGNATURE_AFTER_S) // 60 - DISCLOSURE_MINUTES - 1
        with store.transaction():
            rows = store.run(
                "SELECT minute, record FROM seals WHERE record IS NOT NULL AND minute <= ?"
                f" AND proof IS NULL AND NOT EXISTS (SELECT 1 FROM seals later WHERE {_GIVES_KEY})"
                " ORDER BY minute",
                last,
            )
            for minute, group in groupby(rows, lambda row: row[0]):
                parts = store, copy, minute, [record for _, record in group], Form.SEALED
                deadline = now + _PROOF_DEADLINE_S
                for id, devices in add_batches(*parts, cargo="signatures", deadline=deadline):
                    self._update("proof = ?", minute, ((id, device) for device in devices))

    def forget_old(self, now: int) -> None:
        """A row may yet prove an earlier one, for as long as its input has no outcome."""
        self._store.run(
            "DELETE FROM seals WHERE minute < ? AND record IS NULL"
            " AND NOT EXISTS (SELECT 1 FROM inputs WHERE id = input AND state != 'done')",
            now // 60 - _KEPT_MINUTES,
        )

    def take_back(self, parcel: Parcel) -> bool:
        """An input has expired, or was refused whole. True if that is all dealt with here."""
        store, is_sealed = self._store, parcel.payload[1] == Kind.SEALED_BATCH
        self._looked_at = 0  # Reports that counted on its keys have little time left.
        with store.transaction():
            if is_sealed:  # Its reports wait again, and go with their signatures.
                query = "SELECT device, record FROM seals WHERE input = ? AND record IS NOT NULL"
                minute = batch.split(parcel.payload).minute
                store.put_back(minute, Form.SEALED, store.run(query, parcel.id), time.time())
            store.run("UPDATE seals SET chain = NULL, record = NULL WHERE input = ?", parcel.id)
            store.run("UPDATE seals SET proof = NULL WHERE proof = ?", parcel.id)
            if is_sealed or parcel.cargo == "signatures":
                store.finish(parcel)
                return True
        return False

    def take_signatures(self, parcel: Parcel, result: Result, now: int) -> None:
        """The outcome of an input of signatures."""
        codes = {entry.device: entry.code for entry in result.dropped}
        other = None if result.accepted else result.code
        query = "SELECT device, minute, record FROM seals WHERE proof = ? AND record IS NOT NULL"
        with self._store.transaction():
            for device, minute, record in self._store.run(query, parcel.id):
                is_used = codes.get(device, other) in (None, Code.DUPLICATE)
                self._settle(device, minute, record, is_used, now)
            self._store.count("signatures_sent", parcel.size)
            self._store.finish(parcel)

    def overdue_in(self, parcel: Parcel, now: int) -> bool:
        """Whether a key in this input, in a block of this time, may have missed its minute."""
        due = (now // 60 - WAIT_FOR_PROOF_MINUTES) * 60
        return any(seals.disclosed_from(minute) <= due for _, minute, _ in self._proven_by(parcel))

    def take_keys(self, parcel: Parcel, result: Result, now: int, waited_from: int) -> None:
        """An input was accepted. The back-end had given up on keys due before `waited_from`."""
        failed = "UPDATE seals SET chain = NULL, record = NULL WHERE input = ? AND device = ?"
        for entry in result.dropped:
            self._store.run(failed, parcel.id, entry.device)
        for device, minute, record in self._proven_by(parcel):
            self._settle(device, minute, record, seals.disclosed_from(minute) >= waited_from, now)

    def _proven_by(self, parcel: Parcel) -> list[tuple[int, int, bytes]]:
        return self._store.run(
            "SELECT seals.device, seals.minute, seals.record FROM seals later"
            f" JOIN seals ON {_GIVES_KEY} WHERE later.input = ? AND seals.record IS NOT NULL",
            parcel.id,
        )

    def _settle(self, device: int, minute: int, record: bytes, is_used: bool, now: int) -> None:
        self._update("record = NULL", minute, [(device,)])
        if is_used:
            self._store.count("reports_delivered", 1)
        elif self._directory.is_known and self._directory.copy.takes_late(minute, now):
            self._store.put_back(minute, Form.SEALED, [(device, record)], time.time())
        else:
            _log.warning(
                "Device %d's report for %s was proven too late.", device, minute_name(minute)
            )
            self._store.count("reports_dropped", 1, "unauthenticated")

    def _update(self, change: str, minute: int, rows: Iterable[tuple[object, ...]]) -> None:
        """Each row has the values for `change`, and then its device."""
        for row in rows:
            self._store.run(
                f"UPDATE seals SET {change} WHERE device = ? AND minute = ?", *row, minute
            )
