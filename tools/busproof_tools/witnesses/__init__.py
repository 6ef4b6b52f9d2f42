"""`busproof witnesses`: where fixed witnesses see the most service."""
