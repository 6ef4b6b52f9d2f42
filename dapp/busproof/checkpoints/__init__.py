"""The whole state as canonical bytes, and back. Nothing here knows what the state means."""
