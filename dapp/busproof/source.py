"""Which program this is, told by more than its version."""

import hashlib
from pathlib import Path


def hash_of_source(folder: Path) -> str:
    """SHA-256 of what `sha256sum` lists for the Python files, sorted, with Unix line ends."""
    names = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py"))
    listing = hashlib.sha256()
    for name in names:
        text = folder.joinpath(name).read_bytes().replace(b"\r\n", b"\n")
        listing.update(f"{hashlib.sha256(text).hexdigest()}  ./{name}\n".encode())
    return listing.hexdigest()


# Read once, at the start: the files can change under a running program.
SOURCE = hash_of_source(Path(__file__).parent)
