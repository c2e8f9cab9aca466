"""A file's text, however it was compressed, encoded and ended."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pyomo_maximin._errors import LOGGER, ModelError

#: The most bytes in a file, before and after it is unpacked.
LARGEST_FILE = 100_000_000

#: UTF-32's marks begin as UTF-16's do, so they come first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz"}
_LINE = re.compile(r"^[^\S\n]*\S.*", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?)", re.ASCII | re.IGNORECASE)
#: An error quotes so many characters of a word.
_QUOTED = 60


class Word(NamedTuple):
    """Some text, and its position in its file."""

    text: str
    position: int

    def __str__(self) -> str:
        return repr(self.text[:_QUOTED]) + "..." * (len(self.text) > _QUOTED)


class TextFile:
    """A file that has been read, with plain spaces and line ends."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, _decoded(path, _unpacked(path))
        for written, meant in ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\xa0", " "), ("\ufeff", ""):
            text = text.replace(written, meant)
        self.text = text.rstrip("\x1a\0")
        if "\0" in self.text:
            raise ModelError(f"{path} is not a text file. Save it as plain text.")

    def lines(self) -> Iterator[Word]:
        """The lines that are not blank."""
        return (Word(line.group(), line.start()) for line in _LINE.finditer(self.text))

    def words(self) -> Iterator[Word]:
        """The words of all lines."""
        return (Word(word.group(), word.start()) for word in re.finditer(r"\S+", self.text))

    def error(self, position: int, fault: str) -> ModelError:
        """The error for a fault in the line at this position."""
        line = self.text.count("\n", 0, position) + 1
        return ModelError(f"{self.path}, line {line}: {fault}")

    def number(self, word: Word, *, finite: bool = True) -> float:
        """The word's value. Fortran's D may stand for E."""
        if not _NUMBER.fullmatch(word.text):
            raise self.error(word.position, f"{word} is not a number. Write one such as -1200.5 or 1e-3.")
        value = float(word.text.lower().replace("d", "e"))
        if finite and not math.isfinite(value):
            raise self.error(word.position, f"{word} is not finite, as a coefficient must be.")
        return value


def _unpacked(path: Path) -> bytes:
    """The bytes of a file that may be gzipped, whatever its name. No more than the limit is ever read."""
    too_large = ModelError(f"{path} holds more than {LARGEST_FILE // 10**6} MB, which is the most that is read.")
    if path.stat().st_size > LARGEST_FILE:
        raise too_large
    with path.open("rb") as file:
        try:
            data = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(LARGEST_FILE + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ModelError(f"{path} is a gzip file that is damaged or cut short: {error}.") from None
    if len(data) > LARGEST_FILE:
        raise too_large
    for mark, kind in _OTHER_ARCHIVES.items():
        if data.startswith(mark):
            raise ModelError(f"{path} is a {kind} archive. Unpack it, or use gzip.")
    return data


def _decoded(path: Path, data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:  # UTF-16 without a mark, since a file begins in ASCII
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ModelError(f"{path} begins as {encoding.upper()} text, but is not. Save it as UTF-8.") from None
    LOGGER.warning(f"{path} is not UTF-8, so it is read as Windows-1252. Check the accents in its names.")
    return data.decode("cp1252", "replace")
