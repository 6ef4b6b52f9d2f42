"""The evidence file of a statement, or of one of its trips. Units are those of a fine's."""

from typing import Literal

from msgspec import Struct

from busproof.wire.admin import Waive
from busproof.wire.envelope import Genesis
from busproof.wire.notices import RulesNotice, Run
from busproof.wire.statement_notices import ProofNotice, Statement
from busproof.wire.timetable import Stop
from busproof_tools.deductions import Share
from busproof_tools.explain.dossier import ChainSource, Charge, Origin, Report, Step

STATEMENT_DOSSIER_VERSION = 1


class Passage(Struct):
    """A vehicle's fixes near the stretch that begins at `from_m`, from `first_m` to `last_m`.

    `sent` is `timely`, `late`, or the reason for which the back-end refused them.
    """

    from_m: int
    vehicle: str
    start: int
    end: int
    first_m: int
    last_m: int
    fixes: int
    sent: str


class TripEvidence(Struct):
    """The line's runs in the `window`, and the operator's reports from within `near_m` of it."""

    stops: list[Stop]
    window: tuple[int, int] = (0, 0)
    near_m: int = 0
    passages: list[Passage] = []
    runs: list[Run] = []
    reports: list[Report] = []


class StatementDossier(Struct, kw_only=True):
    """`statement` is None until its period is out.

    `proofs` keep their figures, but list only the trips that lost something, or the one `trip`.
    """

    format: Literal["busproof-statement-evidence"] = "busproof-statement-evidence"
    version: int = STATEMENT_DOSSIER_VERSION
    release: str
    genesis: Genesis
    chain: ChainSource | None
    id: str
    as_of: Origin | None = None
    statement: Statement | None = None
    issued_by: Origin | None = None
    notice_index: int | None = None
    shares: list[Share] = []
    history: list[Step] = []
    settlements: list[Charge] = []
    rules: RulesNotice | None = None
    timezone: str = ""
    waivers: list[Waive] = []  # Those that touch its time, whether or not they cover it.
    proofs: list[ProofNotice] = []
    trip: TripEvidence | None = None
