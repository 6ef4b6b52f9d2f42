"""`busproof audit`: recorded positions go through the real back-end, and tables come out."""
