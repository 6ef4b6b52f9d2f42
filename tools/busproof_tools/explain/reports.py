"""Pick out the reports behind a fine or a trip, and name what they refer to."""

from collections.abc import Callable, Iterator

import msgspec
import numpy as np

from busproof.arithmetic.columns import Flags, Ints
from busproof.epochs.admission import is_signed
from busproof.wire import admin, batch, notices, reports, seals, timetable
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX, Genesis, Input, Kind, Outcome, prefix
from busproof.wire.late import is_late
from busproof.wire.notices import Fine
from busproof.wire.position_notices import FalsePosition
from busproof.wire.replies import Result
from busproof.wire.succession import SEALED
from busproof_tools.checkpoints.folder import tell
from busproof_tools.explain.dossier import Anchor, Fix, Origin, Report, Role, Sighting, Signature
from busproof_tools.explain.seals import SealProofs

_BATCHES = tuple(map(prefix, batch.KINDS))
# From a device, a minute, and the lines that its report names. None leaves the report out.
_RoleOf = Callable[[admin.Device, int, str | None, str | None], Role | None]


def origin_of(item: Input) -> Origin:
    return Origin(item.index, item.sender, item.block_number, item.timestamp)


def roles_in(fine: Fine) -> _RoleOf:
    votes = fine.evidence.votes if isinstance(fine.evidence, FalsePosition) else []
    witnessed = {
        (vote.witness, point.time // 60) for vote in votes for point in (vote.position, vote.claim)
    }

    def role_of(device: admin.Device, minute: int, *lines: str | None) -> Role | None:
        if fine.vehicle is None:
            return "line" if fine.line in lines else None
        if device.id == fine.vehicle:
            return "accused"
        return "witness" if (device.id, minute) in witnessed else None

    return role_of


class ReportPicker:
    """Is shown the inputs in order, so that it knows each device as it stood at the time.

    With `near` it looks for service: among the reports that this marks, late ones too.
    """

    def __init__(
        self,
        genesis: Genesis,
        role_of: _RoleOf,
        near: Callable[[batch.Reports], Flags] | None = None,
    ) -> None:
        self._deployment = genesis.deployment
        self._role, self._near = role_of, near
        self._minutes = range(0)
        self._proofs = SealProofs(genesis.deployment)
        self._devices: dict[int, admin.Device] = {}
        # Reports name lines and trips by a hash.
        self._lines: dict[int, str] = {}
        self._trips: dict[int, tuple[str, str]] = {}  # Its id, and its line's.
        self._chunk_lines: list[str] = []
        self._pattern_lines: list[str] = []

    def watch(self, window: tuple[int, int]) -> None:
        self._minutes = range(window[0] // 60, window[1] // 60 + 1)

    def see(self, item: Input, outcome: Outcome) -> list[Report]:
        """A report in format 2 is completed later, when its key is seen."""
        payload = item.payload
        for notice in map(notices.decode, outcome.notices if self._proofs.is_waiting else ()):
            if isinstance(notice, notices.EpochNotice):
                self._proofs.judged(notice.time)
        if payload.startswith(_BATCHES) or (self._near and is_late(payload)):
            return self._read_batch(item, result_of(outcome.reports))
        if outcome.accepted and payload.startswith(prefix(Kind.KEYS)):
            minute, keys = seals.decode_keys(payload)
            dropped = {entry.device for entry in result_of(outcome.reports).dropped}
            for number in keys.keys() - dropped:
                self._proofs.disclose(number, minute, keys[number], origin_of(item))
        elif outcome.accepted and payload.startswith(prefix(Kind.TIMETABLE_CHUNK)):
            self._read_chunk(timetable.decode_chunk(payload))
        elif outcome.accepted and payload.startswith(b"{"):
            command = admin.decode(payload)
            if isinstance(command, admin.Enrol):
                self._enrol(command, result_of(outcome.reports))
            elif isinstance(command, admin.Succeed):
                self._deployment = bytes.fromhex(command.deployment)
                self._proofs = SealProofs(self._deployment)
            elif isinstance(command, admin.HandOver) and command.city.lower() == SEALED:
                tell("the city has left this application, and what followed is in its successor")
        return []

    def _enrol(self, command: admin.Enrol, result: Result) -> None:
        for device in command.devices:
            self._devices[result.data["devices"][device.id]] = device

    def _read_chunk(self, chunk: timetable.Chunk) -> None:
        if chunk.index == 0:
            self._chunk_lines, self._pattern_lines = [], []
        part = chunk.part
        self._chunk_lines += [line.id for line in part.lines]
        self._pattern_lines += [self._chunk_lines[pattern.line] for pattern in part.patterns]
        self._lines |= {reports.key_of(line.name): line.id for line in part.lines if line.name}
        self._lines |= {reports.key_of(line.id): line.id for line in part.lines}
        for trip in part.trips:
            self._trips[reports.key_of(trip.id)] = trip.id, self._pattern_lines[trip.pattern]

    def _read_batch(self, item: Input, result: Result) -> list[Report]:
        payload = item.payload
        is_watched = int.from_bytes(payload[2:6], "little") in self._minutes
        may_prove = self._proofs.is_waiting or payload[1] == Kind.SIGNED_SEALED_BATCH
        if len(payload) > INPUT_BYTES_MAX or not (is_watched or may_prove):
            return []
        try:
            frames = batch.split(payload)
        except Rejection:
            return []
        picked = list(self._pick(item, frames, result)) if is_watched else []
        if frames.sealed and result.accepted and not is_late(payload):
            self._read_keys(origin_of(item), frames, {dropped.row for dropped in result.dropped})
        return picked

    def _read_keys(self, origin: Origin, frames: batch.Frames, dropped: set[int]) -> None:
        earlier = frames.minute - seals.DISCLOSURE_MINUTES
        for row in sorted(set(range(len(frames))) - dropped):
            body = frames.unsigned(row)
            number = batch.device_of(body)
            self._proofs.disclose(number, earlier, seals.key_in(body), origin)
            if frames.signed and seals.key_in(body) != seals.NO_KEY:
                # The back-end has checked it.
                context = frames.signing_context(self._deployment)
                signed = frames.record(row)[len(body) :]
                signature = Signature(self._devices[number].key, context.hex(), signed.hex(), True)
                anchor = Anchor(frames.minute * 60, origin, body.hex(), signature)
                self._proofs.add_anchor(number, anchor)

    def _pick(self, item: Input, frames: batch.Frames, result: Result) -> Iterator[Report]:
        columns, well_formed = batch.decode(frames)
        tags = batch.tags_of(frames, columns) if frames.sealed else None
        refusals = {dropped.row: dropped.code for dropped in result.dropped}
        wanted = well_formed & self._near(columns) if self._near else well_formed
        keys = zip(columns.line_key.tolist(), columns.trip_key.tolist(), strict=True)
        for row, (line_key, trip_key) in enumerate(keys):
            device = self._devices.get(int(columns.device[row]))
            trip, trip_line = self._trips.get(trip_key, (_unknown(trip_key), None))
            line = self._lines.get(line_key) or trip_line or _unknown(line_key)
            role = device and self._role(device, frames.minute, line, trip_line)
            if not (device and role and wanted[row]):
                continue
            refused = refusals.get(row, None if result.accepted else result.code or Code.MALFORMED)
            body, number = frames.unsigned(row), int(columns.device[row])
            signature = self._signature(frames, row, device.key) if frames.signed else None
            is_admitted = frames.sealed and not (refused or is_late(item.payload))
            if (
                is_admitted
                and signature
                and self._proofs.add_signature(number, frames.minute, body, signature)
            ):
                continue
            report = Report(
                role=role,
                device=device.id,
                operator=device.operator,
                minute_start=frames.minute * 60,
                origin=origin_of(item),
                refused=refused,
                signature=signature,
                body=body.hex(),
                line=line,
                trip=trip,
                fixes=_fixes(columns, row),
                heard=self._sightings(columns, row, tags),
                sent_late=is_late(item.payload) or msgspec.UNSET,
                seal=None if frames.sealed else msgspec.UNSET,
            )
            if is_admitted:
                heard = columns.heard_device[columns.heard_report == row]
                self._proofs.expect(number, report, heard.tolist())
            yield report

    def _signature(self, frames: batch.Frames, row: int, key: str | None) -> Signature:
        record, context = frames.record(row), frames.signing_context(self._deployment)
        valid = key is not None and is_signed(record, context, bytes.fromhex(key))
        return Signature(key, context.hex(), record[-reports.SIGNATURE_BYTES :].hex(), valid)

    def _sightings(
        self, columns: batch.Reports, row: int, tags: Ints | None
    ) -> list[Sighting] | None:
        if columns.heard_count[row] < 0:
            return None
        own, heard = columns.fix_report == row, columns.heard_report == row
        slots, times = columns.fix_slot[own], columns.fix_time[own]
        sightings = [
            Sighting(
                self._devices[number].id if number in self._devices else f"#{number}",
                times[mask >> slots & 1 > 0].tolist(),
            )
            for number, mask in zip(
                columns.heard_device[heard].tolist(),
                columns.heard_mask[heard].tolist(),
                strict=True,
            )
        ]
        if tags is not None:
            for sighting, tag in zip(sightings, tags[heard].tolist(), strict=True):
                sighting.tag = tag.to_bytes(seals.TAG_BYTES, "little").hex()
        return sightings


def result_of(reports_of_input: list[bytes]) -> Result:
    """A batch that was accepted whole has no report."""
    if not reports_of_input:
        return Result(True)
    return msgspec.json.decode(reports_of_input[0], type=Result)


def _unknown(key: int) -> str | None:
    return f"#{key:08x}" if key else None


def _fixes(columns: batch.Reports, row: int) -> list[Fix]:
    names = ("time", "lat_e5", "lon_e5", "speed_cm_s", "heading_deg", "accuracy_m")
    own = columns.fix_report == row
    rows = np.stack([getattr(columns, f"fix_{name}")[own] for name in names], axis=1).tolist()
    return [
        Fix(time, lat_e5, lon_e5, *(None if value < 0 else value for value in optional))
        for time, lat_e5, lon_e5, *optional in rows
    ]
