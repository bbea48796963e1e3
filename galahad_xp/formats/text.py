"""The lines of a text file, however it was saved. They are read as a stream, in little memory."""

import codecs
import importlib
import io
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from galahad_xp.core.errors import InputError

MOST_TEXT = 16 * 10**9  # bytes, once they are unpacked
MOST_GROWTH, ANY_GROWTH = 500, 128 * 10**6  # a file may unpack to so many times its size, or else to so many bytes
LONGEST_LINE = 10**6  # characters

_BLOCK = 2**16
# The modules are imported on demand, since Python can be built without two of them.
_PACKED = {b"\x1f\x8b": ("gzip", "gzip"), b"BZh": ("bzip2", "bz2"), b"\xfd7zXZ\0": ("xz", "lzma")}
# UTF-32's marks begin as UTF-16's do, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # for the bytes that are not UTF-8


@contextmanager
def unpacked(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """The content of a plain, gzip, bzip2 or xz file, once it has proved whole and within the limits."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(open(path, "rb"))
        if not file.seekable():  # a pipe can be read only once
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            file.writelines(_blocks(path, pipe, MOST_TEXT))
        size = file.seek(0, os.SEEK_END)
        if size > MOST_TEXT:
            raise _too_large(path, MOST_TEXT)
        file.seek(0)
        head = file.read(6)
        file.seek(0)
        for kind, name in (packing for mark, packing in _PACKED.items() if head.startswith(mark)):
            module: Any = importlib.import_module(name)
            file = stack.enter_context(module.open(file))
            try:
                for _ in _blocks(path, file, min(max(MOST_GROWTH * size, ANY_GROWTH), MOST_TEXT)):
                    pass  # unpacking is far quicker than reading, so a refusal comes early
            except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
                raise InputError(f"{path} is a damaged {kind} file: {error}") from None
        yield file


def _blocks(path: str | os.PathLike[str], file: IO[bytes], limit: int) -> Iterator[bytes]:
    total = 0
    while block := file.read(_BLOCK):
        if (total := total + len(block)) > limit:
            raise _too_large(path, limit)
        yield block


def _too_large(path: str | os.PathLike[str], limit: int) -> InputError:
    advice = "" if limit == MOST_TEXT else " for a packed file of its size; if it is sound, unpack it first"
    return InputError(f"{path} holds more than {limit / 1e6:,.0f} MB of text, which is the limit{advice}")


def lines(path: str | os.PathLike[str], file: IO[bytes], comment: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank and do not start with `comment`, with their numbers, and then an empty last one.

    They may be in UTF-8, UTF-16, UTF-32 or a one-byte code page, with any line ends.
    """
    file.seek(0)
    block = file.read(_BLOCK)
    encoding = _encoding(block)
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8-sig" else "replace")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    has_content = re.compile(rf"\n(?!{re.escape(comment)})[^\S\n]*\S")
    number, rest = 1, ""
    while block or rest:
        text = newlines.decode(block, final=not block)
        text = rest + (text if text.isascii() else text.translate(_LATIN_1))
        if len(text.partition("\n")[0]) > LONGEST_LINE:
            raise InputError(f"{path}, line {number}: it is longer than the limit of {LONGEST_LINE:,} characters")
        whole, end, rest = text.rpartition("\n") if block else (text, "", "")
        if not whole.isspace() and has_content.search("\n" + whole):
            numbered = enumerate(whole.split("\n"), number)
            yield from (pair for pair in numbered if pair[1].strip() and not pair[1].startswith(comment))
        number += whole.count("\n") + len(end)
        block = block and file.read(_BLOCK)
    yield number, ""


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero byte of its first letter.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(b"\0", 0, 2), "utf-8-sig")
