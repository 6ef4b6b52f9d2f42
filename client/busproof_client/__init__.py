"""The client of a Cartesi node, for the dashboard and the tools. Every name in it is private."""

__all__: list[str] = []
