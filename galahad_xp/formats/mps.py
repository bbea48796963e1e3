"""The polyhedron of an MPS file.

Solvers' own readers drop or guess in silence whatever they do not understand. This one tells.
"""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from galahad_xp.core.errors import InputError
from galahad_xp.formats.text import lines, unpacked

_INFINITE = 1e20  # a bound of this size or more is none
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))  # the places in a line of fixed format
_LAST_COLUMN = 72  # beyond it, the fixed format reads nothing
_ROW_SECTIONS = {"ROWS", "LAZYCONS", "USERCUTS"}
_OBJECTIVE = {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "QUADOBJ", "QMATRIX"}  # sections that leave the set alone
_LEFT_OUT = {"SOS": "special ordered sets", "SETS": "special ordered sets", "CSECTION": "cones"}
_NOT_LINEAR = {"QSECTION", "QCMATRIX", "INDICATORS", "GENCONS"}
_SECTIONS = {"COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", *_ROW_SECTIONS, *_OBJECTIVE, *_LEFT_OUT, *_NOT_LINEAR}
# The headers that may have more words on their line.
_TAKE_WORDS = {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION"}
# The lower and the upper bound that each type sets. NaN stands for the line's value.
_BOUND_TYPES: dict[str, tuple[float | None, float | None]] = {
    **dict.fromkeys(["LO", "LI"], (math.nan, None)),
    **dict.fromkeys(["UP", "UI", "SC", "SI"], (None, math.nan)),
    "FX": (math.nan, math.nan),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}


def read_mps(path: str | os.PathLike[str], *, names: bool = False) -> dict[str, Any]:
    """Read the constraints of an MPS file, the usual text format for linear programs.

    It may be in free or fixed format, and plain or packed by gzip, bzip2 or xz.

    Parameters
    ----------
    path : str or path-like
        The file.
    names : bool
        Also return `c_names` and `x_names`, the lists of the rows' and the columns' names.

    Returns
    -------
    dict
        `A`, `c_l`, `c_u`, `x_l` and `x_u`, ready for ``wcp.solve(**read_mps(path))``. The objective, the other
        rows of type N and any marks of integrality are left out.

    Raises
    ------
    InputError
        If a line cannot be read, or makes a row nonlinear. The message gives the line and the cause. Also if the file
        has more than 16 GB of text or a line of more than a million characters, or if it unpacks to more than both
        128 MB and 500 times its size.

    Warns
    -----
    UserWarning
        If programs differ on what a line means, or a part of the model is left out.
    """
    faults = []
    with unpacked(path) as file:
        for split in (str.split, _fixed_fields):  # only the fixed format lets a name hold a space
            model = _Model()
            try:
                polyhedron = model.read(lines(path, file, comment="*"), split)
            except _Fault as fault:
                faults.append((model.line, str(fault)))
                continue
            for line, text in model.doubts.values():
                warnings.warn(f"{path}, line {line}: {text}", stacklevel=2)
            return polyhedron | model.names() if names else polyhedron
    line, cause = max(faults, key=lambda fault: fault[0])  # the format that got further is the likelier
    raise InputError(f"{path}, line {line}: {cause}")


class _Fault(Exception):
    """The current line cannot be read."""


def _fixed_fields(line: str) -> list[str]:
    line = line.partition(" $")[0]
    fields = [field for start, stop in _FIXED_FIELDS if (field := line[start:stop].strip())]
    # Text outside the fields would be lost.
    return fields if " ".join(fields).split() == line[:_LAST_COLUMN].split() else line.split()


def _number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.upper().replace("D", "E"))  # Fortran's exponent
        except ValueError:
            value = math.nan
    if math.isnan(value) or "_" in word:
        raise _Fault(f"{word[:40]!r} is not a number")
    return value


def _known(name: str, names: dict[str, int], what: str) -> int:
    if name not in names:
        alike = [other for other in names if other.lower() == name.lower()]
        raise _Fault(f"there is no {what} {name!r}" + (f", though there is {alike[0]!r}" if alike else ""))
    return names[name]


