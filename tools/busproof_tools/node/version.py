"""What differs between the versions of the node. `v1/` and `v2/` each supply it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from flask import Flask

from busproof.wire.envelope import Input


@dataclass(frozen=True)
class Conduct:
    """How the node treats its back-end."""

    metadata: Callable[[Input], dict[str, Any]]
    body_bytes_max: int  # The machine's own limit, so that what passes here passes there.
    keeps_rejected_reports: bool
    survives_failure: bool  # Whether it leaves out an input that ends the machine, and goes on.
    takes_vouchers: bool


class Claims(Protocol):
    def follow(self) -> object:
        """Note the claims on processed inputs."""

    def submit(self) -> None:
        """Claim all that can be claimed, if a well-known key owns the authority."""


class Front(Protocol):
    """The node as its users and the chain see it."""

    label: str  # What its endpoint speaks, and where.
    path: str

    @property
    def claims(self) -> Claims: ...

    def application(self) -> Flask: ...
