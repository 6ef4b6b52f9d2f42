"""What the pages of one dashboard share, and what one request holds."""

from contextlib import closing
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cached_property, partial
from threading import Semaphore

from flask import current_app, g

from busproof.wire.replies import Status
from busproof_web.follower import Follower
from busproof_web.index.columns import ColumnCache, Columns
from busproof_web.index.reader import Party, Reader
from busproof_web.index.store import Index
from busproof_web.live import Fleet, FleetCache
from busproof_web.network import Network, Networks, Served
from busproof_web.settings import Settings
from busproof_web.source import Source


@dataclass(frozen=True)
class Site:
    source: Source
    index: Index
    follower: Follower
    settings: Settings
    columns: ColumnCache = field(default_factory=ColumnCache)
    networks: Networks = field(default_factory=Networks)
    fleet: FleetCache = field(default_factory=FleetCache)
    # Anyone may start these long jobs, which must not take every thread from the pages.
    imports: Semaphore = field(default_factory=lambda: Semaphore(1))
    exports: Semaphore = field(default_factory=lambda: Semaphore(2))

    def prepare(self) -> tuple[Columns, Served, Served]:
        """Bring what is kept in memory up to date, so that no visitor has to wait for it."""
        current = Visit(self)
        with closing(current.reader):
            return current.fines, current.network.ground, current.fleet.served


class Visit:
    """One request's view of the index. Nothing is read before it is needed, or twice."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.reader: Reader = site.index.reader()
        self._parties: dict[str, dict[str, Party]] = {}

    @cached_property
    def indexed(self) -> tuple[int, Columns]:
        return self.site.columns.current(self.reader)

    @property
    def fines(self) -> Columns:
        return self.indexed[1]

    @cached_property
    def zone(self) -> tzinfo:
        return self.reader.zone()

    @cached_property
    def currency(self) -> str:
        return self.reader.fact("currency", "USD")

    @cached_property
    def judged_from(self) -> int:
        """The start of the first judged minute that had reports, or 0."""
        return self.reader.fact("judged_from", 0)

    @cached_property
    def judged_until(self) -> int:
        """The end of the last judged minute that had reports, or 0."""
        return self.reader.fact("judged_until", 0)

    @cached_property
    def chain_time(self) -> int:
        """The latest block time that is known to have passed."""
        status = self.reader.reply("status", Status)
        known = self.reader.fact("block_time", 0), self.judged_until
        return max(*known, status.block_time if status else 0)

    def version_at(self, time: int) -> int | None:
        """The timetable in force then; before the first takes effect, that one."""
        published = self.reader.timetables()
        in_force = (entry.version for entry in published if entry.effective_from <= time)
        return next(in_force, published[-1].version if published else None)

    @cached_property
    def network(self) -> Network:
        return self.site.networks.of(self.reader, self.version_at(self.chain_time))

    @cached_property
    def fleet(self) -> Fleet:
        return self.site.fleet.current(self.reader, partial(self.site.networks.of, self.reader))

    def parties(self, scope: str) -> dict[str, Party]:
        if scope not in self._parties:
            self._parties[scope] = self.reader.parties(scope)
        return self._parties[scope]

    def name(self, scope: str, id_: str) -> str:
        """What people call an operator or a line. A vehicle has only its id."""
        party = self.parties(scope).get(id_) if scope in ("operator", "line") else None
        return (party and (party.name or party.long_name)) or id_


def visit() -> Visit:
    if "visit" not in g:
        g.visit = Visit(current_app.extensions["busproof"])
    current: Visit = g.visit
    return current


def end_visit(_error: BaseException | None) -> None:
    if current := g.pop("visit", None):
        current.reader.close()
