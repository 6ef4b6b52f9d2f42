"""The embedded stand-ins for a Cartesi node and for a chain, to try and test without Docker."""
