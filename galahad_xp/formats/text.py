"""The lines of a text file, however it was saved."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from galahad_xp.core.errors import InputError

# UTF-32's marks begin as UTF-16's do, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    """Plain or gzipped; in UTF-8, UTF-16, UTF-32 or a one-byte code page; with any line ends."""
    content = Path(path).read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}") from None
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return re.split(r"\r\n|\r|\n", text)


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero byte of its first letter.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(b"\0", 0, 2), "utf-8-sig")
