"""The formats that cross the machine's boundary, and nothing of the checks."""
