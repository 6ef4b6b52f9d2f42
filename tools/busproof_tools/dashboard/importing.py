"""Read an uploaded timetable, in a process of its own.

Anyone may upload. A process can be given a deadline, does not slow the pages down, and gives its
memory back.
"""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from busproof.wire.timetable import encode
from busproof_tools.errors import UnusableInput
from busproof_web.settings import BadUpload, Draft, Upload

_DEADLINE_S = 300
_MEMORY_BYTES_MAX = 4 << 30
# The importer's messages name the command's options; the form has fields instead.
_FIELDS = {"--timezone": "the time zone field", "--encoding": "saving the files as UTF-8"}


def import_timetable(upload: Upload) -> Draft:
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=msgspec.msgpack.encode(upload),
            capture_output=True,
            timeout=_DEADLINE_S,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            check=False,
        )
    except subprocess.TimeoutExpired as error:
        raise BadUpload(f"Reading it took over {_DEADLINE_S} s; load fewer days.") from error
    if done.returncode:
        raise BadUpload("The importer stopped; `busproof timetable check FILE` shows why.")
    answer: Draft | str = msgspec.msgpack.decode(done.stdout, type=Draft | str)
    if isinstance(answer, str):
        raise BadUpload(answer)
    return answer


def _draft(upload: Upload) -> Draft:
    from busproof_tools.feeds.timetables import load_timetable, older

    loaded = load_timetable(
        upload.path, first_day=upload.first_day, last_day=upload.last_day, timezone=upload.timezone
    )
    if not loaded.times_known:
        raise UnusableInput("The file states no time zone; --timezone settles it.")
    if not loaded.timetable.trips:
        raise UnusableInput(" ".join(loaded.notes))
    effective_from = None
    if start := upload.effective_from:
        effective_from = int(start.replace(tzinfo=ZoneInfo(loaded.timezone)).timestamp())
        if effective_from < time.time():
            raise UnusableInput("A timetable cannot take effect in the past.")
    if upload.for_first_release:
        older.fit_first_release(loaded)
    warnings = [_for_the_form(text, upload) for text in (*loaded.notes, *loaded.skipped)]
    return Draft(encode(loaded.timetable, loaded.timezone, effective_from), warnings)


def _for_the_form(message: str, upload: Upload) -> str:
    for option, field in _FIELDS.items():
        message = message.replace(option, field)
    return message.replace(f"{Path(upload.path).parent}{os.sep}", "")


def _main() -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # Not every system has this limit.
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES_MAX, _MEMORY_BYTES_MAX))
    upload = msgspec.msgpack.decode(sys.stdin.buffer.read(), type=Upload)
    answer: Draft | str
    try:
        answer = _draft(upload)
    except UnusableInput as error:
        answer = _for_the_form(str(error), upload)
    except MemoryError:
        answer = f"Reading it needs over {_MEMORY_BYTES_MAX >> 30} GB of memory; load fewer days."
    sys.stdout.buffer.write(msgspec.msgpack.encode(answer))


if __name__ == "__main__":
    _main()
