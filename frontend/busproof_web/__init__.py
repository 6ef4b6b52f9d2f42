"""The dashboard. Its routes are public; every Python name in this package is private."""

__all__: list[str] = []
