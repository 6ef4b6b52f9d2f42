"""Admitting and authenticating reports, the clock, and what a minute holds."""
