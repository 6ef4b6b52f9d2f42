"""Service proven, and what it earns. A fine needs proof of the offence; pay, of the service."""
