"""`python -m busproof_tools` is the `busproof` command."""

from busproof_tools.cli.main import main

main()