class _Model:
    """What the lines so far have said."""

    def __init__(self) -> None:
        self.line = 0
        self.doubts: dict[str, tuple[int, str]] = {}  # the first of each kind
        self._rows: dict[str, int] = {}
        self._kinds: list[str] = []
        self._columns: dict[str, int] = {}
        self._entries: dict[tuple[int, int], float] = {}
        self._values: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}, "lower": {}, "upper": {}}
        self._sets: dict[str, str] = {}
        self._in_marks = False
        # By column, the line that gave it a meaning which only the end of the file settles.
        self._marked: dict[int, int] = {}
        self._negative: dict[int, int] = {}
        self._semicontinuous: list[int] = []

    def read(self, numbered: Iterator[tuple[int, str]], split: Callable[[str], list[str]]) -> dict[str, Any]:
        section = ""
        for self.line, text in numbered:
            words = self._without_comment(text.split(), section) if "$" in text else text.split()
            if not words or words[0] == "*":
                continue
            if self._is_header(text, words, section):
                if (section := self._open(words)) == "ENDATA":
                    return self._polyhedron()
                continue
            words = words if split is str.split else split(text)
            if section in _ROW_SECTIONS:
                self._row(words)
            elif section == "COLUMNS":
                self._column(words)
            elif section in ("RHS", "RANGES"):
                self._row_values(words, section)
            elif section == "BOUNDS":
                self._bound(words)
            elif section in ("", "NAME") or (len(words) == 1 and section[:3] != "OBJ" and not text[0].isspace()):
                raise _Fault(f"{words[0][:40]!r} is not a section of an MPS file")
        raise _Fault("the file ends without ENDATA, so it may have been cut short")

    def _doubt(self, kind: str, text: str, line: int = 0) -> None:
        self.doubts.setdefault(kind, (line or self.line, text))

    def _without_comment(self, words: list[str], section: str) -> list[str]:
        """A dollar sign starts a comment, unless it starts a name."""
        is_entry = len(words) > 1 and words[1] in self._rows
        new_name = 1 if section in _ROW_SECTIONS else 0 if is_entry else None  # where the line may bring in a name
        for place, word in enumerate(words):
            is_name = word != "$" and (place == new_name or word in self._rows or word in self._columns)
            if word.startswith("$") and not is_name:
                return words[:place]
        return words

    def _is_header(self, text: str, words: list[str], section: str) -> bool:
        if words[0].upper() not in _SECTIONS:
            return False
        is_entry = section in ("COLUMNS", "RHS", "RANGES") and len(words) > 2 and words[1] in self._rows
        return len(words) == 1 or (words[0].upper() in _TAKE_WORDS and not (is_entry or (section and text[0] == " ")))

    def _open(self, words: list[str]) -> str:
        section = words[0].upper()
        if section in _LEFT_OUT:
            self._doubt(section, f"{_LEFT_OUT[section]} are left out, so the polyhedron is larger than the model's set")
        elif section in _NOT_LINEAR:
            of_objective = len(words) > 1 and self._kinds[_known(words[1], self._rows, "row")] == "N"
            if not of_objective:
                raise _Fault(f"{section} makes constraints that are not linear, so the set is no polyhedron")
        return section

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G"):
            raise _Fault(f"expected a type (N, E, L or G) and a row's name, not {' '.join(words)[:80]!r}")
        if words[1] in self._rows:
            raise _Fault(f"the row {words[1]!r} is defined twice")
        self._rows[words[1]] = len(self._kinds)
        self._kinds.append(words[0].upper())

    def _pairs(self, words: list[str]) -> Iterator[tuple[int, float]]:
        if not words or len(words) % 2:
            raise _Fault("expected a name, and then rows each with a value")
        for row, value in zip(words[::2], words[1::2], strict=True):
            yield _known(row, self._rows, "row"), _number(value)

    def _column(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].strip("'\"").upper() == "MARKER" and words[1] not in self._rows:
            mark = words[2].strip("'\"").upper()
            if mark not in ("INTORG", "INTEND"):
                raise _Fault(f"the marker {words[2]} is neither 'INTORG' nor 'INTEND'")
            self._in_marks = mark == "INTORG"
            return
        j = self._columns.setdefault(words[0], len(self._columns))
        if j < len(self._columns) - 1:
            self._doubt("apart", f"the column {words[0]!r} comes back after others, and is taken as the same variable")
        if self._in_marks:
            self._marked.setdefault(j, self.line)
        for i, value in self._pairs(words[1:]):
            if math.isinf(value):
                raise _Fault(f"the column {words[0]!r} has an infinite entry")
            if (i, j) in self._entries and self._kinds[i] != "N":
                self._doubt("entry", f"the column {words[0]!r} has two entries in one row, which are added")
            self._entries[i, j] = self._entries.get((i, j), 0.0) + value

    def _is_first_set(self, section: str, name: str) -> bool:
        """A file may offer several sets of values under one header, of which the first counts."""
        first = self._sets.setdefault(section, name) if name else name
        if name != first:
            self._doubt(section, f"{section} has a second set, {name!r}; only the first, {first!r}, is read")
        return name == first

    def _store(self, what: str, place: int, value: float) -> None:
        value = math.copysign(math.inf, value) if abs(value) >= _INFINITE else value
        earlier = self._values[what].get(place, value)
        if earlier != value and math.isfinite(earlier):
            self._doubt("twice", f"{value:g} replaces {earlier:g}, which an earlier line gave")
        self._values[what][place] = value

    def _row_values(self, words: list[str], section: str) -> None:
        named = len(words) % 2  # the set's name may be left out
        pairs = list(self._pairs(words[named:]))
        if self._is_first_set(section, words[0] if named else ""):
            for i, value in pairs:
                self._store(section, i, value)

    def _bound(self, words: list[str]) -> None:
        kind, rest = words[0].upper(), words[1:]
        if kind not in _BOUND_TYPES:
            raise _Fault(f"{words[0][:40]!r} is not a type of bound ({', '.join(_BOUND_TYPES)})")
        ends = _BOUND_TYPES[kind]
        needs_value = any(end is not None and math.isnan(end) for end in ends)
        named = len(rest) == 3 or (len(rest) == 2 and not needs_value and rest[1] in self._columns)
        if not 1 + needs_value <= len(rest) <= 3:
            raise _Fault(f"expected a type, a set's name, a column{' and a value' if needs_value else ''}")
        j = _known(rest[named], self._columns, "column")
        value = _number(rest[-1]) if len(rest) > named + 1 else math.nan
        if not self._is_first_set("BOUNDS", rest[0] if named else ""):
            return
        for side, end in zip(("lower", "upper"), ends, strict=True):
            if end is not None:
                self._store(side, j, value if math.isnan(end) else end)
        if kind in ("UP", "UI") and value < 0:
            self._negative[j] = self.line
        if kind in ("SC", "SI"):
            self._semicontinuous.append(j)
            self._doubt("SC", f"{rest[named]!r} is 0 or within its bounds, which are widened to take in 0")

    def _array(self, what: str, size: int, default: float) -> Any:
        array = np.full(size, default)
        array[list(self._values[what])] = list(self._values[what].values())
        return array

    def _variable_bounds(self) -> tuple[Any, Any]:
        names, lower, upper = list(self._columns), self._values["lower"], self._values["upper"]
        for j, line in self._marked.items():
            if j not in lower and j not in upper:
                self._doubt("marked", f"the integer {names[j]!r} has no bounds: read as >= 0, not as 0 or 1", line)
        for j, line in self._negative.items():
            if j not in lower and upper[j] < 0:
                lower[j] = -math.inf
                self._doubt("negative", f"{names[j]!r} has a negative upper bound, so its lower bound is -inf", line)
        x_l, x_u = self._array("lower", len(names), 0.0), self._array("upper", len(names), math.inf)
        semi = self._semicontinuous
        x_l[semi], x_u[semi] = np.minimum(x_l[semi], 0), np.maximum(x_u[semi], 0)
        return x_l, x_u

    def names(self) -> dict[str, list[str]]:
        rows = [name for name, kind in zip(self._rows, self._kinds, strict=True) if kind != "N"]
        return {"c_names": rows, "x_names": list(self._columns)}

    def _polyhedron(self) -> dict[str, Any]:
        if not self._columns:
            raise _Fault("the file has no columns")
        kinds, m = np.array(self._kinds), len(self._kinds)
        rhs, ranges = self._array("RHS", m, 0.0), self._array("RANGES", m, math.nan)
        # A range reaches down from an L row and up from a G row. On an E row its sign decides.
        reach = np.where(np.isnan(ranges), np.where(kinds == "E", 0.0, math.inf), abs(ranges))
        down = (kinds == "L") | ((kinds == "E") & (ranges < 0))
        far = np.where(np.isinf(reach), 0.0, rhs) + np.where(down, -reach, reach)
        i, j = np.array(list(self._entries)).T
        A = sp.csr_array((list(self._entries.values()), (i, j)), (m, len(self._columns)))[kinds != "N"]
        A.eliminate_zeros()
        c_l, c_u = np.where(down, far, rhs)[kinds != "N"], np.where(down, rhs, far)[kinds != "N"]
        x_l, x_u = self._variable_bounds()
        return {"A": A, "c_l": c_l, "c_u": c_u, "x_l": x_l, "x_u": x_u}
