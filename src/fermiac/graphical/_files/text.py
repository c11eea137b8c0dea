"""Text as people save it, and errors that point into it."""

import codecs
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import numpy as np

from fermiac._archive import PathLike, replacing
from fermiac._arguments import Floats, as_path
from fermiac._errors import FileFormatError
from fermiac._version import __version__

MAX_BYTES = 2**26
MAX_ENTRIES = 2**24
MAX_VARIABLES = 10**6
# The version of what fermiac adds to the public formats: escapes in BIF, and names in UAI.
FORMAT = 1
STAMP = f"fermiac format {FORMAT}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252, with its five gaps filled as browsers do.
_WINDOWS = "".join(bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(256))
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_NOT_NUMERIC = re.compile(r"[^0-9.eE+-]")


def _decode_line(line: bytes) -> str:
    """Line by line, so that one stray accent in a comment leaves the UTF-8 around it alone."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1").translate(_WINDOWS)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400]
    if b"\0" in head:
        return data.decode("utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le")
    data = data.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeDecodeError):
        return data.decode()
    declared = re.match(rb"\s*<\?xml[^>]*?encoding\s*=\s*[\"']([\w.-]+)", head, re.IGNORECASE)
    with suppress(LookupError, ValueError):
        if declared and not re.match(rb"utf|latin-?1$|iso.8859.1$|puny|idna", declared[1], re.I):
            return data.decode(declared[1].decode())
    return "".join(map(_decode_line, data.splitlines(keepends=True)))


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


class Source:
    """The `text` of a file, with every line ending in a line feed."""

    def __init__(self, path: PathLike):
        self.name, self.text = as_path("path", path), ""
        try:
            with open(self.name, "rb") as file:
                data = self._bounded(file.read(MAX_BYTES + 1))
        except OSError as error:
            raise OSError(
                error.errno, f"path cannot be read: {error.strerror}", self.name
            ) from None
        if data.startswith(b"\x1f\x8b"):
            data = self._bounded(self._unzipped(data))
        if data.startswith((b"PK\3\4", b"BZh9", b"\xfd7zXZ", b"\x1f\x8b")):
            self.fail_on_line(0, "it is an archive; unpack it, or compress it once with gzip")
        try:
            text = _decode(data)
        except UnicodeDecodeError:
            text = "\0"
        if "\0" in text:
            self.fail_on_line(0, "it is not a text file, or it is damaged")
        text = re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
        # Concatenation leaves byte-order marks inside, and DOS leaves a mark at the end.
        self.text = text.replace("\n\ufeff", "\n").lstrip("\ufeff").rstrip("\x1a")
        if not self.text.strip():
            self.fail_on_line(0, "it is empty")
        stamp = re.search(r"^(?://|#) fermiac format (\d{1,9})$", self.text, re.MULTILINE)
        if stamp and int(stamp[1]) > FORMAT:
            self.fail(
                stamp.start(),
                f"it has format version {stamp[1]}, but fermiac {__version__} reads versions up to "
                f"{FORMAT}; upgrade fermiac",
            )

    def _bounded(self, data: bytes) -> bytes:
        if len(data) > MAX_BYTES:
            self.fail_on_line(0, f"it is over the limit of {MAX_BYTES >> 20} MB of text")
        return data

    def _unzipped(self, data: bytes) -> bytes:
        import gzip
        import io

        try:
            with gzip.open(io.BytesIO(data)) as file:
                return file.read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            self.fail_on_line(0, f"its gzip data are truncated or damaged: {error}")

    def fail_on_line(self, line: int, cause: str) -> NoReturn:
        place = f", line {line}" if line else ""
        raise FileFormatError(f"cannot read {self.name!r}{place}: {cause}", line) from None

    def line_of(self, position: int) -> int:
        return self.text.count("\n", 0, min(position, len(self.text.rstrip()))) + 1

    def fail(self, position: int, cause: str) -> NoReturn:
        self.fail_on_line(self.line_of(position), cause)


def as_numbers(words: Sequence[str]) -> Floats | int:
    """Decimal numbers; or else the index of the first word that is not one."""
    if not _NOT_NUMERIC.search("".join(words)):
        with suppress(ValueError):
            return np.fromiter(map(float, words), np.float64, len(words))
    return next(k for k, word in enumerate(words) if not _NUMBER.fullmatch(word))


def as_whole(word: str) -> int | None:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 200 else None


def write_text(path: PathLike, text: str, compress: bool) -> None:
    import gzip

    data = text.encode()
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file would be over the {MAX_BYTES >> 20} MB that can be read back")
    with replacing(path) as file:
        file.write(gzip.compress(data, 6, mtime=0) if compress else data)
