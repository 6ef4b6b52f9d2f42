"""The checkpoints that a dashboard offers. Journals stay private: they are trusted unchecked."""

from contextlib import suppress
from pathlib import Path

from busproof.checkpoints.records import BadCheckpoint
from busproof_tools.checkpoints.files import read_header
from busproof_tools.checkpoints.folder import date_of
from busproof_web.settings import Download


def downloads_in(folder: Path) -> list[Download]:
    found = []
    for path in sorted(folder.glob("*.checkpoint")):
        with suppress(BadCheckpoint, OSError):
            header = read_header(path)
            if header.opens_day is not None:
                day, size = date_of(header.opens_day), path.stat().st_size
                found.append(Download(day, header.hash, size, path))
    return found
