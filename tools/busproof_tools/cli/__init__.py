"""The `busproof` command. Modules import their heavy parts only when a command runs."""
