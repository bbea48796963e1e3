"""Which library factorizes a symmetric matrix, and which ones follow if it fails."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from galahad_xp.backends.factorizations.banded import BandPlan, band_shape
from galahad_xp.backends.factorizations.plans import DensePlan, SparsePlan, upper_triangle
from galahad_xp.backends.factorizations.superlu import PivotingSuperLU, SuperLU
from galahad_xp.backends.protocol import Kind, Matrix, Plan
from galahad_xp.backends.sparse import row_indices
from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.status import Status


def _adapter(name: str) -> Any:
    try:
        return importlib.import_module(f"galahad_xp.backends.factorizations.{name}")
    except ImportError:
        return None


OPTIONAL = {name: module for name in ("qdldl", "rslab") if (module := _adapter(name))}
ALWAYS = ("dense", "banded", "superlu", "superlu_pivoting")

# GALAHAD's names, each with the libraries nearest to it.
_NEAREST = {
    **dict.fromkeys(["lapack", "sytr", "potr"], ("dense",)),
    "pbtr": ("banded",),
    **dict.fromkeys(["sils", "ma27"], ("qdldl", "superlu")),
    **dict.fromkeys(
        ["ma57", "ma77", "ma86", "ma87", "ma97", "ssids", "slblt", "pardiso", "mkl_pardiso", "wsmp"],
        ("cudss", "rslab", "superlu"),
    ),
    **dict.fromkeys(["mumps", "pastix"], ("cudss", "rslab", "superlu")),
}
DENSE_FALLBACK = 3000  # up to this order, a dense factorization comes before LU, which cannot tell the inertia
_BYTES_PER_ENTRY = 16  # a value, its index and a share of the workspace


def available() -> tuple[str, ...]:
    return (*ALWAYS, *OPTIONAL)


def resolve(library: str, at_hand: tuple[str, ...]) -> str:
    """Our name for the library that a caller named."""
    name = library.strip().lower()
    for candidate in _NEAREST.get(name, (name,)):
        if candidate in ("auto", *at_hand):
            return candidate
    known = ", ".join(at_hand)
    raise InputError(f"linear solver {library!r} is not available; these are: {known}", Status.UNKNOWN_SOLVER)


def plans(K: Matrix, kind: Kind, first: str) -> Iterator[Plan]:
    """Ways to factorize K, best first. Each is analysed only when the one before has failed."""
    if first == "dense" or (first == "auto" and is_dense(K)):
        require_memory(K, K.shape[0] ** 2)
        if kind == "definite":
            yield DensePlan(K, definite=True)
        yield DensePlan(K, definite=False)
        return
    upper = upper_triangle(K)
    libraries = _Libraries(K, upper, kind)
    order = libraries.ranked() if first == "auto" else [first]
    for name in dict.fromkeys([*order, "rslab" if "rslab" in OPTIONAL else "superlu"]):
        yield libraries.plan(name)
    if K.shape[0] <= DENSE_FALLBACK:
        yield DensePlan(K, definite=False)
    yield libraries.plan("superlu_pivoting")


def is_dense(K: Matrix) -> bool:
    order = K.shape[0]
    return not K.is_sparse or order <= 60 or 4 * K.nnz > order * order


class _Libraries:
    """The sparse libraries for one matrix."""

    def __init__(self, K: Matrix, upper: Any, kind: Kind) -> None:
        self._K, self._upper, self._kind = K, upper, kind
        self._supernodal: Any = None

    def supernodal(self) -> Any:
        if self._supernodal is None:
            self._supernodal = OPTIONAL["rslab"].Rslab(self._upper)
        return self._supernodal

    def ranked(self) -> list[str]:
        upper, order = self._upper, self._K.shape[0]
        inner, width = (0, 0) if self._kind == "indefinite" else band_shape(upper)
        suits = self._kind == "definite" or 0 < inner < order
        band = ["banded"] if suits and (width + order - inner) * order <= 3 * upper.nnz else []
        simple = ["qdldl"] if "qdldl" in OPTIONAL else ["superlu"]
        # Supernodes pay once the factor's columns are some tens of entries long.
        if band or order * upper.nnz <= 1e7 or _envelope(self._K)[0] <= max(1e3 * order, 2e7):
            return band + simple
        if "rslab" not in OPTIONAL:
            require_memory(self._K, _envelope(self._K)[1])
            return ["superlu"]
        return simple if self.supernodal().work <= 40 * self.supernodal().entries else ["rslab"]

    def plan(self, name: str) -> Plan:
        K, upper = self._K, self._upper
        if name == "banded":
            require_memory(K, K.shape[0] * band_shape(upper)[1])
            return BandPlan(K, upper)
        if name == "qdldl":
            return SparsePlan(K, upper, OPTIONAL["qdldl"].Qdldl(upper, inertia=self._kind == "indefinite"))
        if name == "rslab":
            require_memory(K, self.supernodal().entries)
            return SparsePlan(K, upper, self.supernodal())
        return SparsePlan(K, upper, (SuperLU if name == "superlu" else PivotingSuperLU)(upper))


def _envelope(K: Matrix) -> tuple[float, float]:
    """Bounds on the operations and the entries of a factorization, from a band-reducing order.

    A few long rows are set aside: a good ordering puts them last, where they add little.
    """
    csr = K.host()
    counts = np.diff(csr.indptr)
    core = np.flatnonzero(counts <= max(50, 10 * counts.mean()))
    csr = csr if len(core) == len(counts) else csr[core][:, core]
    size, border = len(core), len(counts) - len(core)
    place, first = np.empty(size, np.intp), np.arange(size)
    place[reverse_cuthill_mckee(csr, symmetric_mode=True)] = first
    np.minimum.at(first, place[row_indices(csr)], place[csr.indices])
    widths = np.arange(size) - first + 1.0
    return float(np.square(widths).sum() + border**3 / 3), float(widths.sum() + border**2 / 2 + K.nnz / 2)


def estimate(K: Matrix) -> tuple[float, float]:
    """The operations and the bytes of a factorization."""
    if is_dense(K):
        work, entries = K.shape[0] ** 3 / 3, float(K.shape[0] ** 2)
    else:
        work, entries = _envelope(K)
        if work > 1e9 and "rslab" in OPTIONAL:
            analysis = OPTIONAL["rslab"].Rslab(upper_triangle(K))
            work, entries = analysis.work, analysis.entries
    return work, entries * _BYTES_PER_ENTRY


def entries(K: Matrix) -> float:
    return estimate(K)[1] / _BYTES_PER_ENTRY


def require_memory(K: Matrix, entries: float) -> None:
    needed = entries * _BYTES_PER_ENTRY
    if needed > 2**24 and needed > (allowed := K.backend.memory()):
        raise FactorizationError(
            f"the factors of a matrix of order {K.shape[0]} would need about {needed / 1e9:.2g} GB, "
            f"and {allowed / 1e9:.2g} GB may be used",
            Status.OUT_OF_MEMORY,
        )
