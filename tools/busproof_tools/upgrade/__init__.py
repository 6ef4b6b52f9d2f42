"""Move a running city to a new application, and check that a move was faithful."""
