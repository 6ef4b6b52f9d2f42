"""Replay the inputs, and compare the result with what was published."""
