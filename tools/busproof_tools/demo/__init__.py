"""The whole system in one process, with a simulated fleet."""
