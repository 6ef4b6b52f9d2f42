"""The back-end that runs in the Cartesi Machine, and the wire formats.

Public: `python -m busproof` and `python -m busproof.replay`. Every module, function and class in
this package is private and may change in any release.
"""

__all__: list[str] = []
__version__ = "0.2.0"
