"""What the dashboard needs from the tools: its two sources, the importer, and a server."""
