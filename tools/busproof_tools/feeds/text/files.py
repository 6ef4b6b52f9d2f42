"""Find the files behind a path, and read their bytes: folders, archives and compression."""

import bz2
import gzip
import io
import lzma
import sys
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import sheets
from busproof_tools.feeds.text.decoding import WESTERN, Decoder, whole_lines

MB = 1 << 20
STREAM_BYTES_MAX = 16_000 * MB  # Of what is read piece by piece, once expanded.
WHOLE_BYTES_MAX = 256 * MB  # Of what is held in memory.
FILES_MAX = 200_000
# Real recordings shrink about twentyfold. Past this ratio the data is padding.
_EXPANSION_MAX = 400
_EXPANSION_FREE_BYTES = 32 * MB
_EXPANSION_USUAL = 50
# A spreadsheet may save a million empty rows. Far more would take minutes to pass over.
_BLANK_LINES_MAX = 1_500_000
_BLANK_BYTES_MAX = 64 * MB
_BLANK = b' \t\r\n,;|"\0'
_CHUNK_BYTES = 1 << 18
_LAYERS_MAX = 3
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_PARQUET_MAGIC = b"PAR1"
_DOCUMENT_PARTS = ("[Content_Types].xml", "content.xml")
_CONTAINERS = (".zip", ".xlsx", ".xlsm", ".parquet")
_COMPRESSIONS: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d%b" % (n, block) for n in range(1, 10) for block in (b"1AY", b"\x17r")): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}
_DAMAGE = (
    OSError,
    EOFError,
    OverflowError,
    UnicodeDecodeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    NotImplementedError,
)
_CLUTTER = ("__macosx", "thumbs.db", "desktop.ini", "_success", "_metadata", "_common_metadata")


