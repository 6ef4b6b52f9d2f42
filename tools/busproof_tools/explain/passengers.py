"""The testimonies behind a fine's private votes, so that an outsider can check each."""

from collections.abc import Iterator

from busproof.wire import admin, testimony
from busproof.wire.envelope import Input, Kind, prefix
from busproof.wire.position_notices import FalsePosition
from busproof_tools.explain.dossier import Dossier, Passenger
from busproof_tools.explain.reports import origin_of


class PassengerPicker:
    def __init__(self, dossier: Dossier) -> None:
        self._dossier, evidence = dossier, dossier.fine.evidence
        votes = evidence.votes if isinstance(evidence, FalsePosition) else []
        self._names = {vote.witness for vote in votes if vote.kind == "passenger"}
        self._rings: dict[int, admin.Ring] = {}

    def read(self, accepted: Input) -> None:
        if not self._names:
            return
        if accepted.payload.startswith(b"{"):
            command = admin.decode(accepted.payload)
            if isinstance(command, admin.Enrol) and command.ring:
                self._rings[command.ring.number] = command.ring
        elif accepted.payload.startswith(prefix(Kind.TESTIMONY)):
            said, signature = testimony.decode(accepted.payload)
            name = testimony.name_of(testimony.pseudonym(testimony.link_of(signature)))
            if name in self._names:
                origin, ring = origin_of(accepted), self._rings[said.ring]
                found = Passenger(name, origin, ring, bool(said.anchor), accepted.payload.hex())
                self._dossier.passengers = [*(self._dossier.passengers or ()), found]


def lines(dossier: Dossier) -> Iterator[str]:
    for each in dossier.passengers or ():
        place = "a fixed witness's beacon" if each.anchored else "a cell of about 220 m"
        yield (
            f"{each.name}: one of the {len(each.ring.keys)} of ring {each.ring.number}, placed by"
            f" {place} (input {each.origin.input})"
        )
