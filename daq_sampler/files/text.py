"""The one place where users' text files are decoded."""

import codecs
from pathlib import Path

from daq_sampler.errors import InputError

MAX_TEXT_BYTES = 2 * 10**9

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (
    (b"{\\rtf", "rich text. Save it as plain text (in TextEdit: Format, Make Plain Text)"),
    (b"PK\x03\x04", "a workbook, a document or a zip archive. Save it as CSV or plain text, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "an Excel or Word file. Save it as CSV or plain text"),
    (b"\x1f\x8b", "compressed. Unpack it first"),
    (b"SQLite format 3", "a run file or another database, where a text file is needed"),
)
_PROBE_BYTES = 4096


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the name and its permissions.") from error


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file as Notepad, Excel or an instrument saved it, with every line ending as a newline."""
    start = read_bytes(path, _PROBE_BYTES) if path.is_file() else b""
    if start and (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} has {size / 1e9:.1f} GB, and a text file may have {MAX_TEXT_BYTES / 1e9:.0f} GB. "
            "Use NPZ or HDF5 for data of this size."
        )
    data = read_bytes(path)
    for signature, what in _NOT_TEXT:
        if data.startswith(signature):
            raise InputError(f"{path} is {what}.")
    try:
        text = _decode(data, encoding)
    except UnicodeError as error:
        name = getattr(error, "encoding", encoding)
        raise InputError(f"{path} is not valid {name} text; it may be cut short. Save it again as UTF-8.") from error
    # Loggers leave NUL padding or a DOS end mark, and joining files leaves byte-order marks inside.
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path} is not a text file: line {line} holds binary data. Save it as CSV or plain text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None) or _bare_utf16(data)
    if encoding:
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Digits and punctuation are the same in every code page, so only names and comments can come out wrong.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _bare_utf16(data: bytes) -> str | None:
    """UTF-16 with no mark shows as a zero in every other byte."""
    start = data[:_PROBE_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
