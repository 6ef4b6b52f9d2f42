"""The checks, which turn an epoch into findings."""
