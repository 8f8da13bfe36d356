"""Reads a text file in whatever encoding an editor or spreadsheet left it."""

import codecs
from pathlib import Path

from protocols.errors import InputError, excerpt

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_megabytes: int) -> str:
    """Read a text file, converting every line ending to a newline. Raises InputError."""
    try:
        with path.open("rb") as file:
            data = file.read(max_megabytes * 2**20 + 1)
    except OSError as error:
        raise InputError.at(path, None, f"cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{excerpt(str(path))} cannot be the name of a file") from None
    if len(data) > max_megabytes * 2**20:
        raise InputError.at(path, None, f"is larger than the limit of {max_megabytes} MB")
    return decoded(path, data)


def decoded(path: Path, data: bytes) -> str:
    """Detect the encoding of `data`, decode it and normalise its line endings. `path` is used only in errors."""
    if data.startswith(b"SQLite format 3\0"):
        raise InputError.at(path, None, "is a ledger or another database, not a text file; the site file comes first")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError.at(path, None, "is not a text file; save it as UTF-8 text")


def _encodings(data: bytes) -> list[str]:
    """Return the encodings to try, in order. Without a byte order mark, many zero bytes indicate UTF-16."""
    if marked := [encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)]:
        return marked[:1]
    head = data[:200]
    if head.count(0) > len(head) / 4:
        return ["utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"]
    return ["utf-8", "cp1252"]
