"""Rollups 1.5: contracts 1.4."""
