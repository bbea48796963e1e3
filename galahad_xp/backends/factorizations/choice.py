"""Which library factorizes a symmetric matrix, and which ones follow if it fails."""

import importlib
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

from galahad_xp.backends import memory
from galahad_xp.backends.factorizations.banded import BandPlan, ReorderedBandPlan, band_shape, diagonals
from galahad_xp.backends.factorizations.ordering import Envelope, envelope
from galahad_xp.backends.factorizations.plans import DensePlan, SparsePlan, upper_triangle
from galahad_xp.backends.factorizations.superlu import PivotingSuperLU, SuperLU
from galahad_xp.backends.protocol import Kind, Matrix, Plan
from galahad_xp.core.errors import FactorizationError, InputError
from galahad_xp.core.status import Status

OPTIONAL: dict[str, Any] = {}
REJECTED: dict[str, str] = {}  # with the reasons
for _name in ("qdldl", "rslab"):
    try:
        OPTIONAL[_name] = importlib.import_module(f"galahad_xp.backends.factorizations.{_name}")
    except ImportError as _error:
        REJECTED[_name] = str(_error)
ALWAYS = ("dense", "banded", "superlu", "superlu_pivoting")

# GALAHAD's names, each with the libraries nearest to it.
_NEAREST = {
    **dict.fromkeys(["lapack", "sytr", "potr"], ("dense",)),
    "pbtr": ("banded",),
    **dict.fromkeys(["sils", "ma27"], ("qdldl", "superlu")),
    **dict.fromkeys(
        "ma57 ma77 ma86 ma87 ma97 ssids slblt pardiso mkl_pardiso wsmp mumps pastix".split(),
        ("cudss", "rslab", "superlu"),
    ),
}
DENSE_FALLBACK = 3000  # up to this order, a dense factorization comes before LU, which cannot tell the inertia
_ALWAYS_DENSE = 60  # up to this order, sparsity is ignored
_BAND_FILL = 3  # the entries of a band that is worth its zeros, for each entry of the matrix
_SMALL = 1e7  # operations that are not worth a closer look
_FLAT = 4e8  # operations within the envelope of a flat grid, up to which supernodes gain nothing
_SHORT_COLUMN = 32  # supernodes pay once the factor's columns are longer
_RSLAB_MARGIN = 1e3  # it alters the pivots that are below about 1e-16 of the largest, and a shift s makes some 1 / s
_BYTES_PER_ENTRY = 16  # a value, its index and a share of the workspace
_FEW_BYTES = 2**24  # factors up to this size are made without asking what is free
_HEAVY = 1e9  # operations, beyond which the envelope's bound gives way to a true analysis


def available() -> tuple[str, ...]:
    return (*ALWAYS, *OPTIONAL)


def resolve(library: str, at_hand: tuple[str, ...], rejected: dict[str, str]) -> str:
    """Our name for the library that a caller named."""
    name = library.strip().lower()
    for candidate in _NEAREST.get(name, (name,)):
        if candidate in ("auto", *at_hand):
            return candidate
    known, why = ", ".join(at_hand), f" ({rejected[name]})" if name in rejected else ""
    raise InputError(f"linear solver {library!r} is not available{why}; these are: {known}", Status.UNKNOWN_SOLVER)


def plans(K: Matrix, kind: Kind, first: str) -> Iterator[Plan]:
    """Ways to factorize K, best first. Each is analysed only when the one before has failed."""
    if first == "dense" or (first == "auto" and is_dense(K)):
        require_memory(K, K.shape[0] ** 2)
        if kind == "definite":
            yield DensePlan(K, definite=True)
        yield DensePlan(K, definite=False)
        return
    if first == "auto" and kind == "definite":
        order, width = K.shape[0], diagonals(K.host())
        if 2 * order * width <= _BAND_FILL * (K.nnz + order):
            yield BandPlan(K, K.host(), (order, width))
    libraries = _Libraries(K, upper_triangle(K), kind)
    names = libraries.ranked() if first == "auto" else [first]
    for name in dict.fromkeys([*names, "rslab" if _has_rslab() else "superlu"]):
        try:
            yield from libraries.plans(name)
        except FactorizationError as error:
            if error.status is Status.OUT_OF_MEMORY:
                raise
    if K.shape[0] <= DENSE_FALLBACK:
        yield DensePlan(K, definite=False)
    yield from libraries.plans("superlu_pivoting")


