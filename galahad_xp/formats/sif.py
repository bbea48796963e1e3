"""A least-squares problem as a file in SIF, the Standard Input Format of GALAHAD and CUTEst.

It keeps to the part that is also QPS: the MPS format for linear programs, with a quadratic objective.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from galahad_xp.backends.protocol import Matrix
from galahad_xp.core.types import Array

_WIDTH = 12  # the characters in a number's field
_NEEDLESS = re.compile(r"(?<!\d)0(?=\.)|(?<=e)\+0?|(?<=e-)0")  # the 0 of 0.5, the +0 of 1e+05 and the 0 of 1e-05


def write(
    path: str,
    A: Matrix,
    b: Array,
    terms: tuple[float, Array | None, Array | None],
    bounds: tuple[Array, Array],
    sums: tuple[Matrix, Array] | None,
) -> None:
    """Minimize |r|^2 / 2 + sigma |x - x_s|^2 / 2 + linear'x with A x - r = b and E x = totals.

    That keeps A as sparse as it is. `terms` are sigma, x_s and linear, and `sums` are E and the totals.
    """
    (o, n), to_host = A.shape, A.backend.to_host
    sigma = terms[0]
    x_s, linear = (np.zeros(n) if V is None else to_host(V)[:, 0] for V in terms[1:])
    E, totals = (None, []) if sums is None else (sums[0], to_host(sums[1])[:, 0])
    constraints = A.host() if E is None else sp.vstack([A.host(), E.host()])
    m = constraints.shape[0]
    rows = [f"C{i + 1}" for i in range(m)] + ["OBJ"]
    columns = [f"X{j + 1}" for j in range(n)] + [f"R{i + 1}" for i in range(o)]
    entries = sp.block_array(
        [[constraints, -sp.eye_array(m, o)], [sp.csr_array((linear - sigma * x_s)[None, :]), None]], format="csc"
    )
    rhs = np.r_[to_host(b)[:, 0], totals, -sigma / 2 * x_s @ x_s]  # the last is minus the objective's constant
    lower = np.r_[to_host(bounds[0])[:, 0], np.full(o, -np.inf)]
    upper = np.r_[to_host(bounds[1])[:, 0], np.full(o, np.inf)]
    diagonal = np.r_[np.full(n, sigma), np.ones(o)]
    lines = [
        "NAME          LSQ",
        "ROWS",
        *(f" {'N' if name == 'OBJ' else 'E'}  {name}" for name in rows),
        "COLUMNS",
        *_columns(entries, rows, columns),
        "RHS",
        *(_line("", "RHS", name, value) for name, value in zip(rows, rhs, strict=True) if value),
        "BOUNDS",
        *(line for bound in zip(columns, lower, upper, strict=True) for line in _bounds(*bound)),
        "QUADOBJ",
        *(_line("", name, name, value) for name, value in zip(columns, diagonal, strict=True) if value),
        "ENDATA\n",
    ]
    Path(path).write_text("\n".join(lines))


def _columns(entries: Any, rows: list[str], columns: list[str]) -> Iterator[str]:
    for name, begin, end in zip(columns, entries.indptr[:-1], entries.indptr[1:], strict=True):
        if begin == end:  # a variable exists only if it is named here
            yield _line("", name, "OBJ", 0.0)
        yield from (
            _line("", name, rows[i], value)
            for i, value in zip(entries.indices[begin:end], entries.data[begin:end], strict=True)
        )


def _bounds(name: str, lower: float, upper: float) -> Iterator[str]:
    if lower == -np.inf:
        yield _line("FR" if upper == np.inf else "MI", "BOUND", name, None)
    else:
        yield _line("LO", "BOUND", name, lower)
    if upper < np.inf:
        yield _line("UP", "BOUND", name, upper)


def _line(code: str, first: str, second: str, value: float | None) -> str:
    return f" {code:2} {first:10}{second:10}{'' if value is None else _number(value)}".rstrip()


def _number(value: float) -> str:
    """As many digits as fit the field."""
    texts = (_NEEDLESS.sub("", f"{value:.{digits}g}") for digits in range(_WIDTH, 0, -1))
    return next(text for text in texts if len(text) <= _WIDTH)
