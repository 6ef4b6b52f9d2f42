"""A town under a contract that pays a dollar a metre, so that a deduction reads as a distance."""

from msgspec.structs import replace

from busproof.wire.contract_rules import Contract
from busproof.wire.rules import Rules, Tariff
from busproof.wire.statement_notices import ProofNotice, Statement
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported

NO_FINES = Tariff(0, 0, 0, 0, 0, service_shortfall=())
TERMS = Contract(rate_cents_per_km=100_000, period="day", allowance_permille=0)


def rules(**terms):
    return Rules(tariff=NO_FINES, contract=replace(TERMS, **terms))


def town_of(*starts, days=1, **trip):
    town = Town(days)
    town.pattern()
    for number, start in enumerate(starts or [EIGHT]):
        town.trip(f"T{number}", start, **trip)
    return town


def run(start=EIGHT, *legs, bus=1, **pace):
    """A bus that names nothing waits at the terminal, and drives."""
    first, *rest = legs or STRAIGHT
    return reported(drive(start - 120, first, 120, *rest, 60, **pace), bus=bus)


def summed(backend, *runs, until=EIGHT + 3 * 3600):
    """The ticks begin before the service does, and go on after it."""
    backend.now = max(backend.now, EIGHT - 1800)
    backend.play([], until=min((r.minute * 60 for run in runs for r in run), default=EIGHT))
    return played(backend, *runs, until=until)


def statement(backend):
    (only,) = backend.notices(Statement)
    figures = only.figures
    assert figures.planned_m == figures.proven_m + figures.excused_m + figures.unproven_m
    return only


def lost_m(backend):
    return statement(backend).deduction_cents / 100


def trips(backend):
    return [trip for proof in backend.notices(ProofNotice) for trip in proof.trips]


def grounds(backend):
    return [[stretch.ground for stretch in trip.stretches] for trip in trips(backend)]