class Source:
    """One file, which can be read any number of times. Compression is undone on the way.

    `name` is for messages. `path` is its place in its folder or archive.
    """

    workbook: str | None = None  # The name of the workbook, if this is one of its sheets.

    def __init__(
        self,
        name: str,
        path: PurePosixPath,
        opener: Callable[[], IO[bytes]],
        stored_bytes: int,
        encoding: str | None = None,
        bytes_max: int = STREAM_BYTES_MAX,
    ) -> None:
        self.name = name
        compressed = path.suffix.lower() in (".gz", ".bz2", ".xz")
        self.path = path.with_suffix("") if compressed else path
        self.stored_bytes = stored_bytes
        self.encoding = encoding
        self.guessed_encoding: str | None = None  # Set by reading, if the text was not Unicode.
        self.progress = 0.0  # The share of the file that the latest reading has passed.
        self._opener = opener
        self._bytes_max = bytes_max
        self._is_vetted = False

    def error(self, cause: str, row: int | None = None) -> UnusableInput:
        place = self.name if row is None else f"{self.name}, row {row}"
        return UnusableInput(f"{place}: {cause}")

    def chunks(self, bytes_max: int = STREAM_BYTES_MAX) -> Generator[bytes, None, None]:
        bytes_max = min(bytes_max, self._bytes_max)
        total = blank_lines = blank_bytes = 0
        with closing(self._expanded(bytes_max)) as expanded:
            for chunk, position in expanded:
                total += len(chunk)
                content = len(chunk.translate(None, _BLANK))
                blank_lines += max(max(chunk.count(b"\n"), chunk.count(b"\r")) - content // 4, 0)
                blank_bytes += len(chunk) * (100 * content < len(chunk))
                if blank_lines > _BLANK_LINES_MAX or blank_bytes > _BLANK_BYTES_MAX:
                    limits = f"{_BLANK_LINES_MAX:,} blank lines or {_BLANK_BYTES_MAX // MB} MB"
                    raise self.error(f"holds over {limits} of padding, which is the limit")
                if cause := _size_fault(total, position, bytes_max):
                    raise self.error(cause)
                is_suspect = blank_lines or blank_bytes or total > position * _EXPANSION_USUAL
                if is_suspect and total > _CHUNK_BYTES and not self._is_vetted:
                    # Expanding is far quicker than parsing, so the limits are tried on all of it.
                    self._is_vetted = True
                    deque(self.chunks(bytes_max), maxlen=0)
                self.progress = min(position / max(self.stored_bytes, 1), 1.0)
                yield chunk

    def _expanded(self, bytes_max: int) -> Generator[tuple[bytes, int], None, None]:
        """Each chunk, and how many stored bytes have been read by then."""
        with ExitStack() as stack:
            stored = stream = stack.enter_context(self._opener())
            try:
                for _ in range(_LAYERS_MAX):
                    expand = _compression(stream)
                    if expand is None:
                        break
                    stream = stack.enter_context(expand(stream))
                if stream is stored and self.stored_bytes > bytes_max:
                    raise self.error(_too_large(bytes_max))
                while chunk := stream.read(_CHUNK_BYTES):
                    yield chunk, stored.tell()
            except _DAMAGE as error:
                raise self.error(f"damaged or cut short ({error})") from error

    def head(self) -> bytes:
        """The first 256 kB, from which to tell the format."""
        with closing(self.chunks()) as chunks:
            return next(chunks, b"")

    def head_text(self) -> str:
        return Decoder(self.encoding).decode(self.head())

    def read_bytes(self, bytes_max: int = WHOLE_BYTES_MAX) -> bytes:
        return b"".join(self.chunks(bytes_max))

    def texts(self, bytes_max: int = STREAM_BYTES_MAX) -> Iterator[str]:
        """The text in pieces of no particular length."""
        decoder = Decoder(self.encoding)
        for chunk in self.chunks(bytes_max):
            yield decoder.decode(chunk)
            self.guessed_encoding = decoder.guess
        yield decoder.decode(b"", final=True)

    def read_text(self, bytes_max: int = WHOLE_BYTES_MAX) -> str:
        return "".join(self.texts(bytes_max))

    def refuse_doubtful_text(self) -> None:
        """After reading a file that no option describes: only the usual code page is trusted."""
        if self.guessed_encoding not in (None, WESTERN):
            raise self.error("its encoding cannot be told for sure; save it as UTF-8")

    def lines(self) -> Iterator[str]:
        """Each line with its ending, which may be LF, CRLF or CR."""
        return whole_lines(self.texts(), self.error)


class _Converted(Source):
    """A sheet or a Parquet file, which reads as CSV."""

    def __init__(self, file: Source, name: str, rows: sheets.Rows) -> None:
        super().__init__(name, file.path, file._opener, file.stored_bytes, "utf-8", file._bytes_max)
        self._rows = rows
        self._is_vetted = True  # By the sizes that it states.

    def _expanded(self, bytes_max: int) -> Generator[tuple[bytes, int], None, None]:
        try:
            for chunk in sheets.csv_chunks(self._rows):
                yield chunk, self.stored_bytes
        except sheets.Damaged as error:
            raise self.error(f"cannot be read ({error})") from error


def sources(
    path: Path | str, *, encoding: str | None = None, bytes_max: int = STREAM_BYTES_MAX
) -> list[Source]:
    """The file itself, or those in a folder or zip at any depth, by name. `-` is standard input."""
    path = Path(path)
    if str(path) == "-":
        return _unzipped(_spooled("standard input", sys.stdin.buffer, encoding, bytes_max))
    if not path.exists():
        raise UnusableInput(f"{path}: no such file or folder")
    if not path.is_dir() and not path.is_file():  # A pipe can be read only once.
        with path.open("rb") as pipe:
            return _unzipped(_spooled(str(path), pipe, encoding, bytes_max))
    found: list[Source] = []
    for file, inner in _walk(path) if path.is_dir() else [(path, PurePosixPath(path.name))]:
        opener = partial(io.FileIO, file)
        source = Source(str(file), inner, opener, file.stat().st_size, encoding, bytes_max)
        found += _unzipped(source)
    return found


def one_source(
    path: Path | str, *, encoding: str | None = None, bytes_max: int = STREAM_BYTES_MAX
) -> Source:
    found = sources(path, encoding=encoding, bytes_max=bytes_max)
    if len(found) != 1:
        raise UnusableInput(f"{path}: expected one file, found {len(found)}")
    return found[0]


def from_bytes(
    data: bytes, name: str, *, encoding: str | None = None, bytes_max: int = WHOLE_BYTES_MAX
) -> list[Source]:
    """As `sources`, for a download."""
    opener = partial(io.BytesIO, data)
    return _unzipped(Source(name, PurePosixPath(name), opener, len(data), encoding, bytes_max))


def _walk(folder: Path) -> list[tuple[Path, PurePosixPath]]:
    files: list[tuple[Path, PurePosixPath]] = []
    for file in folder.rglob("*"):
        inner = PurePosixPath(file.relative_to(folder).as_posix())
        if file.is_file() and not _is_clutter(inner):
            files.append((file, inner))
        if len(files) > FILES_MAX:
            raise UnusableInput(f"{folder}: holds over {FILES_MAX} files, which is the limit")
    return sorted(files)


def _is_clutter(path: PurePosixPath) -> bool:
    hidden = any(part.startswith((".", "~$")) and part != ".." for part in path.parts)
    return hidden or any(part.lower() in _CLUTTER for part in path.parts)


def _spooled(name: str, pipe: IO[bytes], encoding: str | None, bytes_max: int) -> Source:
    folder = tempfile.TemporaryDirectory(prefix="busproof-")
    size = 0
    with Path(folder.name, "input").open("wb") as file:
        while chunk := pipe.read(_CHUNK_BYTES):
            size += file.write(chunk)
            if size > bytes_max:
                raise UnusableInput(f"{name}: {_too_large(bytes_max)}")

    def opener() -> IO[bytes]:  # It holds the folder, which goes when the source does.
        return Path(folder.name, "input").open("rb")

    return Source(name, PurePosixPath(name), opener, size, encoding, bytes_max)


def _unzipped(source: Source, look_inside: bool = True) -> list[Source]:
    with source._opener() as stream:
        magic = stream.read(4)
    if magic == _PARQUET_MAGIC:
        return [_parquet(source)]
    if magic not in _ZIP_MAGIC:
        return [source]
    try:
        archive = zipfile.ZipFile(_Reopened(source._opener))
    except _DAMAGE as error:
        raise source.error(f"the zip is damaged or cut short ({error})") from error
    members = {PurePosixPath(info.filename.replace("\\", "/")): info for info in archive.infolist()}
    is_workbook = PurePosixPath("xl/workbook.xml") in members
    if not is_workbook and members.keys() & map(PurePosixPath, _DOCUMENT_PARTS):
        raise source.error("this is a spreadsheet or document; save it as CSV or .xlsx")
    if len(members) > FILES_MAX:
        raise source.error(f"holds over {FILES_MAX} files, which is the limit")
    expanded = sum(info.file_size for info in members.values())
    if cause := _size_fault(expanded, source.stored_bytes, source._bytes_max):
        raise source.error(cause)
    if is_workbook:
        return _sheets(source, members)
    found: list[Source] = []
    for inner, info in sorted(members.items()):
        if info.filename.endswith(("/", "\\")) or _is_clutter(inner):
            continue
        if info.flag_bits & 1:
            raise source.error("the zip has a password; unpack it first")
        member = Source(
            f"{source.name}/{inner}",
            source.path / inner,
            partial(_open_member, source, archive, info),
            info.file_size,
            source.encoding,
            source._bytes_max,
        )
        is_container = look_inside and inner.suffix.lower() in _CONTAINERS
        found += _inner_zip(member) if is_container else [member]
    return found


def _sheets(source: Source, members: dict[PurePosixPath, zipfile.ZipInfo]) -> list[Source]:
    held = sum(info.file_size for part, info in members.items() if part.parent.name != "worksheets")
    if held > WHOLE_BYTES_MAX:  # All but the sheets is held in memory.
        raise source.error(_too_large(WHOLE_BYTES_MAX))
    try:
        found = sheets.sheets_of(_Reopened(source._opener))
    except sheets.Damaged as error:
        raise source.error(f"the workbook cannot be read ({error})") from error
    if not found:
        raise source.error("the workbook is empty")
    converted: list[Source] = []
    for title, rows in found.items():
        converted.append(_Converted(source, f"{source.name}/{title}", rows))
        converted[-1].workbook = source.name
    return converted


def _parquet(source: Source) -> Source:
    try:
        rows, stated_bytes = sheets.parquet_of(source._opener)
    except sheets.Damaged as error:
        raise source.error(f"the Parquet file is damaged or cut short ({error})") from error
    if cause := _size_fault(stated_bytes, source.stored_bytes, source._bytes_max):
        raise source.error(cause)
    return _Converted(source, source.name, rows)


def _inner_zip(member: Source) -> list[Source]:
    """It is copied out first, as seeking in compressed data starts over each time."""
    try:
        with member._opener() as stream:
            copy = _spooled(member.name, stream, member.encoding, member._bytes_max)
    except _DAMAGE as error:
        raise member.error(f"damaged or cut short ({error})") from error
    return _unzipped(copy, look_inside=False)


def _open_member(source: Source, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    try:
        return archive.open(info)
    except _DAMAGE as error:
        raise source.error(f"cannot unpack {info.filename} ({error})") from error


class _Reopened(io.RawIOBase):
    """A file that is open only during a read, so that a folder of zips holds no descriptors."""

    def __init__(self, opener: Callable[[], IO[bytes]]) -> None:
        self._opener = opener
        self._position = 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        if whence == io.SEEK_END:
            with self._opener() as stream:
                offset += stream.seek(0, io.SEEK_END)
        self._position = max(offset + (self._position if whence == io.SEEK_CUR else 0), 0)
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        with self._opener() as stream:
            stream.seek(self._position)
            data = stream.read(size)
        self._position += len(data)
        return data


def _compression(stream: IO[bytes]) -> Callable[[IO[bytes]], Any] | None:
    magic = stream.read(8)
    stream.seek(0)
    return next((read for starts, read in _COMPRESSIONS.items() if magic.startswith(starts)), None)


def _size_fault(expanded_bytes: int, stored_bytes: int, bytes_max: int) -> str | None:
    if expanded_bytes > bytes_max:
        return _too_large(bytes_max)
    if expanded_bytes > max(_EXPANSION_FREE_BYTES, stored_bytes * _EXPANSION_MAX):
        return f"expands over {_EXPANSION_MAX} times, which is the limit; unpack it first"
    return None


def _too_large(bytes_max: int) -> str:
    size = f"{bytes_max // MB:,} MB" if bytes_max >= MB else f"{bytes_max:,} bytes"
    return f"holds over {size} once expanded, which is the limit"
