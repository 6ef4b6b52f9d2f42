"""What can be tuned in a gateway."""

from dataclasses import dataclass

PORT = 8100


@dataclass(frozen=True)
class Settings:
    # How many blocks must follow an input's before it counts as sent. None suits the chain.
    confirmations: int | None = None
    # Chain seconds after a minute's end in which its JSON fixes are still gathered.
    linger_s: int = 30
    fee_max_gwei: float = 100
    # Requests that one address may make in a minute. A large signed batch counts as several.
    rate_per_minute: int = 20_000
    format: int = 1  # Of the reports that it vouches for.

    # The rest is in the host's seconds, so a chain whose clock runs fast needs smaller values.
    gather_s: float = 3  # How long a report waits for others to share its transaction.
    late_gather_s: float = 120  # How long a late report waits for its vehicle's older ones.
    stuck_s: float = 20  # How long a transaction waits before it offers more.
    chain_poll_s: float = 1
    node_poll_s: float = 5
    registry_poll_s: float = 60  # New devices and rules show sooner; changes to a device do not.
