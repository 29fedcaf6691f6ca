"""Decodes users' text files (gzip, encodings, line ends, size limit), and names failed writes."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.errors import InputError
from testbed.text.table import Table, parse_table

# An hour of IMU samples at 200 Hz is about 100 MiB; the traces in use are under 1 MiB.
MAX_TEXT_BYTES = 256 << 20

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CAPTURE = "a packet capture; save its rate over time as a table"
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xd4\xc3\xb2\xa1": _CAPTURE,
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"%PDF-": "a PDF document",
    b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "an MCAP recording",
    b"PAR1\x15": "a Parquet table; save it as CSV",
    b"\x93NUMPY": "a NumPy array; save it as CSV",
    b"MATLAB 5.0": "a MATLAB file; save it as CSV",
    b"SQLite format 3\0": "an SQLite database; save its table as CSV",
}


def read_text(path: Path, *, max_bytes: int = MAX_TEXT_BYTES, code_page: bool = False) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark.

    A file in a legacy code page is refused, as nothing says which page it is. Pass `code_page`
    where only its ASCII matters, such as numbers: the rest is then read as Windows-1252.
    """
    try:
        with open(path, "rb") as file:
            _check_size(Path(path).stat().st_size, max_bytes, str(path))
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    return decode(data, str(path), max_bytes=max_bytes, code_page=code_page)


def read_table(path: Path) -> Table:
    """The file as rows of cells, however they are delimited."""
    return parse_table(read_text(path, code_page=True), str(path))


def decode(
    data: bytes, source: str, *, max_bytes: int = MAX_TEXT_BYTES, code_page: bool = False
) -> str:
    """The text in bytes, with "\\n" line ends and no byte-order mark. Errors name `source`."""
    _check_size(len(data), max_bytes, source)
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data, source, max_bytes)
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{source}: is not text but {what}")
    if data.startswith(b"\n\r\r\n") and data[8:12] in (b"M<+\x1a", b"\x1a+<M"):
        raise InputError(f"{source}: is not text but {_CAPTURE}")
    marked = _marked_encoding(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked or not code_page:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source}, line {line}: byte {data[error.start]:#04x} is not valid "
                f"{(marked or 'utf-8').upper()}; save the file as UTF-8"
            ) from error
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{source}: is not text: it holds zero bytes")
    # Joined files carry marks in their middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Makes an OSError name `path`: one from a full disk names no file, or a temporary one."""
    try:
        yield path
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def _check_size(size_bytes: int, max_bytes: int, source: str) -> None:
    if size_bytes > max_bytes:
        raise InputError(f"{source}: is larger than the limit of {max_bytes / (1 << 20):g} MiB")


def _gunzip(data: bytes, source: str, max_bytes: int) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            unpacked = file.read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source}: is a damaged gzip file: {error}") from error
    _check_size(len(unpacked), max_bytes, f"{source}, unpacked")
    return unpacked


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's alternating zero bytes, gives away."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:512:2], data[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
