"""Integer geometry and columns. Nothing here knows of buses."""
