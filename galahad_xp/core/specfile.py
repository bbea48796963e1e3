"""The syntax of GALAHAD's specification files: blocks of lines, each a keyword and a value."""

import codecs
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from galahad_xp.core.errors import InputError

SIZE_LIMIT = 2**20  # bytes; the specfile of a whole GALAHAD run is a few thousand

_LOGICALS = {
    **dict.fromkeys(["", "ON", "TRUE", ".TRUE.", "T", "YES", "Y"], True),
    **dict.fromkeys(["OFF", "FALSE", ".FALSE.", "F", "NO", "N"], False),
}
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
# Fortran lets the exponent's letter be E, D or Q, or be left out before a sign.
_REAL = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[EDQ]([+-]?[0-9]+)|([+-][0-9]+))?")
_LINE = re.compile(r"""\s*([^\s!*]*)\s*("(?:[^"]|"")*"|'(?:[^']|'')*'|[^!*]*)""")


class Command(NamedTuple):
    keyword: str
    value: str
    place: str  # file and line, for messages


def read(path: str | os.PathLike[str]) -> dict[str, list[Command]]:
    """The commands of each block, by the package's name in capitals."""
    with open(path, "rb") as file:
        raw = file.read(SIZE_LIMIT + 1)
    if len(raw) > SIZE_LIMIT:
        raise InputError(f"specfile {path} is larger than the limit of {SIZE_LIMIT} bytes")
    blocks: dict[str, list[Command]] = {}
    current = None
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _decoded(raw)), start=1):
        keyword, value = _LINE.findall(line)[0]
        keyword, value = keyword.lower(), value.strip()
        if keyword == "begin":
            current = blocks.setdefault((value.upper().split() or [""])[0], [])
        elif keyword == "end":
            current = None
        elif keyword and current is not None:
            current.append(Command(keyword, value, f"{path}, line {number}"))
    return blocks


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", errors="replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if raw.count(0) > len(raw) // 4:  # UTF-16 without a mark: every other byte of ASCII is zero
        order = "be" if raw[::2].count(0) > raw[1::2].count(0) else "le"
        return raw.decode(f"utf-16-{order}", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def parse(text: str, kind: type) -> Any:
    """A value of the given type."""
    word = text.upper()
    if kind is str:
        return unquoted(text)
    if kind is bool and word in _LOGICALS:
        return _LOGICALS[word]
    if kind is int and _INTEGER.fullmatch(word):
        return int(word)
    if kind is float and (match := _REAL.fullmatch(word)):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    if kind is float and re.fullmatch(r"[+-]?INF(INITY)?", word):
        return float(word)
    name = {bool: "a logical", int: "an integer", float: "a real number"}[kind]
    raise InputError(f"{text!r} is not {name}")


def unquoted(text: str) -> str:
    """A Fortran string without the quotes that enclose it, if any do."""
    inner = text.rstrip()
    if len(inner) >= 2 and inner[0] == inner[-1] and inner[0] in "\"'":
        return inner[1:-1].replace(2 * inner[0], inner[0])
    return text


def block(package: str, values: Mapping[str, Any]) -> str:
    """The text of one package's block."""
    for keyword, value in values.items():
        if isinstance(value, str) and (odd := re.search("[\r\n\0\ud800-\udfff]", value)):
            raise InputError(f"a specfile cannot hold the character {odd[0]!r}, which {keyword} has in {value!r}")
    lines = [f"  {keyword:<50} {_formatted(value)}\n" for keyword, value in values.items()]
    return f"BEGIN {package} SPECIFICATION\n{''.join(lines)}END {package} SPECIFICATION\n"


def _formatted(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str) and not re.fullmatch(r"[\w./-]+", value):
        return '"' + value.replace('"', '""') + '"'
    return str(value)