def _has_rslab() -> bool:
    return "rslab" in OPTIONAL and OPTIONAL["rslab"].is_usable()


def is_dense(K: Matrix) -> bool:
    order = K.shape[0]
    return not K.is_sparse or order <= _ALWAYS_DENSE or 4 * K.nnz > order * order


class _Libraries:
    """The sparse libraries for one matrix."""

    def __init__(self, K: Matrix, upper: Any, kind: Kind) -> None:
        self._K, self._upper, self._kind = K, upper, kind

    @cached_property
    def _envelope(self) -> Envelope:
        return envelope(self._K)

    @cached_property
    def _supernodal(self) -> Any:
        return _rslab(self._upper, self._envelope)

    def ranked(self) -> list[str]:
        """The libraries to try first. Each test costs more than the one before, and is reached only if worth it."""
        upper, order = self._upper, self._K.shape[0]
        inner, width = (0, 0) if self._kind == "indefinite" else band_shape(upper)
        suits = self._kind == "definite" or 0 < inner < order  # or a definite band with a border
        band = ["banded"] if suits and (width + order - inner) * order <= _BAND_FILL * upper.nnz else []
        simple = ["qdldl"] if "qdldl" in OPTIONAL else ["superlu"]
        if band or order * upper.nnz <= _SMALL:
            return band + simple
        narrow = self._envelope.order is not None and self._envelope.width * order <= _BAND_FILL * upper.nnz
        if narrow and self._kind == "definite":
            return ["reordered band", *simple]
        is_flat = self._envelope.width**2 <= 2 * order  # as a grid in the plane, whose factors stay far inside it
        if self._envelope.work <= max(_SHORT_COLUMN**2 * order, _FLAT if is_flat else 2 * _SMALL):
            return simple
        if not _has_rslab():
            require_memory(self._K, self._envelope.entries)
            return ["superlu"]
        try:
            return simple if self._supernodal.work <= 1.25 * _SHORT_COLUMN * self._supernodal.entries else ["rslab"]
        except FactorizationError:
            return ["superlu"]

    def plans(self, name: str) -> Iterator[Plan]:
        K, upper = self._K, self._upper
        if name == "banded":
            require_memory(K, K.shape[0] * band_shape(upper)[1])
            yield BandPlan(K, upper, band_shape(upper))
        elif name == "reordered band":
            yield ReorderedBandPlan(K, self._envelope.order)
        elif name == "qdldl":
            yield SparsePlan(K, upper, OPTIONAL["qdldl"].Qdldl(upper, inertia=self._kind == "indefinite"))
        elif name == "rslab":
            require_memory(K, self._supernodal.entries)
            if self._kind == "indefinite":
                yield SparsePlan(K, upper, self._supernodal, _RSLAB_MARGIN)
            yield SparsePlan(K, upper, self._supernodal)
        else:
            yield SparsePlan(K, upper, (SuperLU if name == "superlu" else PivotingSuperLU)(upper))


def _rslab(upper: Any, profile: Envelope) -> Any:
    """A cut through a tenth of the rows says nothing of the kind of matrix that dissection suits."""
    cut = profile.width if 10 * profile.width < upper.shape[0] else 0
    return OPTIONAL["rslab"].Rslab(upper, cut, profile.entries * _BYTES_PER_ENTRY)


def estimate(K: Matrix) -> tuple[float, float]:
    """The operations and the bytes of a factorization."""
    if is_dense(K):
        work, entries = K.shape[0] ** 3 / 3, float(K.shape[0] ** 2)
    else:
        profile = envelope(K)
        work, entries = profile.work, profile.entries
        if work > _HEAVY and _has_rslab():
            with suppress(FactorizationError):
                analysis = _rslab(upper_triangle(K), profile)
                work, entries = analysis.work, analysis.entries
    return work, entries * _BYTES_PER_ENTRY


def entries(K: Matrix) -> float:
    return estimate(K)[1] / _BYTES_PER_ENTRY


def require_memory(K: Matrix, entries: float) -> None:
    needed = entries * _BYTES_PER_ENTRY
    if needed <= _FEW_BYTES:
        return
    allowed = min(K.backend.memory(), memory.allowance() if K.is_sparse else math.inf)  # sparse ones are made here
    if needed > allowed:
        raise FactorizationError(
            f"the factors of a matrix of order {K.shape[0]} would need about {needed / 1e9:.2g} GB, "
            f"and {allowed / 1e9:.2g} GB may be used.",
            Status.OUT_OF_MEMORY,
        )
