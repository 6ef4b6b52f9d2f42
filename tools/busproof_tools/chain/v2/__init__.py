"""Rollups 2.0: contracts 3.0.0-alpha.10."""
