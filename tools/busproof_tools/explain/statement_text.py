"""A statement, or one of its trips, as text for a person."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator

from msgspec import UNSET

from busproof.wire.contract_rules import Contract
from busproof.wire.statement_notices import GROUNDS, Figures, Ground, Statement, Stretch
from busproof_tools.deductions import Trip
from busproof_tools.explain import parts
from busproof_tools.explain.dossier import Step
from busproof_tools.explain.statement_dossier import StatementDossier, TripEvidence
from busproof_tools.explain.wording import Clock, duration, kilometres, money, table
from busproof_web.trip_values import unpaid_mm, value_cents

_TRIPS_SHOWN = 40
_PASSAGES_SHOWN = 8


def lines(dossier: StatementDossier) -> Iterator[str]:
    if not (
        dossier.rules and dossier.as_of and (terms := dossier.rules.rules.contract) is not UNSET
    ):
        raise ValueError("a statement's evidence has its contract")
    teller = _Teller(dossier, terms, dossier.rules.rules.currency)
    yield from teller.trip(dossier.trip) if dossier.trip else teller.statement()
    yield from parts.ending(dossier.release, dossier.as_of, teller.clock)


class _Teller:
    def __init__(self, dossier: StatementDossier, contract: Contract, currency: str) -> None:
        self.clock = Clock(parts.zone_of(dossier.timezone))
        self._dossier, self._contract, self._currency = dossier, contract, currency
        self._trips = [Trip(day, proof) for day in dossier.proofs for proof in day.trips]

    def statement(self) -> Iterator[str]:
        dossier, statement = self._dossier, self._dossier.statement
        operator = dossier.proofs[0].operator
        if statement:
            days = " to ".join(dict.fromkeys((statement.first_date, statement.last_date)))
            deduction = self._money(statement.deduction_cents)
            yield f"Statement {dossier.id}: {operator}, {days}, {deduction} deducted"
        else:
            yield f"Statement {dossier.id}: {operator}, not issued yet; these are its days so far"
        yield from parts.sections(
            {
                "The terms": list(self._terms()),
                "The numbers": list(self._numbers(statement)) if statement else [],
                "By line": self._by_line(),
                "What was not credited": self._by_ground(),
                "The trips that lost most": list(self._worst_trips()),
                "Waivers at the time": parts.waivers(dossier.waivers, self.clock),
                "History": list(self._history(statement)) if statement else [],
            }
        )

    def trip(self, evidence: TripEvidence) -> Iterator[str]:
        dossier, (trip,), clock = self._dossier, self._trips, self.clock
        yield f"Trip {trip.name(clock.zone)}: {self._lost(trip.lost_mm())} not credited"
        due = f"{clock.second(trip.proof.start)} to {clock.second(trip.proof.end)}"
        facts = {"Operator": trip.day.operator, "Line": trip.day.line, "Due": due}
        issued = "" if dossier.statement else ", not issued yet"
        facts |= {"Service date": trip.day.service_date, "Statement": dossier.id + issued}
        yield from (f"  {label:<13}{value}" for label, value in facts.items())
        own = {share.id for share in dossier.shares if share.subject == trip.name()}
        steps = [step for step in dossier.history if step.change.fine in (*own, dossier.id)]
        yield from parts.sections(
            {
                "The terms": list(self._terms()),
                "Along the trip": [
                    line
                    for stretch in trip.proof.stretches
                    for line in self._with_fixes(trip, stretch, evidence)
                ],
                "Runs of the line at the time": parts.runs(evidence.runs, clock),
                "Waivers at the time": parts.waivers(dossier.waivers, clock),
                "History": [self._event(step) for step in steps],
            }
        )

    def _terms(self) -> Iterator[str]:
        terms, version = self._contract, self._dossier.rules and self._dossier.rules.version
        yield f"Rules version {version}: {self._money(terms.rate_cents_per_km)} for each proven km."
        bands = (f"{band.credit_percent}% up to {duration(band.up_to_s)}" for band in terms.late)
        yield f"Late service earns {', '.join(bands)}, and nothing after that."
        yield f"Service over {duration(terms.early_s)} early earns {terms.early_percent}%."
        if any(day.figures.frequent_m for day in self._dossier.proofs):
            yield (
                f"Frequent service loses {terms.excess_wait_percent}% for each minute of excess"
                f" wait past {duration(terms.excess_wait_s)}, down to"
                f" {terms.excess_wait_floor_percent}%."
            )
        yield (
            f"Fixes prove the road within {terms.corridor_m} m of them, and gaps of up to"
            f" {duration(terms.bridge_s)} are bridged. One drive proves one trip."
        )

    def _numbers(self, statement: Statement) -> Iterator[str]:
        figures, span = statement.figures, (statement.start, statement.end)
        late = f"{kilometres(figures.reported_late_m)} by late reports"
        rows = [
            (
                "Planned",
                figures.planned_m,
                f"{figures.trips_run:,} of {figures.trips_planned:,} trips ran",
            ),
            ("Proven", figures.proven_m, late * bool(figures.reported_late_m)),
            ("Excused", figures.excused_m, ""),
            ("Unproven", figures.unproven_m, ""),
            ("Past the cap", statement.late_over_cap_m, "late reports beyond their share"),
            ("Allowance", statement.allowance_m, "given back for the period"),
            (
                "Tolerance",
                statement.tolerance_m,
                f"given back, as {statement.contract.on_time_percent}% on time is the target",
            ),
            ("Earned", figures.earned_m, ""),
        ]
        for label, metres, note in rows:
            if metres or not note:
                yield f"{label:<13}{kilometres(metres):>16}  {note}".rstrip()
        capped = f", which is the cap of {statement.contract.cap_percent}%" * statement.capped
        planned, deducted = map(self._money, (statement.planned_cents, statement.deduction_cents))
        yield f"Of {planned} planned, {deducted} is deducted{capped}."
        yield f"Its trips were due from {' to '.join(map(self.clock.moment, span))}."
        coverage = statement.coverage_permille / 10
        yield f"Buses reported in {coverage:.1f}% of the planned bus-minutes."

    def _by_line(self) -> list[str]:
        sums: dict[str, Figures] = defaultdict(Figures)
        for day in self._dossier.proofs:
            sums[day.line].add(day.figures)
        rows = [
            (
                line,
                f"{own.trips_run:,} of {own.trips_planned:,}",
                *map(kilometres, (own.planned_m, own.proven_m, own.excused_m, own.unproven_m)),
                "-" if (share := own.on_time_permille()) is None else f"{share / 10:.1f}%",
                "-" if (wait_s := own.excess_wait_s()) is None else f"{wait_s / 60:.2f} min",
            )
            for line, own in sorted(
                sums.items(), key=lambda item: item[1].earned_m - item[1].planned_m
            )
        ]
        header = "line", "trips run", "planned", "proven", "excused", "unproven", "on time"
        return parts.shortened((*header, "excess wait"), rows)

    def _by_ground(self) -> list[str]:
        metres: Counter[str] = Counter()
        lost_mm: Counter[str] = Counter()
        for trip in self._trips:
            for stretch in filter(unpaid_mm, trip.proof.stretches):
                why = self._why(trip, stretch.ground)
                metres[why] += stretch.to_m - stretch.from_m
                lost_mm[why] += unpaid_mm(stretch)
        rows = [(kilometres(metres[why]), self._lost(mm), why) for why, mm in lost_mm.most_common()]
        return table(("distance", "lost", "why"), rows)

    def _worst_trips(self) -> Iterator[str]:
        worst = sorted(self._trips, key=lambda trip: -trip.lost_mm())
        for trip in worst[:_TRIPS_SHOWN]:
            lost = self._lost(trip.lost_mm())
            yield f"{trip.name(self.clock.zone)} (line {trip.day.line}): {lost}"
            unpaid = filter(unpaid_mm, trip.proof.stretches)
            yield from (f"  {self._stretch(trip, stretch)}" for stretch in unpaid)
        if len(worst) > _TRIPS_SHOWN:
            yield f"... and {len(worst) - _TRIPS_SHOWN:,} more, which --json FILE lists."
        if worst:
            name = shlex.quote(worst[0].name(self.clock.zone))
            yield f"For the fixes near a trip, give its name in place of the id, as in {name}"

    def _with_fixes(self, trip: Trip, stretch: Stretch, evidence: TripEvidence) -> Iterator[str]:
        yield self._stretch(trip, stretch)
        if not (unpaid_mm(stretch) and evidence.stops):
            return
        stops, first_dm = evidence.stops, evidence.stops[0].along_dm
        ends = (
            min(stops, key=lambda stop: abs(stop.along_dm - first_dm - metres * 10))
            for metres in (stretch.from_m, stretch.to_m)
        )
        yield f"  Near {' to '.join(dict.fromkeys(stop.name or stop.id for stop in ends))}."
        passages = [passage for passage in evidence.passages if passage.from_m == stretch.from_m]
        window = " to ".join(map(self.clock.second, evidence.window))
        near = f"within {evidence.near_m} m of it from {window}"
        yield (
            f"  The operator's fixes {near}:" if passages else f"  The operator sent no fix {near}."
        )
        rows = [
            (
                passage.vehicle,
                f"{self.clock.second(passage.start)} to {self.clock.second(passage.end)}",
                f"{passage.first_m / 1000:.1f} to {passage.last_m / 1000:.1f}",
                passage.fixes,
                passage.sent,
            )
            for passage in passages[:_PASSAGES_SHOWN]
        ]
        yield from (f"    {row}" for row in table(("vehicle", "time", "km", "fixes", "sent"), rows))
        if len(passages) > _PASSAGES_SHOWN:
            yield f"    ... and {len(passages) - _PASSAGES_SHOWN:,} more, which --json FILE lists."

    def _stretch(self, trip: Trip, stretch: Stretch) -> str:
        why = self._why(trip, stretch.ground)
        if stretch.ground == ("late" if trip.proof.deviation_s > 0 else "early"):
            why += f" ({duration(trip.proof.deviation_s)} at the trip's worst)"
        place = f"km {stretch.from_m / 1000:.1f} to {stretch.to_m / 1000:.1f}"
        credit = f"{stretch.credit_permille / 10:g}%"
        return f"{place} earns {credit}: {why}{', by late reports' * stretch.reported_late}"

    def _why(self, trip: Trip, ground: Ground) -> str:
        kind, words = GROUNDS[ground]
        if trip.day.below_floor and kind == "proven":
            return f"the line ran under {self._contract.line_floor_percent}% of that day's distance"
        return words

    def _history(self, statement: Statement) -> Iterator[str]:
        dossier, clock = self._dossier, self.clock
        place = (
            f"input {dossier.issued_by and dossier.issued_by.input}, notice {dossier.notice_index}"
        )
        yield f"{clock.moment(statement.issued)}  issued ({place})"
        yield from map(self._event, dossier.history)
        if not statement.deduction_cents:
            yield "There is nothing to appeal or to pay."
            return
        rows = [
            (share.id, self._money(share.amount_cents), share.status, share.subject or "the rest")
            for share in dossier.shares
        ]
        if len(rows) > 1:
            yield from table(("id", "amount", "status", "for"), rows)
        if dossier.shares[0].status == "open" and dossier.shares[0].amount_cents:
            yield f"The operator may appeal until {clock.moment(statement.appeal_until)}."
        owed_cents = sum(s.amount_cents for s in dossier.shares if s.status != "cancelled")
        final_cents = sum(s.amount_cents for s in dossier.shares if s.status == "final")
        yield f"{self._money(owed_cents)} stands, of which {self._money(final_cents)} is final."
        yield from (parts.settled(charge, self._currency) for charge in dossier.settlements)

    def _event(self, step: Step) -> str:
        change = step.change
        what = "" if change.fine == self._dossier.id else f"part {change.fine} "
        if change.amount_cents is not UNSET:
            what += f"for {self._money(change.amount_cents)} "
        return parts.event(step, self.clock, what)

    def _lost(self, lost_mm: int) -> str:
        if rate := self._contract.rate_cents_per_km:
            return self._money(value_cents(lost_mm, rate))
        return f"the worth of {kilometres(lost_mm // 1000)}"

    def _money(self, cents: int) -> str:
        return money(cents, self._currency)
