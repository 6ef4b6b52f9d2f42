"""Undo what importing the Ethereum libraries does to the interpreter."""

import sys

_LIMIT = 2000


def restore_recursion_limit() -> None:
    """py_ecc and py-evm raise it so far that deeply nested JSON overflows the C stack.

    That kills the process, where a parser would otherwise raise RecursionError.
    """
    sys.setrecursionlimit(min(sys.getrecursionlimit(), _LIMIT))
