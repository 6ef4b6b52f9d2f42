"""Turn bytes into lines of text: byte-order marks, UTF-16 and Windows code pages."""

import codecs
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from busproof_tools.errors import UnusableInput

LINE_CHARACTERS_MAX = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
WESTERN = "cp1252"
_ALPHABETS = ["cp1251", "cp1253", "cp1255", "cp1256"]
_TWO_BYTE_SCRIPTS = ["gb18030", "cp932", "cp949", "cp950"]
_STRAY_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode(WESTERN, "replace") for byte in range(128, 256)
}
_STRAY = re.compile("[\udc80-\udcff]")
_NOT_ASCII = re.compile("[^\x00-\x7f]")


class Decoder:
    """A mark decides the encoding, then the caller; else UTF-8, until the bytes disprove it."""

    def __init__(self, encoding: str | None) -> None:
        self.guess: str | None = None
        self._encoding = encoding
        self._decoder: codecs.IncrementalDecoder | None = None
        self._unproven = False  # Taken for UTF-8, with nothing but ASCII so far.

    def decode(self, chunk: bytes, final: bool = False) -> str:
        if self._decoder is None:
            encoding = _marked(chunk) or self._encoding
            self._decoder = _decoder(encoding or "utf-8", "replace" if encoding else None)
            self._unproven = encoding is None
        pending = self._decoder.getstate()[0]
        text = self._decoder.decode(chunk, final)
        if text.isascii():
            return text.replace("\x1a", "")  # The end-of-file mark of DOS.
        if _STRAY.search(text):
            if self._unproven and 5 * len(_STRAY.findall(text)) > len(_NOT_ASCII.findall(text)):
                self.guess = _code_page(pending + chunk)
                self._decoder = _decoder(self.guess, "replace")
                text = self._decoder.decode(pending + chunk, final)
            else:  # Rows pasted from another file.
                text = text.translate(_STRAY_LETTERS)
        self._unproven = False
        for unseen in "\ufeff\u200b\x1a":  # Joined files have marks in the middle too.
            text = text.replace(unseen, "")
        return unicodedata.normalize("NFC", text.replace("\u00a0", " "))


def whole_lines(texts: Iterable[str], error: Callable[[str], Exception]) -> Iterator[str]:
    def blocks() -> Iterator[io.StringIO]:
        rest = ""
        for text in texts:
            text = rest + text
            # A final CR may be the first half of a CRLF.
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
            rest = text[end:]
            yield io.StringIO(text[:end], newline="")
            if len(rest) > LINE_CHARACTERS_MAX:
                raise error(f"a line is over {LINE_CHARACTERS_MAX:,} characters long")
        yield io.StringIO(rest, newline="")

    return chain.from_iterable(blocks())


def _decoder(encoding: str, errors: str | None) -> codecs.IncrementalDecoder:
    try:
        b"a".decode(encoding, "replace")  # Refuses codecs such as hex, which give no text.
    except (LookupError, ValueError) as error:
        raise UnusableInput(f"{encoding!r} is not an encoding; try utf-8 or cp1252") from error
    return codecs.getincrementaldecoder(encoding)(errors or "surrogateescape")


def _marked(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero bytes of its digits and separators.
    sample = start[:2000]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) // 4 and min(even, odd) <= len(sample) // 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(chunk: bytes) -> str:
    """Accents stand among plain letters, while another script makes whole words of high bytes."""
    runs = re.findall(rb"[\x80-\xff]+", chunk)
    if 2 * sum(len(run) for run in runs if len(run) > 3) <= sum(map(len, runs)):
        return WESTERN
    high = b"".join(runs)
    # Alphabets keep their letters from 0xC0 up, while two-byte scripts spread far lower.
    is_alphabet = sum(byte >= 0xC0 for byte in high) > 0.9 * len(high)
    pages = _ALPHABETS if is_alphabet else _TWO_BYTE_SCRIPTS
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"(?:[\x80-\xff][\x40-\x7e]?)+", chunk)[:2000])
    best = from_bytes(words, cp_isolation=pages).best()
    return best.encoding if best else pages[0]
