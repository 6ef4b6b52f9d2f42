"""Credibility, the trust gate and its challenges."""
