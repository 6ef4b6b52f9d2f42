"""The device's inputs and outputs: files, pipes and serial ports, as streams of lines."""

import io
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import serial

from busproof_tools.device import radio
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import NmeaReader, Position, Tally
from busproof_tools.feeds.positions.nmea import read_nmea
from busproof_tools.feeds.text import one_source

_log = logging.getLogger(__name__)
_LINE_BYTES_MAX = 1024
_REOPEN_S = 1
_UNSENT_LINES_MAX = 64
_LINES_WITHOUT_POSITION = 200
_DUTY_BYTES_MAX = 4096


def require(path: Path) -> None:
    if str(path) != "-" and (path.is_dir() or not path.exists()):
        raise UnusableInput(f"{path}: not a file, a pipe or a serial device")


def _open(path: Path, baud: int, mode: str) -> IO[bytes]:
    if str(path) == "-":
        # Unbuffered, as a thread that waits on a buffered standard stream blocks the exit.
        return io.FileIO((sys.stdin if mode == "r" else sys.stdout).fileno(), mode, closefd=False)
    if path.is_char_device() and str(path) != os.devnull:
        try:
            return cast(IO[bytes], serial.Serial(str(path), baud))
        except ValueError as error:
            raise UnusableInput(f"{path}: {error}") from error
    return path.open("rb") if mode == "r" else path.open("ab", buffering=0)


def lines(path: Path, baud: int) -> Iterator[bytes]:
    """Until the writer closes it. Raises OSError."""
    with _open(path, baud, "r") as stream:
        while line := stream.readline(_LINE_BYTES_MAX):
            yield line


def nmea_positions(path: Path, baud: int, tally: Tally) -> Iterator[Position]:
    if path.is_file():
        yield from read_nmea(one_source(path), "", tally)
        return
    reader = NmeaReader("", tally)
    for count, line in enumerate(lines(path, baud), 1):
        if position := reader.feed(line.decode("ascii", "replace")):
            yield position
        elif count == _LINES_WITHOUT_POSITION and not tally.read:
            _log.warning("%s: no RMC sentence so far. Check the receiver, and --baud.", path)


def clock_positions() -> Iterator[Position]:
    """For a fixed witness with no receiver: the host's time, each second."""
    while True:
        time.sleep(1 - time.time() % 1)
        yield Position("", round(time.time()), None, None)


def radio_messages(path: Path, baud: int) -> Iterator[radio.Message | None]:
    """Without end. None says that the radio was lost."""
    while True:
        try:
            yield from filter(None, map(radio.parse, lines(path, baud)))
            cause = "the stream ended"
        except OSError as error:
            cause = error.strerror or str(error)
        _log.warning("%s: %s. Reports say that there is no radio until it is back.", path, cause)
        yield None
        if str(path) == "-":
            return
        time.sleep(_REOPEN_S)
        while not path.exists():
            time.sleep(_REOPEN_S)


def recorded_beacons(path: Path) -> Iterator[radio.Beacon]:
    """A file's sightings. Only a live radio can ask for or bring an attestation."""
    source, latest = one_source(path), 0
    for row, line in enumerate(source.lines(), 1):
        message = radio.parse(line.encode(errors="replace"))
        if isinstance(message, radio.Beacon) and message.time and message.time >= latest:
            latest = message.time
            yield message
        elif line.strip():
            raise source.error(
                "expected HERE NUMBER@TAG TIME, TAG or IDLE TIME, in order of time", row
            )


class Transmitter:
    """A radio that is absent or slow loses lines, and never holds up the device."""

    def __init__(self, path: Path, baud: int) -> None:
        self._lines: queue.Queue[bytes] = queue.Queue(_UNSENT_LINES_MAX)
        threading.Thread(target=self._write, args=(path, baud), daemon=True).start()

    def say(self, message: radio.Message) -> None:
        if not self._lines.full():
            self._lines.put(message.line())

    def _write(self, path: Path, baud: int) -> None:
        logged = None
        while True:
            try:
                require(path)  # Or an unplugged port would come back as a plain file.
                with _open(path, baud, "w") as stream:
                    # A beacon that waited would be heard where the bus no longer is.
                    while not self._lines.empty():
                        self._lines.get()
                    while True:
                        stream.write(self._lines.get())
                        logged = None
            except (OSError, UnusableInput) as error:
                if logged != str(error):
                    _log.warning("Cannot write to the radio: %s", logged := str(error))
                time.sleep(_REOPEN_S)


def read_duty(path: Path) -> tuple[str, str]:
    """The file's `trip=` and `line=`. With no file, the bus is out of service."""
    try:
        with path.open("rb") as file:
            content = file.read(_DUTY_BYTES_MAX).decode("utf-8-sig", "replace")
    except FileNotFoundError:
        return "", ""
    pairs = (line.partition("=") for line in content.splitlines())
    fields = {name.strip().lower(): value.strip() for name, _, value in pairs}
    return fields.get("trip", ""), fields.get("line", "")
