"""All that the back-end remembers. A checkpoint holds whatever can be reached from here."""

from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.city.timetables import Timetables
from busproof.epochs.admission import Epochs
from busproof.epochs.clock import Clock
from busproof.epochs.last_seen import LastSeen
from busproof.epochs.testimonies import Testimonies
from busproof.ledger.ledger import Ledger
from busproof.position_checks import PositionChecks
from busproof.service_checks import ServiceChecks
from busproof.statements.statements import Statements
from busproof.tracking.faults import FeedFaults
from busproof.wire.envelope import Genesis
from busproof.wire.succession import Move


class State:
    def __init__(self, genesis: Genesis, deployment: bytes | None = None) -> None:
        """A successor is given its predecessor's `deployment`, which signatures are bound to."""
        self.deployment = deployment or genesis.deployment
        self.move: Move | None = None
        self.genesis = Genesis(genesis.city.lower(), genesis.name)
        self.clock = Clock()
        self.rulebook = Rulebook()
        self.registry = Registry(genesis.city)
        self.timetables = Timetables()
        self.testimonies = Testimonies()
        self.epochs = Epochs(self.deployment, self.registry, self.rulebook)
        self.ledger = Ledger(
            self.deployment, self.registry, self.rulebook, self.clock, self.timetables
        )
        self.last_seen = LastSeen()
        self.judged_until = 0
        self.feed_faults = FeedFaults()
        self.statements = Statements(self.deployment, self.registry, self.rulebook)
        self.restart_checks()

    @property
    def is_moving_in(self) -> bool:
        return self.move is not None and self.move.opened is None

    def restart_checks(self) -> None:
        """Forget the trips and suspicions under way. That can lose a fine, but never make one."""
        self.service = ServiceChecks(
            self.timetables,
            self.registry,
            self.rulebook,
            self.clock,
            self.feed_faults,
            self.judged_until,
        )
        self.positions = PositionChecks(self.deployment)
