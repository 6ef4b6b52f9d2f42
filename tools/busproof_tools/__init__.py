"""All that runs outside the machine. The commands are public; every Python name is private."""

__all__: list[str] = []
