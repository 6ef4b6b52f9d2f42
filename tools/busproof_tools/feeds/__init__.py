"""Readers for the files that cities and operators have."""
